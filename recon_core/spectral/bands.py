"""The part of a spectrum in which its metabolites lie."""

import math

import numpy as np

from recon_core.model.spectra import Spectra

Range = tuple[float, float]
SHOWN_PPM = {"1H": (0.0, 4.3), "31P": (-20.0, 10.0)}
WHOLE_BAND = (-math.inf, math.inf)


def band(spectra: Spectra, limits_ppm: Range | None = None) -> slice:
    """The part of `spectra.ppm()` within the limits, or all of it when under 8 points lie there.

    The default is the range in which the nucleus's metabolites are shown.
    """
    low, high = limits_ppm or SHOWN_PPM.get(spectra.nucleus, WHOLE_BAND)
    ppm = spectra.ppm()
    inside = np.flatnonzero((ppm >= low) & (ppm <= high))
    return slice(int(inside[0]), int(inside[-1]) + 1) if len(inside) >= 8 else slice(0, len(ppm))


def spectrum(fids: np.ndarray, part: slice) -> np.ndarray:
    """`fftshift(fft(fids))[..., part]` along the last axis."""
    points = fids.shape[-1]
    # Unscaled, numpy transforms single precision in double. scipy.fft would take 0.2 s to import.
    return np.fft.fft(fids, norm="forward")[..., np.fft.fftshift(np.arange(points))[part]] * points
