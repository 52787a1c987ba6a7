"""The part of a FID and of its spectrum that is fitted."""

import numpy as np
from scipy import fft

from recon_core.errors import InputError

PIVOT_PPM = 2.4  # at which the model's frequency is zero and its phase is stated
CYCLES_PER_PPM, DURATION_S = 48.0, (0.2, 0.8)  # by when a line in vivo has died away; bounds on that
MODEL_WIDTH_PPM = 10.0  # the least at which the model is sampled
MIN_BINS = 48


class Window:
    """The model is sampled `factor` times more coarsely than the data, which saves most of its cost.

    That changes its spectrum within the band by a constant and a slope, which the baseline takes up.
    """

    def __init__(
        self, points: int, dwell_s: float, hz_per_ppm: float, range_ppm: tuple[float, float], known_s: float
    ) -> None:
        self.dwell_s, self.hz_per_ppm, self.range_ppm = dwell_s, hz_per_ppm, range_ppm
        width_ppm = 1 / (dwell_s * hz_per_ppm)
        duration_s = min(float(np.clip(CYCLES_PER_PPM / hz_per_ppm, *DURATION_S)), known_s)
        self.points = max(min(points, round(duration_s / dwell_s)), 1)
        while fft.next_fast_len(self.points) != self.points:
            self.points -= 1
        self.coarse = min(
            fft.next_fast_len(int(self.points * MODEL_WIDTH_PPM / width_ppm) + 1, real=True), self.points
        )
        self.factor = self.points / self.coarse
        self.coarse_s = dwell_s * self.factor
        step_ppm = width_ppm / self.points
        low, high = ((end - PIVOT_PPM) / step_ppm for end in range_ppm)
        self.bins = np.arange(int(np.ceil(low)), int(np.floor(high)) + 1)
        self.coarse_bins = self.bins % self.coarse
        self.ppm = PIVOT_PPM + self.bins * step_ppm
        self.hz = self.bins * step_ppm * hz_per_ppm
        if len(self.bins) > self.coarse:
            raise InputError(
                f"The spectrum is {width_ppm:.1f} ppm wide, less than the range to fit. "
                "Narrow it with fit.low_ppm and fit.high_ppm."
            )
        if len(self.bins) < MIN_BINS:
            raise InputError(
                f"Only {len(self.bins)} points of the spectrum lie in the range to fit, and brain-lcm needs "
                f"{MIN_BINS}. Check the dwell time and the frequency, or use brain-1h."
            )

    def of_data(self, fids: np.ndarray) -> np.ndarray:
        """(..., time) at the data's dwell, with zero frequency at the pivot, to (..., bins)."""
        return fft.fft(fids[..., : self.points]).take(self.bins, axis=-1, mode="wrap")

    def of_model(self, fids: np.ndarray) -> np.ndarray:
        spectra = fft.fft(fids).take(self.coarse_bins, axis=-1)
        spectra *= self.factor
        return spectra

    def lorentzians(self, ppm: np.ndarray, width_ppm: np.ndarray, at_ppm: np.ndarray) -> np.ndarray:
        """The spectra (lines, at) of damped exponentials, each but for a constant factor."""
        rates = np.pi * self.hz_per_ppm * (2j * (ppm[:, None] - at_ppm) - np.reshape(width_ppm, (-1, 1)))
        return 1 / (1 - np.exp(rates * self.dwell_s))
