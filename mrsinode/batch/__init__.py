"""Whole studies: many scans, one table."""
