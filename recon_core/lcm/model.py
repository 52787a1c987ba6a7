"""The signal equation.

    S(f) = exp(i(φ + 2πf·δ)) · FFT[g(t) · Σ_k a_k b_k(t) exp((2πi·Δ_k − π·Λ_k) t)] + baseline
    g(t) = exp(2πi·Δ·t + i Σ_j p_j h_j(t)) · (exp(−π·Λ·t − GAUSS·Γ²t²) + Σ_j c_j q_j(t))

The amplitudes a are real and not negative. All elements b share the line shape g. It is a Voigt line with a
slow phase h, for eddy currents, and with complex bumps q at later times, for a poor shim. The bumps keep the
late signal from bending the Voigt line, on which the amplitudes rest. Each element has a small shift and
width of its own too.

Where the water's decay w(t) is known, it multiplies the Voigt line, which is then left with the difference
in T2. Where the noise grows in time, the FID and that line are both divided by its growth.
"""

import numpy as np
from scipy import fft

from recon_core.fitting.band import decays
from recon_core.lcm.baseline import Baseline
from recon_core.lcm.basis import GAUSS, Basis
from recon_core.lcm.expectations import Expectations
from recon_core.lcm.known import Known
from recon_core.lcm.window import PIVOT_PPM, Window

PHASE, DELAY, SHIFT, LORENTZ, GAUSS2 = range(5)  # places in the parameters; then the p_j, c_j, Δ_k and Λ_k
RISES = np.array([[0.6], [2.0]])  # the times of the h_j and of the q_j, in decay times of the line
BUMPS = np.array([[1.5], [2.2], [3.1], [4.3], [6.0]])
BUMP_SPREAD, BUMP_DECAY_HZ = 0.2, 1.5  # their SD in the logarithm of time; the width that they decay by
VOIGT, SMOOTH = 5, 5 + len(RISES)
PHASES = [SHIFT, *range(VOIGT, SMOOTH)]
SHARED = SMOOTH + 2 * len(BUMPS)
# SDs of the priors
DELAY_SD_S, SHIFT_SD_PPM, PHASE_SD, BUMP_SD = 1.5e-4, 0.05, 0.2, 0.02
LORENTZ_SD, GAUSS2_SD = 0.5, 1.0  # in the line's width, and its square
OWN_SHIFT_SD_PPM = {"metabolite": 0.004, "correction": 0.004, "macromolecule": 0.008, "lipid": 0.015}
OWN_WIDTH_SD_PPM = {"metabolite": 0.0016, "correction": 0.004, "macromolecule": 0.012, "lipid": 0.025}
# Their widths can be seen, and differ by T2. A multiplet given as much freedom passes for macromolecules.
SINGLETS, SINGLET_WIDTH_SD_PPM = ("NAA", "Cr", "PCr", "GPC", "PCho", "Cho"), 0.002
USUAL_LORENTZ, USUAL_GAUSS = 0.7, 0.5  # the parts of a line's width
BEYOND_WATER, BEYOND_WATER_SD = (-2.0, 0.0), (3.0, 10.0)  # Λ and Γ² in Hz and Hz²: water's T2 is the shorter
NARROWEST_HZ = 0.3  # the Lorentzian width that T2 always leaves
MAX_GROWTH = 8.0  # the exponent at which a trial line shape is capped


class Model:
    """What all the FIDs of one scan share. `start_s` is the time of their first sample."""

    def __init__(self, basis: Basis, window: Window, start_s: float, delay_known: bool) -> None:
        self.basis, self.window, self.start_s = basis, window, start_s
        self.baseline = Baseline(window, start_s)
        self.count, hz_per_ppm = len(basis.elements), window.hz_per_ppm
        self.times = (start_s + np.arange(window.coarse) * window.coarse_s).astype(np.float32)
        signals = [
            element.signal.sample(window.coarse, window.coarse_s, start_s, hz_per_ppm, PIVOT_PPM)
            for element in basis.elements
        ]
        self.signals = np.array(signals, np.complex64)
        self.signals[:, 0] *= (1 + 1 / window.factor) / 2  # as the finer sum weighs time zero
        self.is_macromolecule = np.array([element.kind == "macromolecule" for element in basis.elements])
        self.is_lipid = np.array([element.kind == "lipid" for element in basis.elements])
        self.is_metabolite = np.array([element.kind == "metabolite" for element in basis.elements])
        self.expectations = Expectations(basis.names)
        self.shifts, self.widths = (
            slice(SHARED + n * self.count, SHARED + (n + 1) * self.count) for n in (0, 1)
        )
        kinds = [element.kind for element in basis.elements]
        widths_ppm = [
            SINGLET_WIDTH_SD_PPM if own.name in SINGLETS else OWN_WIDTH_SD_PPM[own.kind]
            for own in basis.elements
        ]
        self.sd = np.array([
            10.0, DELAY_SD_S * (1e-3 if delay_known else 1), SHIFT_SD_PPM * hz_per_ppm, LORENTZ_SD, GAUSS2_SD,
            *[PHASE_SD] * len(RISES), *[BUMP_SD] * (2 * len(BUMPS)),
            *(OWN_SHIFT_SD_PPM[kind] * hz_per_ppm for kind in kinds),
            *(hz_per_ppm * own for own in widths_ppm),
        ])  # fmt: skip
        self.low = np.full(len(self.sd), -np.inf)
        self.low[[LORENTZ, GAUSS2]] = NARROWEST_HZ - basis.lorentz_hz, -(basis.gauss_hz**2)

    def turn(self, x: np.ndarray) -> np.ndarray:
        """The phase of each bin."""
        return np.exp(1j * (x[PHASE] + 2 * np.pi * x[DELAY] * self.window.hz))

    def moved(self, x: np.ndarray) -> np.ndarray:
        """Each element's FID with its own shift and width, but without g: (elements, time)."""
        if not x[SHARED:].any():
            return self.signals
        rates = np.pi * (2j * x[self.shifts] - np.maximum(x[self.widths], -MAX_GROWTH / self.times[-1]))
        fids = self.signals * decays(rates, self.window.coarse, self.window.coarse_s)
        return fids * np.exp(rates * self.start_s).astype(np.complex64)[:, None] if self.start_s else fids

    def coarsened(self, values: np.ndarray) -> np.ndarray:
        """A smooth signal at the model's times, from the data's."""
        places = np.arange(self.window.coarse) * self.window.factor
        return np.interp(places, np.arange(len(values)), values).astype(np.complex64)

    def usual(self, width_hz: float) -> np.ndarray:
        """The elements' FIDs as Voigt lines of that width."""
        shape = LineShape(self, width_hz)
        return self.signals * shape.at(shape.centre)[0]


