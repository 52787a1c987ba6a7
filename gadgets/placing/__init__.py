"""Giving each readout its k, its time and its frame. Vendor conventions end here."""
