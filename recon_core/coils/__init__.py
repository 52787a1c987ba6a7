"""Receive arrays: noise whitening, combination and sensitivities."""
