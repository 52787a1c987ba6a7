"""Studies of accuracy.

Each prints its tables of docs/validation.md: `python -m benchmarks.validation.NAME`.
"""
