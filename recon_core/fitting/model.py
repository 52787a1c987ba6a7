"""The AMARES signal model and its analytic derivatives, for many FIDs at once.

s(t) = exp(iφ − g·T²) Σ_k a_k Σ_l share_l · exp((2πi(f_k + Δ_l) − π·w_k)·T), where T = t + τ

Frequencies count from the first anchor. Amplitudes a, frequencies f and widths w are linear in the parameters.
"""

import numpy as np

from recon_core.fitting.band import Band, decays
from recon_core.fitting.prior import Prior

PHASE, DELAY, GAUSS, OFFSET = range(4)
GAUSS_RATE = np.pi**2 / (4 * np.log(2))  # g for a Gaussian that is 1 Hz wide
MAX_GAUSS_PPM = 0.5


class Model:
    """Parameters are φ, τ, the squared Gaussian width and the common offset, then the peaks' own."""

    def __init__(
        self, prior: Prior, points: int, dwell_s: float, hz_per_ppm: float, delay_s: tuple[float, float]
    ) -> None:
        self.prior, self.points, self.dwell_s, self.hz_per_ppm = prior, points, dwell_s, hz_per_ppm
        peaks = prior.peaks
        self.pivot_ppm = next(peak.centre_ppm for peak in peaks if peak.anchor)
        self.band = Band(prior, points, dwell_s, hz_per_ppm, self.pivot_ppm)
        self.times = (np.arange(points) * dwell_s).astype(np.float32)
        self.centres_hz = np.array([peak.centre_ppm - self.pivot_ppm for peak in peaks]) * hz_per_ppm
        self.lines = [peak.lines(hz_per_ppm) for peak in peaks]
        self.beats = [decays(2j * np.pi * hz, points, dwell_s) for hz, _ in self.lines]

        reach = prior.search_ppm * hz_per_ppm
        gauss = (MAX_GAUSS_PPM * hz_per_ppm) ** 2 if prior.lineshape == "voigt" else 0.0
        bounds = [(-np.inf, np.inf), delay_s, (0.0, gauss), (-reach, reach)]

        def add(low: float, high: float) -> int:
            bounds.append((low, high))
            return len(bounds) - 1

        self.shift_at, self.width_at, self.amplitude_at, quadrature_at = {}, {}, {}, {}
        for k, peak in enumerate(peaks):
            if reach := peak.shift_range_ppm * hz_per_ppm:
                self.shift_at[k] = add(-reach, reach)
            if peak.width_hz:
                self.width_at[k] = add(*peak.width_hz)
            if not peak.amplitude_with:
                self.amplitude_at[k] = add(0.0 if peak.phase == "common" else -np.inf, np.inf)
                if peak.phase == "free":
                    quadrature_at[k] = add(-np.inf, np.inf)
        self.low, self.high = np.array(bounds).T
        unit = np.eye(len(bounds))

        # Links point to earlier peaks, whose rows are complete by then.
        self.index = {peak.name: k for k, peak in enumerate(peaks)}
        self.shifts, self.widths = np.zeros((2, len(peaks), len(bounds)))
        self.amplitudes = np.zeros((len(peaks), len(bounds)), complex)
        self.extra_hz = np.zeros(len(peaks))
        self.amplitude_precision = np.zeros(len(bounds))
        soft = [(unit[OFFSET], 0.0, max(self.high[OFFSET], 1.0))]  # (combination, mean, SD)
        if delay_s[1] > delay_s[0]:
            soft.append((unit[DELAY], sum(delay_s) / 2, delay_s[1] - delay_s[0]))
        for k, peak in enumerate(peaks):
            self.shifts[k] = self.shifts[self.index[peak.shift_with]] if peak.shift_with else unit[OFFSET]
            if k in self.shift_at:
                self.shifts[k] += unit[self.shift_at[k]]
                soft.append((unit[self.shift_at[k]], 0.0, self.high[self.shift_at[k]] / 2))
            if peak.width_with:
                self.widths[k] = self.widths[self.index[peak.width_with]]
                self.extra_hz[k] = self.extra_hz[self.index[peak.width_with]] + peak.extra_width_hz
            if peak.width_hz:
                own, (low, high) = unit[self.width_at[k]], peak.width_hz
                if peak.width_sd_hz:
                    soft.append((own - self.widths[k], self.extra_hz[k], peak.width_sd_hz))
                elif high > low:
                    soft.append((own, np.sqrt(low * high), (high - low) / 2))
                self.widths[k], self.extra_hz[k] = own, 0.0
            if peak.amplitude_with:
                self.amplitudes[k] = peak.ratio * self.amplitudes[self.index[peak.amplitude_with]]
            else:
                self.amplitudes[k] = unit[self.amplitude_at[k]] + (
                    1j * unit[quadrature_at[k]] if k in quadrature_at else 0
                )
                if peak.amplitude_sd:
                    self.amplitude_precision[self.amplitudes[k] != 0] = peak.amplitude_sd**-2
            self.amplitudes[k] *= np.exp(1j * np.radians(peak.phase_deg))
        self.linear = (self.amplitudes != 0).any(axis=0)
        self.soft_rows = np.array([row / sd for row, _, sd in soft])
        self.soft_means = np.array([mean / sd for _, mean, sd in soft])

    def shapes(self, x: np.ndarray, *, out: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Each peak at unit amplitude (n, peaks, time), and the sum's derivative by τ (n, time)."""
        delay, gauss = x[:, DELAY, None], GAUSS_RATE * x[:, GAUSS, None]
        rates = 2j * np.pi * (self.centres_hz + x @ self.shifts.T) - np.pi * (
            x @ self.widths.T + self.extra_hz
        )
        first = np.exp(rates * delay + 1j * x[:, PHASE, None]).astype(np.complex64)
        shapes = np.multiply(decays(rates, self.points, self.dwell_s), first[..., None], out=out)
        late = self.times + delay.astype(np.float32)
        if gauss.any():
            shapes *= np.exp(-np.minimum(gauss.astype(np.float32) * late**2, 20))[:, None]
        amplitudes = x @ self.amplitudes.T
        slope = np.zeros((len(x), self.points), np.complex64)
        for k, ((hz, shares), beats) in enumerate(zip(self.lines, self.beats, strict=True)):
            if len(hz) > 1:
                weights = shares * np.exp(2j * np.pi * hz * delay)
                slope += shapes[:, k] * (
                    (weights * 2j * np.pi * hz * amplitudes[:, k, None]).astype(np.complex64) @ beats
                )
                shapes[:, k] *= weights.astype(np.complex64) @ beats
        sums = np.stack([amplitudes * rates, amplitudes * -2 * gauss], axis=1).astype(np.complex64) @ shapes
        return shapes, slope + sums[:, 0] + late * sums[:, 1]

    def normal_equations(self, x: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The residual r in the band, Re(Jᴴr) and Re(JᴴJ).

        Every column of J is a combination of the peaks, the peaks times T, and two more signals.
        """
        count = len(self.lines)
        signals = np.empty((len(x), 2 * count + 2, self.points), np.complex64)
        shapes, signals[:, -1] = self.shapes(x, out=signals[:, :count])
        late = (self.times + x[:, DELAY, None]).astype(np.complex64)
        np.multiply(shapes, late[:, None], out=signals[:, count:-2])
        amplitudes = (x @ self.amplitudes.T)[:, None]
        signals[:, -2] = (amplitudes.astype(np.complex64) @ signals[:, count:-2])[:, 0] * late
        basis = self.band(signals)
        residual = data - (amplitudes @ basis[:, :count])[:, 0]

        mix = np.zeros((*x.shape, 2 * count + 2), complex)
        mix[..., :count] = self.amplitudes.T
        mix[:, PHASE, :count] = 1j * amplitudes[:, 0]
        mix[..., count:-2] = np.pi * (2j * self.shifts - self.widths).T * amplitudes
        mix[:, GAUSS, -2], mix[:, DELAY, -1] = -GAUSS_RATE, 1
        left, conjugate = mix.conj(), basis.conj()
        curvature = left @ (conjugate @ basis.swapaxes(1, 2)) @ mix.swapaxes(1, 2)
        return residual, (left @ (conjugate @ residual[..., None]))[..., 0].real, curvature.real
