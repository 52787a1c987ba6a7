"""MRD (ISMRMRD): its XML header, its messages and its files."""
