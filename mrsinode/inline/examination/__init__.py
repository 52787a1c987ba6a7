"""What the scans of one examination share, and what keeps it from any other."""
