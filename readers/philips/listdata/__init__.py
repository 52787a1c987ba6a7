"""Philips .list/.data sets."""
