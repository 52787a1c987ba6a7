"""DICOM in: spectra, and image series as anatomy."""
