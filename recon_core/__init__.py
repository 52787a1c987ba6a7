"""Data model, geometry, numerics and phantoms. Nothing here touches files, sockets or plots."""

VERSION = "0.2.0"
DISCLAIMER = "Research software, not a medical device. Not for diagnostic use."
