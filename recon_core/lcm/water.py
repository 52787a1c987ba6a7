"""Taking out residual water that is tall enough for its tails to matter.

It is HSVD (Barkhuijsen et al., J Magn Reson 73:553, 1987) on a narrow band, at a twentieth of the cost.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from recon_core.fitting.band import decays
from recon_core.lcm.window import PIVOT_PPM, Window

LOOKED_AT_PPM = (3.5, 5.9)
WATER_FROM_PPM = 4.35
STRAY_FROM_PPM = 3.95  # from which a line that towers over the metabolites is water too
METABOLITES_PPM = (1.8, 3.4)
WORTH, TOWERS = 0.5, 2.0  # heights over the tallest metabolite
ORDER, LAGS = 9, 20
EDGE = 2  # samples at each end that cutting the band has spoilt


def _height(spectrum: np.ndarray) -> float:
    """Above the chord between its ends."""
    return float(np.abs(spectrum - np.linspace(spectrum[0], spectrum[-1], len(spectrum))).max())


def without_water(fid: np.ndarray, window: Window) -> tuple[np.ndarray, bool]:
    """The window's points of a FID about the pivot, and whether water lay among the metabolites."""
    fid, points = fid[: window.points], window.points
    spectrum, step_ppm = fft.fft(fid), 1 / (points * window.dwell_s * window.hz_per_ppm)

    def bins(low: float, high: float) -> np.ndarray:
        return np.arange(round((low - PIVOT_PPM) / step_ppm), round((high - PIVOT_PPM) / step_ppm) + 1)

    looked_at, tallest = bins(*LOOKED_AT_PPM), _height(spectrum.take(bins(*METABOLITES_PPM), mode="wrap"))
    band, ppm = spectrum.take(looked_at, mode="wrap"), PIVOT_PPM + looked_at * step_ppm
    if points * step_ppm < LOOKED_AT_PPM[1] - 0.5 or _height(band[ppm > STRAY_FROM_PPM]) < WORTH * tallest:
        return fid, False
    signal = fft.ifft(band - np.linspace(band[0], band[-1], len(band)))[EDGE:-EDGE]
    hankel = sliding_window_view(signal, min(LAGS, len(signal) // 2))
    vectors = np.linalg.eigh(hankel.T @ hankel.conj())[1][:, -min(ORDER, hankel.shape[1] // 2) :]
    poles = np.linalg.eigvals(np.linalg.lstsq(vectors[:-1], vectors[1:])[0])
    span_ppm = len(band) * step_ppm
    centres = ppm[0] + np.angle(poles) / (2 * np.pi) % 1 * span_ppm
    widths = np.clip(-np.log(np.maximum(np.abs(poles), 1e-9)) / np.pi * span_ppm, 0.1 * step_ppm, span_ppm)
    shapes = window.lorentzians(centres, widths, ppm)
    design = np.concatenate(
        [shapes / np.abs(shapes).max(axis=1, keepdims=True), np.vander(ppm - ppm.mean(), 2).T]
    )
    heights = np.linalg.lstsq(design.T, band, rcond=1e-5)[0][: len(poles)]
    stray = (centres > STRAY_FROM_PPM) & (centres <= WATER_FROM_PPM) & (np.abs(heights) > TOWERS * tallest)
    water = stray | (centres > WATER_FROM_PPM)
    rates = np.pi * window.hz_per_ppm * window.dwell_s * (2j * (centres - PIVOT_PPM) - widths)
    amplitudes = heights / np.abs(shapes).max(axis=1) / (1 - np.exp(rates * points))
    removed = amplitudes[water] @ decays(rates[water], points, 1.0)
    return fid - removed, bool(stray.any() and ppm[np.abs(band).argmax()] <= WATER_FROM_PPM)
