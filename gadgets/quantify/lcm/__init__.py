"""The preset brain-lcm: which basis suits a scan, and its fit as rows."""
