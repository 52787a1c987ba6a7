"""SPICE (Lam et al., Magn Reson Med 76:1059, 2016): a subspace from training data, maps from sparse data.

In order: `echoes` matches odd and even echoes, `drift` the two scans, `nuisance` removes water and lipid,
`samples` makes FIDs of echo trains, `coils` their maps, and `water` the eddy currents' phase.
`subspace` solves Eq. 5. `pipeline` sets up Eq. 6, and `coefficients` solves Eqs. 7 and 8.
`passes` runs these twice around a second removal, and `noise` maps the result's noise.
"""
