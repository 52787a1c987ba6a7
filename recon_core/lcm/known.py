"""What is known of a FID besides its samples: its water's line shape, and how its noise grows."""

from dataclasses import dataclass

import numpy as np

from recon_core.spectral.noise import noise_variance, periodogram

SMOOTHED_CYCLES_PER_PPM = 1.2  # four periods of lipid, about the water's frequency
MIN_SNR = 100.0  # of the water's first sample
RINGING = 0.93  # a first sample below this share of what the next ones point to has been filtered


@dataclass(frozen=True, eq=False)
class Known:
    """Both are sampled as the FID is, and start at 1. The FID is fitted after division by `noise`."""

    water: np.ndarray | None = None
    noise: np.ndarray | None = None


def without_ringing(water: np.ndarray, dwell_s: float, hz_per_ppm: float) -> np.ndarray:
    """A reference at zero frequency with its start restored, if a filter has lowered that.

    Removing oversampling takes a quarter off the first sample, and leaves an alternating error in the next.
    A mean of neighbours cancels that, and the first two samples are continued back from those means.
    """
    length = max(_span(len(water), dwell_s, hz_per_ppm), 5)
    if len(water) < length + 3:
        return water
    means = np.convolve(water[1:], [0.25, 0.5, 0.25], "valid")
    start = np.polyval(np.polyfit(2 + np.arange(length), means[:length], 2), [0, 1])
    return np.r_[start, means, means[-1]] if abs(water[0]) < RINGING * abs(start[0]) else water


def _span(points: int, dwell_s: float, hz_per_ppm: float) -> int:
    """The odd number of samples over which the water is smoothed."""
    return min(max(round(SMOOTHED_CYCLES_PER_PPM / hz_per_ppm / dwell_s), 3), points - 1) | 1


def water_shape(
    water: np.ndarray, water_s: np.ndarray, times_s: np.ndarray, hz_per_ppm: float
) -> np.ndarray | None:
    """A reference at zero frequency, without its lipid, at `times_s`. None if it is too noisy or short."""
    from scipy.signal import savgol_filter  # slow to import

    dwell_s = (water_s[-1] - water_s[0]) / max(len(water) - 1, 1)
    covers = water_s[0] <= times_s[0] + dwell_s and water_s[-1] >= times_s[-1] - dwell_s
    if not (covers and np.isfinite(water).all() and water[0]):
        return None
    water = water.astype(complex) / water[0]
    if MIN_SNR**2 * noise_variance(periodogram(water[len(water) // 2 :])) > 1:
        return None
    water = without_ringing(water, dwell_s, hz_per_ppm)
    real, imaginary = savgol_filter([water.real, water.imag], _span(len(water), dwell_s, hz_per_ppm), 2)
    shape = np.interp(times_s, water_s, real + 1j * imaginary)
    return shape / shape[0]
