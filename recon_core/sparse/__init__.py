"""Sparse spectral deconvolution of non-Cartesian MRSI (Bhave, Eslami and Jacob, Magn Reson Med, 2014)."""
