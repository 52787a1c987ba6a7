"""Receive arrays: `whitening` of the noise from a noise scan, then combination by `wsvd`."""
