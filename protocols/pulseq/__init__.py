"""Writing Pulseq sequences."""
