"""Coils, supports and line shapes from a water reference: its `images`, and the `maps` drawn from them."""
