"""Metabolite levels from spectra, by AMARES (Vanhamme et al., J Magn Reson 129:35, 1997).

`amares.fit` runs the steps: from `prior` knowledge, `model` builds the signal equation within a `band`;
`start` finds starting values, and `descent` the least squares. `quantify` gives ratios and concentrations.
"""
