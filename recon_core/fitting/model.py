"""The AMARES signal model and its analytic derivatives, for many FIDs at once.

s(t) = exp(iφ − g·T²) Σ_k a_k Σ_l share_l · exp((2πi(f_k + Δ_l) − π·w_k)·T), where T = t + τ

Frequencies count from the first anchor. Amplitudes a, frequencies f and widths w (both in Hz) are linear in
the parameters x (FIDs, parameters). Δ are a multiplet's splittings in Hz, and τ is the delay in seconds.
"""

import numpy as np

from recon_core.fitting.band import MAX_DECAY, Band, decays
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
        self.index = {peak.name: k for k, peak in enumerate(peaks)}
        self._number_parameters(delay_s)
        self._link_rates(delay_s)
        self._link_amplitudes()
        # Peaks that move and broaden together share their derivatives and their envelope.
        rates = np.pi * (2j * self.shifts - self.widths)
        self.group_rates, group = np.unique(rates, axis=0, return_inverse=True)
        self.group = group.ravel()
        self.members = self.group == np.arange(len(self.group_rates))[:, None]
        self.own_rates = [
            2j * np.pi * (centre + hz) - np.pi * extra
            for centre, extra, (hz, _) in zip(self.centres_hz, self.extra_hz, self.lines, strict=True)
        ]
        self.beats = [decays(rates, points, dwell_s) for rates in self.own_rates]
        # For the lines of each group: their peaks, rates, shares and signals.
        owners = np.repeat(np.arange(len(peaks)), [len(hz) for hz, _ in self.lines])
        shares = np.concatenate([own for _, own in self.lines])
        columns = (owners, np.concatenate(self.own_rates), shares, np.concatenate(self.beats))
        self.group_lines = [[column[member[owners]] for column in columns] for member in self.members]

    def _number_parameters(self, delay_s: tuple[float, float]) -> None:
        """Their bounds `low` and `high`, and the place of each peak's own among them."""
        prior, hz_per_ppm = self.prior, self.hz_per_ppm
        reach = prior.search_ppm * hz_per_ppm
        gauss = (MAX_GAUSS_PPM * hz_per_ppm) ** 2 if prior.lineshape == "voigt" else 0.0
        bounds = [(-np.inf, np.inf), delay_s, (0.0, gauss), (-reach, reach)]

        def add(low: float, high: float) -> int:
            bounds.append((low, high))
            return len(bounds) - 1

        self.shift_at, self.width_at, self.amplitude_at, self.quadrature_at = {}, {}, {}, {}
        for k, peak in enumerate(prior.peaks):
            if reach := peak.shift_range_ppm * hz_per_ppm:
                self.shift_at[k] = add(-reach, reach)
            if peak.width_hz:
                self.width_at[k] = add(*peak.width_hz)
            if not peak.amplitude_with:
                self.amplitude_at[k] = add(0.0 if peak.phase == "common" else -np.inf, np.inf)
                if peak.phase == "free":
                    self.quadrature_at[k] = add(-np.inf, np.inf)
        self.low, self.high = np.array(bounds).T

    def _link_rates(self, delay_s: tuple[float, float]) -> None:
        """f and w as rows (peaks, parameters), and the soft constraints. Links point to earlier peaks."""
        peaks, unit = self.prior.peaks, np.eye(len(self.low))
        self.shifts, self.widths = np.zeros((2, len(peaks), len(unit)))
        self.extra_hz = np.zeros(len(peaks))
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
        self.soft_rows = np.array([row / sd for row, _, sd in soft])
        self.soft_means = np.array([mean / sd for _, mean, sd in soft])

    def _link_amplitudes(self) -> None:
        """a as rows (peaks, parameters), and the `totals` that are reported: a peak and its parts."""
        peaks = self.prior.peaks
        self.amplitudes = np.zeros((len(peaks), len(self.low)), complex)
        self.amplitude_precision = np.zeros(len(self.low))
        for k, peak in enumerate(peaks):
            if peak.amplitude_with:
                self.amplitudes[k] = peak.ratio * self.amplitudes[self.index[peak.amplitude_with]]
            else:
                self.amplitudes[k, self.amplitude_at[k]] = 1
                if k in self.quadrature_at:
                    self.amplitudes[k, self.quadrature_at[k]] = 1j
                if peak.amplitude_sd:
                    self.amplitude_precision[self.amplitudes[k] != 0] = peak.amplitude_sd**-2
            self.amplitudes[k] *= np.exp(1j * np.radians(peak.phase_deg))
        self.linear = (self.amplitudes != 0).any(axis=0)
        self.totals = self.amplitudes.copy()
        for k, peak in enumerate(peaks):
            if peak.part_of:
                whole = self.index[peak.part_of]
                turn = np.exp(1j * np.radians(peaks[whole].phase_deg - peak.phase_deg))
                self.totals[whole] += self.amplitudes[k] * turn

    def shapes(self, x: np.ndarray, *, out: np.ndarray | None = None) -> np.ndarray:
        """Each peak at unit amplitude, (n, peaks, time). `out` has room for the derivatives as well."""
        delay, rates = x[:, DELAY, None], x @ self.group_rates.T
        envelopes = decays(rates, self.points, self.dwell_s)
        if x[:, GAUSS].any():
            exponent = GAUSS_RATE * x[:, GAUSS, None] * (self.times + delay) ** 2
            envelopes *= np.exp(-np.minimum(exponent, MAX_DECAY)).astype(np.complex64)[:, None]
        shapes = np.empty((len(x), len(self.lines), self.points), np.complex64) if out is None else out
        starts = rates * delay + 1j * x[:, PHASE, None]
        for k, group in enumerate(self.group):
            weights = self.lines[k][1] * np.exp(self.own_rates[k] * delay + starts[:, group, None])
            weights = weights.astype(np.complex64)
            pattern = weights @ self.beats[k] if weights.shape[1] > 1 else weights * self.beats[k]
            np.multiply(pattern, envelopes[:, group], out=shapes[:, k])
        if out is not None:
            self._add_derivatives(x, rates, starts, envelopes, out)
        return shapes

    def _add_derivatives(
        self, x: np.ndarray, rates: np.ndarray, starts: np.ndarray, envelopes: np.ndarray, signals: np.ndarray
    ) -> None:
        """After the peaks come each group's sum times T, the whole times T², and its derivative by τ."""
        count, delay, amplitudes = len(self.lines), x[:, DELAY, None], x @ self.amplitudes.T
        late = (self.times + delay).astype(np.complex64)
        sums = (self.members * amplitudes[:, None]).astype(np.complex64) @ signals[:, :count]
        np.multiply(sums, late[:, None], out=signals[:, count:-2])
        whole = signals[:, count:-2].sum(axis=1)
        signals[:, -2], signals[:, -1] = whole * late, -2 * GAUSS_RATE * x[:, GAUSS, None] * whole
        for group, (peaks, own, shares, beats) in enumerate(self.group_lines):
            weights = amplitudes[:, peaks] * shares * np.exp(own * delay + starts[:, group, None])
            slopes = (weights * (own + rates[:, group, None])).astype(np.complex64)
            signals[:, -1] += (slopes @ beats) * envelopes[:, group]

    def normal_equations(self, x: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The residual r in the band, Re(Jᴴr) and Re(JᴴJ). J's columns are combinations of a few signals."""
        count = len(self.lines)
        signals = np.empty((len(x), count + len(self.members) + 2, self.points), np.complex64)
        self.shapes(x, out=signals)
        basis, amplitudes = self.band(signals), (x @ self.amplitudes.T)[:, None]
        residual = data - (amplitudes @ basis[:, :count])[:, 0]

        mix = np.zeros((*x.shape, basis.shape[1]), complex)
        mix[..., :count], mix[..., count:-2] = self.amplitudes.T, self.group_rates.T
        mix[:, PHASE, :count] = 1j * amplitudes[:, 0]
        mix[:, GAUSS, -2], mix[:, DELAY, -1] = -GAUSS_RATE, 1
        left, conjugate = mix.conj(), basis.conj()
        curvature = left @ (conjugate @ basis.swapaxes(1, 2)) @ mix.swapaxes(1, 2)
        return residual, (left @ (conjugate @ residual[..., None]))[..., 0].real, curvature.real
