"""Removal of readout oversampling."""

from functools import lru_cache

import numpy as np

from recon_core.errors import InputError


def remove_oversampling(signals: np.ndarray, factor: int) -> np.ndarray:
    """Keep the central 1/`factor` of the spectrum, and the amplitude. The dwell grows by `factor`.

    That is the mean of the `factor` interleaved sets of samples, each delayed onto the times of the first.
    It takes less than a transform of the whole readout, as the first set needs none.
    """
    if not 1 <= factor <= signals.shape[-1]:
        raise InputError(
            f"A readout of {signals.shape[-1]} samples cannot have oversampling {factor}. Check the header."
        )
    points = signals.shape[-1] // factor
    precision = np.result_type(signals, np.complex64)
    result = signals[..., : points * factor : factor].astype(precision)
    for offset in range(1, factor):
        later = np.fft.fft(signals[..., offset : points * factor : factor], norm="ortho")
        later *= _delay(points, offset / factor, precision)
        result += np.fft.ifft(later, norm="ortho", out=later)
    result *= 1 / factor
    return result


@lru_cache(maxsize=64)
def _delay(points: int, samples: float, precision: np.dtype) -> np.ndarray:
    return np.exp(-2j * np.pi * samples * np.fft.fftfreq(points)).astype(precision)
