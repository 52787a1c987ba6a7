"""The gadgets that turn a `Scan` into `Spectra`. Their equations are in `recon_core`.

A new one derives from `method.Method`, and has a line in `chain/registry.py` and a file in `chain/presets`.
"""
