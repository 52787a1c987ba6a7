"""The data model: grids, headers, readouts, k-space and spectra."""
