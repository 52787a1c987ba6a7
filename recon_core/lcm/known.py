"""What is known of a FID besides its samples: its water's line shape, and how its noise grows."""

from dataclasses import dataclass

import numpy as np

from recon_core.spectral.noise import noise_variance, periodogram

SMOOTHED_CYCLES_PER_PPM = 1.2  # four periods of lipid, about the water's frequency
MIN_SNR = 100.0  # of the water's first sample


@dataclass(frozen=True, eq=False)
class Known:
    """Both are sampled as the FID is, and start at 1. The FID is fitted after division by `noise`."""

    water: np.ndarray | None = None
    noise: np.ndarray | None = None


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
    length = min(max(round(SMOOTHED_CYCLES_PER_PPM / hz_per_ppm / dwell_s), 3), len(water) - 1) | 1
    real, imaginary = savgol_filter([water.real, water.imag], length, 2)
    shape = np.interp(times_s, water_s, real + 1j * imaginary)
    return shape / shape[0]
