"""Masks from NIfTI, NRRD, DICOM SEG and RTSTRUCT files."""

from readers.masks.files import read_mask

__all__ = ["read_mask"]
