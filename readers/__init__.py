"""Files in: vendor raw data, MRD, image-space spectra, masks and maps."""
