"""From fitted amplitudes to ratios and concentrations."""

import numpy as np

from recon_core.spectral.noise import noise_variance, periodogram

WATER_PROTONS = 2
WATER_SPAN_S = 0.02


def saturation(repetition_s: float, t1_s: float, flip_deg: float = 90.0) -> float:
    """The steady-state signal over M0: F = sin α (1 − e) / (1 − e cos α), with e = exp(−TR/T1)."""
    e, flip = np.exp(-repetition_s / t1_s), np.radians(flip_deg)
    return float(np.sin(flip) * (1 - e) / (1 - e * np.cos(flip)))


def ratio(
    amplitude: np.ndarray, covariance: np.ndarray, above: np.ndarray, below: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """r = (above·A) / (below·A) and its SD √(gᵀCg), g = (above − r·below) / (below·A).

    `amplitude` is (..., M) and `covariance` (..., M, M). NaN where the denominator is not positive.
    """
    used = np.flatnonzero((above != 0) | (below != 0))
    amplitude, above, below = amplitude[..., used], above[used], below[used]
    with np.errstate(all="ignore"):
        denominator = np.where(amplitude @ below > 0, amplitude @ below, np.nan)
        value = amplitude @ above / denominator
        slope = (above - value[..., None] * below) / denominator[..., None]
        variance = np.einsum("...i,...ij,...j->...", slope, covariance[..., used[:, None], used], slope)
        return value, np.sqrt(variance)


def initial_amplitude(fids: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """The amplitude at t = 0 of one dominant line, whatever its phase history.

    A parabola through log|s| over the first 20 ms is exact for Lorentzian, Gaussian and Voigt lines. The
    first two samples, which a receiver's filter distorts, are left out. Samples count by their magnitude.
    """
    kept = slice(2 * (len(times_s) >= 10), max(10, int(np.searchsorted(times_s, times_s[0] + WATER_SPAN_S))))
    size = np.abs(fids[..., kept]).astype(float)
    peak = size.max(axis=-1)
    size = np.maximum(size / np.where(peak > 0, peak, 1)[..., None], 1e-6)
    design = np.vander(times_s[kept] / WATER_SPAN_S, 3, increasing=True) * size[..., None]
    intercept = np.einsum("...t,...t->...", np.linalg.pinv(design)[..., 0, :], size * np.log(size))
    return np.where(peak > 0, peak * np.exp(np.minimum(intercept, 50)), np.nan)


def concentration(
    amplitude: np.ndarray, protons: np.ndarray, water: np.ndarray, water_mm: float, visible: np.ndarray
) -> np.ndarray:
    """C = C_water · (2/n) · (A/A_water) / visible (Bhaduri et al., PLoS ONE 13:e0207015, 2018, Eq. 13).

    `visible` (..., M) is the share of each metabolite's signal that relaxation leaves, over that of water.
    """
    return water_mm * WATER_PROTONS / protons * amplitude / water[..., None] / visible


def detectability(fids: np.ndarray, dwell_s: float, widths_hz: tuple[float, ...]) -> np.ndarray:
    """The tallest peak of each FID (n, t) over the noise SD, under the best of these matched filters."""
    points, noise = fids.shape[-1], np.sqrt(noise_variance(periodogram(fids), axis=-1))
    tallest = np.zeros(len(fids))
    for width_hz in widths_hz:
        decay = np.exp(-np.pi * width_hz * dwell_s * np.arange(points))
        tallest = np.maximum(tallest, np.abs(np.fft.fft(fids * decay)).max(axis=-1) / np.linalg.norm(decay))
    return tallest / np.maximum(noise, np.maximum(1e-12 * tallest, np.finfo(float).tiny))
