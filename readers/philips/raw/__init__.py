"""Philips .raw/.lab/.sin sets."""
