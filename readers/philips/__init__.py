"""Philips raw sets and scanner exports."""
