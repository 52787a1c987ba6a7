"""Choosing encodes before a scan: fSLAM, SLOOP and the sharing of readouts.

`cost` has the leakage and noise of a set of encodes, summed on `lattices`; `search` minimises them,
while the targets, as `tissue` has them, keep their signal.
"""
