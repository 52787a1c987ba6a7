"""The spatial Fourier encoding and its direct inverses."""
