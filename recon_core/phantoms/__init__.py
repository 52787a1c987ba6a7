"""Numerical phantoms and the acquisitions that scan them."""
