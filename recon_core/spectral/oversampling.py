"""Removal of readout oversampling."""

import numpy as np
from scipy import fft

from recon_core.errors import InputError


def remove_oversampling(signals: np.ndarray, factor: int) -> np.ndarray:
    """Keep the central 1/`factor` of the spectrum, and the amplitude. The dwell grows by `factor`."""
    if not 1 <= factor <= signals.shape[-1]:
        raise InputError(
            f"A readout of {signals.shape[-1]} samples cannot have oversampling {factor}. Check the header."
        )
    points = signals.shape[-1] // factor
    spectrum = fft.fft(signals[..., : points * factor], norm="forward")
    upper = (points + 1) // 2
    spectrum[..., upper:points] = spectrum[..., points * factor - (points - upper) :]
    return fft.ifft(spectrum[..., :points], norm="forward")
