"""Numerical phantoms and the acquisitions that scan them.

Objects: `brain`, `cardiac` and `discs`, each a `phantom` with spectral `lines`.
The signal equation is in `signal`; `moving`, `trains` and `spiral` sum it for moving k. `hardware` adds coils
and noise. Scans: `simulation` (CSI), `rapid`, `spice` and `spiral`, on `sampling` or `paths`; and `presets`.
`hard` is one realistic head for all of these encodings.
"""
