"""What goes out or over a network: MRD, DICOM and NIfTI-MRS."""
