"""Peak finding, first-order phase, apodisation and integrals, along the last axis."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from recon_core.parallel import chunks
from recon_core.spectral.noise import noise_variance

MIN_PEAK_SNR = 4.0
BLOCK_SAMPLES = 1 << 18  # transformed at once, which bounds the zero-filled copies


@dataclass(frozen=True, eq=False)
class Peaks:
    """One peak at each location. Where none was `found`, the other values mean nothing."""

    frequency_hz: np.ndarray
    phase_rad: np.ndarray  # at the first sample of the first frame
    found: np.ndarray


def find_peaks(fids: np.ndarray, dwell_s: float, low_hz: float, high_hz: float, smooth_hz: float) -> Peaks:
    """The highest point within a band of the power spectrum, summed over the frames of (frames, n, time).

    Signals are weighted by t · exp(−π · smooth_hz · t), so that the tails of other lines fall as 1/f².
    A maximum on the band's edge, or under `MIN_PEAK_SNR` times the noise, is no peak.
    """
    count, points = fids.shape[1:]
    times = np.arange(points) * dwell_s
    weight = times * np.exp(-np.pi * smooth_hz * times)
    size = fft.next_fast_len(4 * points)
    step_hz = 1 / (size * dwell_s)
    bins = np.arange(np.floor(low_hz / step_hz) - 1, np.ceil(high_hz / step_hz) + 2).astype(int)
    peaks = Peaks(np.zeros(count), np.zeros(count), np.zeros(count, bool))
    for part in chunks(count, BLOCK_SAMPLES // points):
        power = np.asarray(sum(np.abs(fft.fft(frame[part] * weight, size)) ** 2 for frame in fids))
        band = power[:, bins % size]
        top = band.argmax(axis=1)
        inner = np.clip(top, 1, len(bins) - 2)
        below, at, above = (band[np.arange(len(band)), inner + n] for n in (-1, 0, 1))
        found = (top == inner) & (at > MIN_PEAK_SNR**2 * noise_variance(power[:, ::4], axis=1))
        fraction = np.divide(below - above, 2 * (below - 2 * at + above), np.zeros(len(at)), where=found)
        hz = (bins[inner] + fraction) * step_hz
        peaks.frequency_hz[part], peaks.found[part] = hz, found
        peaks.phase_rad[part] = np.angle(shifted(fids[0, part], times, -hz) @ weight)
    return peaks


def shifted(fids: np.ndarray, times_s: np.ndarray, shift_hz: np.ndarray) -> np.ndarray:
    """Signals times exp(2πi · shift_hz · t). `shift_hz` broadcasts over all axes but time."""
    return fids * np.exp(2j * np.pi * shift_hz[..., None] * times_s).astype(fids.dtype)


def phase_ramp(fids: np.ndarray, dwell_s: float, rad_per_hz: float, pivot_hz: float) -> np.ndarray:
    """Signals whose spectra gain exp(i · rad_per_hz · (f − pivot_hz)): a circular shift in time."""
    ramp = np.exp(1j * rad_per_hz * (fft.fftfreq(fids.shape[-1], dwell_s) - pivot_hz))
    return fft.ifft(fft.fft(fids) * ramp.astype(fids.dtype), overwrite_x=True)


def window(times_s: np.ndarray, lorentzian_hz: float, gaussian_hz: float) -> np.ndarray:
    """The decay of a Voigt line whose two parts have these full widths at half height."""
    t = np.abs(times_s)
    return np.exp(-np.pi * lorentzian_hz * t - (np.pi * gaussian_hz * t) ** 2 / (4 * np.log(2)))


def integrals(fids: np.ndarray, dwell_s: float, bands_hz: np.ndarray, *, real: bool) -> np.ndarray:
    """The area (n, bands) of the real or magnitude spectrum of (n, time) in each (low, high).

    The whole real area of a line in phase is its amplitude. Bins on an edge count in part.
    """
    size = 2 * fids.shape[-1]
    centres, edges = fft.fftfreq(size, 1 / size)[:, None], bands_hz * size * dwell_s
    share = np.clip(np.minimum(centres + 0.5, edges[:, 1]) - np.maximum(centres - 0.5, edges[:, 0]), 0, 1)
    areas = []
    for part in chunks(len(fids), BLOCK_SAMPLES // size):
        spectrum = fft.fft(fids[part], size) - fids[part, :1] / 2  # a whole first sample would add a baseline
        areas.append((spectrum.real if real else np.abs(spectrum)) @ share * (2 / size))
    return np.concatenate(areas)
