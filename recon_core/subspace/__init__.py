"""The encoding of an image that lies in a temporal subspace, which SPICE and RAPID-SI share.

`operator` is Eq. 4 of Lam et al., Magn Reson Med 76:1059 (2016), with its adjoint and normal product.
`layout` sorts the samples, and `normal` has short cuts to that product.
`space` is its Fourier half, and `time` its basis under B0. `solvers` has conjugate gradients.
"""
