"""Metabolite levels from ¹H spectra, by linear combination of a basis (Provencher, MRM 30:672, 1993).

A `basis` holds each element's signal: from `spins` by the `density` matrix, or from a file, with the `broad`
signals of macromolecules and lipids. `fit.fit` runs the steps. `start` finds the spectrum's frequency and
phase, and `water` takes out what is left of that. `model` is the signal equation within a `window`, with the
`expectations` that steady it and a `baseline`; `solve` finds its least squares.
"""
