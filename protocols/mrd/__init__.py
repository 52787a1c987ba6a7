"""MRD (ISMRMRD): its XML header, its messages and its files."""

VERSION_2 = (
    "This is MRD version 2, and mrsinode reads version 1. Convert it with the MRD project's mrd_to_ismrmrd."
)
