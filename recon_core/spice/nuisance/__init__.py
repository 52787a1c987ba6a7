"""Removal of water and lipid by a union of subspaces.

`removal` learns the `bases`, separates them at all `points` of k-space, and confines the lipid in `space`.
"""
