"""Choosing encodes before a scan: fSLAM, SLOOP and the sharing of readouts."""
