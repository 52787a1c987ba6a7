"""Operations along the time axis of a signal.

`oversampling`, `thinning`, `repeats` and `transients` act on readouts, and `eddy`, `hsvd` and
`corrections` on combined FIDs. `bands` finds the range that is shown.
`noise` and `prediction` hold the noise estimator and the linear predictor that all methods use.
"""
