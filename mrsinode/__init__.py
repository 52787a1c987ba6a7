"""mrsinode: from scanner raw data to MR spectra. Research software, not a medical device."""