class LineShape:
    """g for a line of about `width_hz`, which sets its times, and the `centre` and `sd` of its priors."""

    def __init__(self, model: Model, width_hz: float, known: Known | None = None) -> None:
        self.model, self.known, basis, t = model, known, model.basis, model.times
        self.centre, self.sd = np.zeros(len(model.sd)), model.sd.copy()
        self.centre[[LORENTZ, GAUSS2]] = (
            USUAL_LORENTZ * width_hz - basis.lorentz_hz,
            (USUAL_GAUSS * width_hz) ** 2 - basis.gauss_hz**2,
        )
        self.sd[[LORENTZ, GAUSS2]] *= width_hz, width_hz**2
        self.low, self.water, self.weight = model.low, None, None
        if known and known.water is not None:
            self.water, self.low = model.coarsened(known.water), np.full_like(model.low, -np.inf)
            self.centre[[LORENTZ, GAUSS2]] = np.subtract(BEYOND_WATER, (basis.lorentz_hz, basis.gauss_hz**2))
            self.sd[[LORENTZ, GAUSS2]] = BEYOND_WATER_SD
        if known and known.noise is not None:
            self.weight = model.coarsened(1 / known.noise)
        decayed = np.pi * width_hz * t
        # The phases keep no mean and no slope where the line is strong, as those are φ's and Δ's.
        rise = (1 - np.exp(-decayed / RISES)) ** 2
        weight, plain = np.exp((decayed[0] - decayed) / 2), np.vander(t, 2)
        weighted = plain.T * weight**2
        rise -= np.linalg.solve(weighted @ plain, weighted @ rise.T).T @ plain.T
        self.phases = np.array([2 * np.pi * t, *rise], np.float32)
        self.sizes = np.array([-np.pi * t, -GAUSS * t**2], np.float32)
        bumps = -0.5 * (np.log(np.maximum(decayed, 1e-9) / BUMPS) / BUMP_SPREAD) ** 2
        bumps -= np.pi * max(BUMP_DECAY_HZ - basis.lorentz_hz, 0) * t
        self.bumps = np.exp(np.maximum(bumps, -30), dtype=np.float32)

    def at(self, x: np.ndarray) -> np.ndarray:
        """Rows of g, of its Voigt part, and of its phase factor."""
        x = x[:SHARED].astype(np.float32)
        angle, rows = x[PHASES] @ self.phases, np.empty((3, self.phases.shape[1]), np.complex64)
        rows[2].real, rows[2].imag = np.cos(angle), np.sin(angle)
        rows[1] = rows[2] * np.exp(np.maximum(np.minimum(x[LORENTZ:VOIGT] @ self.sizes, MAX_GROWTH), -30))
        if self.water is not None:
            rows[1] *= self.water
        if self.weight is not None:
            rows[1:] *= self.weight
        real, imaginary = x[SMOOTH:].reshape(2, -1) @ self.bumps
        rows[0] = rows[1] + rows[2] * (real + 1j * imaginary)
        return rows

    def slopes(self, shaped: np.ndarray, count: int) -> np.ndarray:
        """`at`'s rows times a FID, by the first `count` parameters from Δ to the real parts of the c_j.

        The slope by an imaginary part is i times the real part's.
        """
        whole, voigt, turn = shaped
        rows = [self.phases[:1] * (1j * whole), self.sizes * voigt]
        if count > VOIGT - SHIFT:
            rows += [self.phases[1:] * (1j * whole), self.bumps * turn]
        return np.concatenate(rows)

    def width_hz(self, x: np.ndarray, *, weighted: bool = True) -> float:
        """The full width at half height of a singlet with this shape, in the real spectrum.

        Unless `weighted`, it is that before the division by the noise.
        """
        basis = self.model.basis
        fid = self.at(x)[0] * np.exp(
            np.maximum(np.array([basis.lorentz_hz, basis.gauss_hz**2]) @ self.sizes, -30)
        )
        if not weighted and self.weight is not None:
            fid /= self.weight
        fid[0] /= 2
        line = fft.fft(fid, 4 * len(fid)).real
        line = np.roll(line, len(line) // 2 - int(line.argmax())) / line.max()
        above = np.flatnonzero(line >= 0.5)
        first, last = max(above[0], 1), min(above[-1], len(line) - 2)
        edges = (first, first - 1), (last, last + 1)
        overhang = sum((line[inner] - 0.5) / max(line[inner] - line[outer], 1e-9) for inner, outer in edges)
        return float((last - first + overhang) / (len(line) * self.model.window.coarse_s))
