"""The signal equation.

    S(f) = exp(i(φ + 2πf·δ)) · FFT[g(t) · Σ_k a_k b_k(t) exp((2πi·Δ_k − π·Λ_k) t)] + baseline
    g(t) = exp((2πi·Δ − π·Λ) t − GAUSS·Γ² t² + Σ_j c_j h_j(t))

The amplitudes a are real and not negative. All elements b share the line shape g: a Voigt line, with smooth
departures h_j in size and phase for poor shims and eddy currents. Each has a small shift and width too.
"""

import numpy as np

from recon_core.fitting.band import decays
from recon_core.lcm.baseline import Baseline
from recon_core.lcm.basis import GAUSS, Basis
from recon_core.lcm.expectations import Expectations
from recon_core.lcm.window import PIVOT_PPM, Window

PHASE, DELAY, SHIFT, LORENTZ, GAUSS2 = range(5)  # places in the parameters; then the c_j, Δ_k and Λ_k
VOIGT, SHARED = 5, 10
# SDs of the priors
DELAY_SD_S, SHIFT_SD_PPM, WIDTH_SD_PPM = 1.5e-4, 0.05, 0.1
SHAPE_SD = (0.15, 0.15, 0.4, 0.4, 0.4)
OWN_SHIFT_SD_PPM = {"metabolite": 0.004, "correction": 0.004, "macromolecule": 0.012, "lipid": 0.015}
OWN_WIDTH_SD_PPM = {"metabolite": 0.004, "correction": 0.004, "macromolecule": 0.025, "lipid": 0.025}
NARROWEST_HZ = 0.3  # the Lorentzian width that T2 always leaves
MAX_GROWTH = 8.0  # the exponent at which a trial line shape is capped


class Model:
    """What all the FIDs of one scan share. `start_s` is the time of their first sample."""

    def __init__(
        self, basis: Basis, window: Window, baseline: Baseline, start_s: float, delay_known: bool
    ) -> None:
        self.basis, self.window, self.baseline, self.start_s = basis, window, baseline, start_s
        self.count, hz_per_ppm = len(basis.elements), window.hz_per_ppm
        self.times = (start_s + np.arange(window.coarse) * window.coarse_s).astype(np.float32)
        signals = [
            element.signal.sample(window.coarse, window.coarse_s, start_s, hz_per_ppm, PIVOT_PPM)
            for element in basis.elements
        ]
        self.signals = np.array(signals, np.complex64)
        self.signals[:, 0] *= (1 + 1 / window.factor) / 2  # as the finer sum weighs time zero
        self.expectations = Expectations(basis.names)
        self.shifts, self.widths = (
            slice(SHARED + n * self.count, SHARED + (n + 1) * self.count) for n in (0, 1)
        )
        kinds = [element.kind for element in basis.elements]
        width_hz = WIDTH_SD_PPM * hz_per_ppm
        self.sd = np.array([
            10.0, DELAY_SD_S * (1e-3 if delay_known else 1),
            SHIFT_SD_PPM * hz_per_ppm, width_hz, 2 * width_hz**2,
            *SHAPE_SD,
            *(OWN_SHIFT_SD_PPM[kind] * hz_per_ppm for kind in kinds),
            *(OWN_WIDTH_SD_PPM[kind] * hz_per_ppm for kind in kinds),
        ])  # fmt: skip
        self.low = np.full(len(self.sd), -np.inf)
        self.low[[LORENTZ, GAUSS2]] = NARROWEST_HZ - basis.lorentz_hz, -(basis.gauss_hz**2)

    def initial(self, phase: float, width_hz: float) -> np.ndarray:
        """A Voigt line of about that width, half of it Lorentzian."""
        x = np.zeros(len(self.sd))
        x[PHASE], x[LORENTZ], x[GAUSS2] = phase, 0.5 * width_hz, (0.7 * width_hz) ** 2
        x[[LORENTZ, GAUSS2]] -= self.basis.lorentz_hz, self.basis.gauss_hz**2
        return x

    def exponents(self, width_hz: float) -> np.ndarray:
        """∂ ln g / ∂ each shared parameter from `SHIFT` on: (8, time). The h_j scale with that width."""
        t = self.times
        rise = 1 - np.exp(-np.pi * width_hz * t / np.array([[0.4], [1.2], [3.0]]))
        return np.array(
            [2j * np.pi * t, -np.pi * t, -GAUSS * t**2, *rise[1:] ** 3, *(1j * rise**2)], np.complex64
        )

    def shaped(self, x: np.ndarray, exponents: np.ndarray) -> np.ndarray:
        """Each element's FID with its line shape: (elements, time)."""
        shape = x[SHIFT:SHARED].astype(np.float32) @ exponents
        shape.real = np.clip(shape.real, -30, MAX_GROWTH)
        fids = self.signals * np.exp(shape)
        if x[SHARED:].any():
            rates = np.pi * (2j * x[self.shifts] - np.maximum(x[self.widths], -MAX_GROWTH / self.times[-1]))
            fids *= decays(rates, self.window.coarse, self.window.coarse_s)
            if self.start_s:
                fids *= np.exp(rates * self.start_s).astype(np.complex64)[:, None]
        return fids

    def turn(self, x: np.ndarray) -> np.ndarray:
        """The phase of each bin."""
        return np.exp(1j * (x[PHASE] + 2 * np.pi * x[DELAY] * self.window.hz))

    def linewidth_hz(self, x: np.ndarray, exponents: np.ndarray) -> float:
        """The full width at half height of a singlet with the shared shape, in the real spectrum."""
        own = np.zeros(SHARED)
        own[[LORENTZ, GAUSS2]] = self.basis.lorentz_hz, self.basis.gauss_hz**2
        shape = (x[:SHARED] + own)[SHIFT:] @ exponents
        fid = np.exp(np.minimum(shape.real, MAX_GROWTH) + 1j * shape.imag - shape[0])
        fid[0] /= 2
        line = np.fft.fft(fid, 8 * len(fid)).real
        line = np.roll(line, len(line) // 2 - int(line.argmax())) / line.max()
        above = np.flatnonzero(line >= 0.5)
        first, last = max(above[0], 1), min(above[-1], len(line) - 2)
        overhang = sum(
            (line[a] - 0.5) / max(line[a] - line[b], 1e-9) for a, b in ((first, first - 1), (last, last + 1))
        )
        return float((last - first + overhang) / (len(line) * self.window.coarse_s))
