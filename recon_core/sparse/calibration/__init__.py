"""Coils, supports and line shapes from a water reference."""
