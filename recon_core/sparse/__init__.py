"""Sparse spectral deconvolution of non-Cartesian MRSI (Bhave, Eslami and Jacob, Magn Reson Med 71:469, 2014).

`calibration` takes the coils, the supports and α of Eq. 2 from a water reference. `normal` is the encoding of
Eq. 1, `solve` minimises Eq. 3 with the differences of Eq. 4, and `pipeline.reconstruct` runs the two.
"""
