"""Playing the scanner's part to an MRD server."""
