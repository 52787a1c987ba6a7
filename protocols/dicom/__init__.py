"""DICOM objects: MR Spectroscopy Storage and ordinary images."""
