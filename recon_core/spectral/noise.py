"""The level of white noise in data that hold signal too. A noise scan gives it better: see `coils.whitening`.

Every method estimates it by `noise_variance`, and chooses only the values in which its signal is weakest.
"""

import numpy as np

from recon_core.model.kspace import KSpace

Band = tuple[float, float]  # Hz from the transmitter
MOST_SHOTS = 256  # the outermost that are looked at, which bounds the copy


def noise_variance(power: np.ndarray, axis: int | tuple[int, ...] | None = None) -> np.ndarray:
    """σ² from values of |z|², of which most are complex Gaussian noise.

    These are distributed exponentially with the median σ² ln 2, which a few large values hardly move.
    """
    return np.median(power, axis=axis) / np.log(2)


def periodogram(signals: np.ndarray) -> np.ndarray:
    """|FFT|² of (..., time), scaled so that noise keeps its variance. A Hann taper keeps lines narrow."""
    taper = np.hanning(signals.shape[-1] + 2)[1:-1]
    return np.abs(np.fft.fft(signals * taper)) ** 2 / (taper @ taper)


def fid_noise_sd(fids: KSpace, band_hz: Band | None = None) -> float:
    """The SD of one sample of one readout, from the later halves of the outer still-k shots.

    Only frequencies within `band_hz` count. The variance is the mean over the channels.
    """
    radius = np.linalg.norm(fids.k[:, 0], axis=1)
    outer = np.argsort(radius)[-min(np.sum(radius >= np.median(radius)), MOST_SHOTS) :]
    power = periodogram(fids.data[outer, :, fids.points // 2 :]) * fids.repeats[outer, None, None]
    if band_hz is not None:
        above = (np.fft.fftfreq(power.shape[-1], fids.dwell_s) - band_hz[0]) % (1 / fids.dwell_s)
        power = power[..., above <= max(band_hz[1] - band_hz[0], above.min())]
    return float(np.sqrt(noise_variance(power, axis=(0, 2)).mean()))
