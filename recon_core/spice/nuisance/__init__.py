"""Removal of water and lipid by a union of subspaces."""
