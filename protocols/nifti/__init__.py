"""Writing NIfTI-MRS with its BIDS sidecar, and plain NIfTI volumes."""

from protocols.nifti.files import write_spectra, write_volume

__all__ = ["write_spectra", "write_volume"]
