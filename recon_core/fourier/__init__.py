"""The spatial Fourier encoding and its direct inverses. Equations: Zhang et al., J Magn Reson 237:125 (2013).

`encoding` is the phase encoding of Eq. 1, and `csi` its inverse. `unfolding` inverts Eqs. 2 and 3 (SENSE).
`voxels` chooses between the two. `inhomogeneity` is A of Eq. 10. `periodic` makes encodes of a repeating
path, `resolution` detects zero-filling, and `matching` lays one reconstruction on another. `scalp` takes
the scalp's signal out of the encodes.
"""
