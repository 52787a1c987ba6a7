"""Sparse spectral deconvolution and its Tikhonov baseline."""
