"""How far the leakage between compartments has moved their peaks, as the spectra themselves show."""

import numpy as np

from recon_core.spectral.bands import spectrum
from recon_core.spectral.noise import noise_variance, periodogram

BROADENING_HZ = 5.0
TALL, CLEAR = 0.25, 10.0  # a peak that counts: over the compartment's tallest, and over its noise
FAINT = 0.02  # the singular value of the leakage, over its largest, below which it is not undone


def blurring(
    fids: np.ndarray, dwell_s: float, part: slice, sums: np.ndarray, broad_s: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The largest relative error of a main peak in each compartment, and its place in `part` of the spectrum.

    `fids` (compartments, time) are `sums` times the true means, if each compartment is uniform. Solving for
    those gives the heights that the peaks would have without leakage. Where no peak is clear, the error is 0.
    What decays within `broad_s` is left out, as it lies under the peaks of all compartments alike.
    """
    points = fids.shape[1]
    fids = fids.astype(complex) / (np.abs(fids).max() or 1.0)
    times_s = dwell_s * np.arange(points)
    window = np.exp(-np.pi * BROADENING_HZ * times_s)
    window *= 1 - np.exp(-((times_s / max(broad_s, dwell_s / 10)) ** 2))
    seen = spectrum(fids * window, part)
    heights, unmixed = np.abs(seen), np.abs(np.linalg.pinv(sums, FAINT) @ seen)
    noise = np.sqrt(noise_variance(periodogram(fids[:, points // 2 :]), axis=1)) * np.linalg.norm(window)
    padded = np.pad(heights, ((0, 0), (1, 1)), constant_values=np.inf)
    peaks = (heights > padded[:, :-2]) & (heights >= padded[:, 2:])
    peaks &= heights > np.maximum(TALL * heights.max(axis=1), CLEAR * noise)[:, None]
    errors = np.divide(heights - unmixed, unmixed, out=np.zeros_like(heights), where=peaks & (unmixed > 0))
    places = np.abs(errors).argmax(axis=1)
    return errors[np.arange(len(fids)), places], places
