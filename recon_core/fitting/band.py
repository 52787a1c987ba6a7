"""The part of a signal that is fitted: a range of its spectrum, less what water and a baseline explain."""

import numpy as np
from scipy import fft

from recon_core.errors import InputError
from recon_core.fitting.prior import Prior

WATER_WIDTHS_HZ = (2.0, 10.0, 40.0)
WATER_REJECTION = 1e-5
MOST_IMPULSES = 128  # that span the baseline, which bounds their SVD
MAX_DECAY = 15  # an exponent past which a decay is held: e⁻¹⁵ is near the rounding of single precision


def decays(rates: np.ndarray, points: int, dwell_s: float) -> np.ndarray:
    """exp(rate·n·dwell) as (..., points), from two short tables of exponentials."""
    side = int(np.ceil(np.sqrt(points)))
    steps = np.asarray(rates)[..., None] * (np.arange(side) * dwell_s)
    coarse, fine = (
        np.exp(np.maximum(x.real, -MAX_DECAY) + 1j * x.imag).astype(np.complex64)
        for x in (steps * side, steps)
    )
    return (coarse[..., None] * fine[..., None, :]).reshape(*steps.shape[:-1], side**2)[..., :points]


class Band:
    """An orthogonal projection, so white noise stays white and the bounds allow for what is taken out.

    Frequencies count from `pivot_ppm`. Water is the span of all lines within `water_ppm`; the baseline is
    the span of all signals that end within `baseline_ms`.
    """

    def __init__(
        self, prior: Prior, points: int, dwell_s: float, hz_per_ppm: float, pivot_ppm: float
    ) -> None:
        self.points = points
        self.whole = not (prior.range_ppm or prior.water_ppm or prior.baseline_ms)
        hz = np.fft.fftfreq(points, dwell_s)

        def within(ppm: tuple[float, float]) -> np.ndarray:
            return (hz - (ppm[0] - pivot_ppm) * hz_per_ppm) % (1 / dwell_s) <= (ppm[1] - ppm[0]) * hz_per_ppm

        kept = within(prior.range_ppm) if prior.range_ppm else np.ones(points, bool)
        if prior.water_ppm:
            kept &= ~within(prior.water_ppm)
        self.bins = np.flatnonzero(kept)
        if len(self.bins) < 8:
            raise InputError(
                f"Only {len(self.bins)} points of the spectrum lie in the range to fit. "
                "Check the dwell time, the frequency and the prior knowledge's range_ppm."
            )
        spans = []
        if prior.water_ppm:
            centres = (np.linspace(*prior.water_ppm, 32) - pivot_ppm) * hz_per_ppm
            rates = np.pi * np.add.outer(2j * centres, -np.array(WATER_WIDTHS_HZ)).reshape(-1, 1)
            spans.append(_span(1 / (1 - np.exp((rates - 2j * np.pi * hz[kept]) * dwell_s)), WATER_REJECTION))
        if prior.baseline_ms:
            early = np.arange(min(np.ceil(prior.baseline_ms * 1e-3 / dwell_s), points // 8)) * dwell_s
            impulses = np.exp(-2j * np.pi * np.outer(early[:: len(early) // MOST_IMPULSES + 1], hz[kept]))
            spans.append(_span(impulses, 0.1))
        self.nuisance = _span(np.concatenate(spans), 1e-6) if spans else np.zeros((0, kept.sum()), complex)
        self.size = len(self.bins) - len(self.nuisance)

    def __call__(self, fids: np.ndarray) -> np.ndarray:
        """(..., time) to (..., bins)."""
        if self.whole:
            return fids.astype(complex)
        spectra = fft.fft(fids, norm="ortho").take(self.bins, axis=-1)
        spectra = spectra.reshape(-1, len(self.bins)).astype(complex)
        spectra -= (spectra @ self.nuisance.conj().T) @ self.nuisance
        return spectra.reshape(*fids.shape[:-1], -1)

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        if self.whole:
            return values
        spectra = np.zeros((*values.shape[:-1], self.points), complex)
        spectra[..., self.bins] = values - (values @ self.nuisance.conj().T) @ self.nuisance
        return fft.ifft(spectra, norm="ortho")


def _span(rows: np.ndarray, tolerance: float) -> np.ndarray:
    unit = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    _, values, vectors = np.linalg.svd(unit, full_matrices=False)
    return vectors[values > tolerance * values[0]]
