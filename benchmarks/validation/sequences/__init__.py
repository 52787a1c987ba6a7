"""Our Pulseq files in simulation: `round_trip` plays and reconstructs them, and `pulses` judges their RF."""
