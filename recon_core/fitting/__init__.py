"""Metabolite levels from spectra."""
