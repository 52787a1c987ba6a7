"""Thin stream stages, the chain that runs them, and its presets."""
