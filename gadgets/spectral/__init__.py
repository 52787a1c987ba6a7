"""Optional corrections of spectra, and their integrals."""
