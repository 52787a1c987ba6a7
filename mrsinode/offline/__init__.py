"""The commands that work on one file."""
