"""What is known of Siemens protocols and sequences, for TWIX, IMA, RDA and converted MRD alike."""
