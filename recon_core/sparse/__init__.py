"""Sparse spectral deconvolution of non-Cartesian MRSI."""
