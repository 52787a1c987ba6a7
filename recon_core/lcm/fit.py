"""Fitting FIDs with a basis."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from recon_core.lcm.basis import Basis
from recon_core.lcm.known import Known
from recon_core.lcm.model import DELAY, PHASE, SHIFT, Model
from recon_core.lcm.solve import Solver
from recon_core.lcm.start import LANDMARKS, Start, Starter
from recon_core.lcm.water import without_water
from recon_core.lcm.window import PIVOT_PPM, Window
from recon_core.parallel import chunks, in_processes, serial_blas
from recon_core.spectral.noise import noise_variance, periodogram

RANGE_PPM = (0.2, 4.2)
HIGHEST_SNR = 2000.0  # beyond which no model is true, and priors would count for nothing
APART_PPM, DECISIVE = 0.1, 8.0  # between two readings of the peaks: in shift, and in χ² to settle it
BATCH, MANY = 32, 192  # FIDs that a process is given at once; from which processes pay


@dataclass(frozen=True, eq=False)
class Fitted:
    """One FID's fit. Spectra are over the bins of `Fitter.window`, less the fitted phases and shift."""

    amplitude: np.ndarray  # (elements,) the signal of one proton of each molecule, at time zero
    covariance: np.ndarray  # from the noise
    uncertainty: np.ndarray  # the covariance with the model's own doubts
    offset_hz: float  # of the whole spectrum from its nominal place
    own_shift_hz: np.ndarray  # (elements,) besides that
    linewidth_hz: float
    weighted_width_hz: float  # of the lines as they were fitted, after any division by the noise
    own_width_hz: np.ndarray
    phase: float  # radians, at the pivot
    dead_time_s: float
    noise_sd: float  # of the spectrum's real part
    misfit: float  # RMS residual over the noise
    converged: bool
    stray_water: bool  # whether water lay among the metabolites
    ambiguous: bool  # whether the peaks could as well be other metabolites'
    components: np.ndarray  # (elements, bins) real
    baseline: np.ndarray  # real
    residual: np.ndarray  # complex
    residual_fid: np.ndarray  # (time,) as the data are


@dataclass(frozen=True, eq=False)
class Prepared:
    fid: np.ndarray  # about the pivot, without its water, with unit noise in each part
    unit: float
    stray_water: bool
    scores: np.ndarray
    known: Known | None


def _offset_hz(start: Start, solver: Solver) -> float:
    return start.offset_hz + solver.point.x[SHIFT]


class Fitter:
    """For FIDs whose first sample was taken at one of the times `starts_s`."""

    def __init__(
        self,
        basis: Basis,
        points: int,
        dwell_s: float,
        frequency_hz: float,
        centre_ppm: float,
        *,
        starts_s: Sequence[float] = (0.0,),
        delay_known: bool = False,
        range_ppm: tuple[float, float] = RANGE_PPM,
        landmarks: Sequence[str] = LANDMARKS,
    ) -> None:
        hz_per_ppm = frequency_hz * 1e-6
        self.basis, self.pivot_hz = basis, (PIVOT_PPM - centre_ppm) * hz_per_ppm
        self.window = Window(points, dwell_s, hz_per_ppm, range_ppm, basis.duration_s - max(starts_s))
        with serial_blas():
            self.models = [Model(basis, self.window, start_s, delay_known) for start_s in starts_s]
        usual = self.models[0].usual(0.05 * hz_per_ppm)
        self.peaks_ppm = self.window.ppm[np.abs(self.window.of_model(usual)).argmax(axis=1)]
        self.starter = Starter(self.models, landmarks)
        self.points = points
        self.turns = 2j * np.pi * np.arange(self.window.points) * dwell_s

    def fit(
        self,
        fids: np.ndarray,
        noise_sd: np.ndarray | None = None,
        neighbours: Sequence[Sequence[int]] | None = None,
        progress: Callable[[int, int], object] | None = None,
        known: Sequence[Known | None] | None = None,
    ) -> list[Fitted | None]:
        """None for a FID that is empty or cannot be fitted. `neighbours` lists the rows beside each.

        `noise_sd` is that of one complex sample; where it is unknown, it comes from the FID's later half.
        If `known` has the noise's growth, it is that of the first sample.
        """
        stated = np.broadcast_to(np.nan if noise_sd is None else noise_sd, len(fids))
        parts, mapped = chunks(len(fids), BATCH), in_processes if len(fids) >= MANY else map
        known = known or [None] * len(fids)
        batches = [(fids[part], stated[part], known[part]) for part in parts]
        ready = list(chain(*mapped(self._prepare_all, batches)))
        blank = np.zeros(len(self.starter.offsets_ppm))
        scores = np.reshape([own.scores[0] if own else blank for own in ready], (len(fids), len(blank)))
        priors = self.starter.priors(scores, neighbours)
        fitted: list[Fitted | None] = []
        for done in mapped(self._fit_all, [(ready[part], priors[part]) for part in parts]):
            fitted += done
            if progress:
                progress(len(fitted), len(fids))
        return fitted

    @serial_blas()  # the matrices are too small to gain from threads
    def _prepare_all(
        self, batch: tuple[np.ndarray, np.ndarray, Sequence[Known | None]]
    ) -> list[Prepared | None]:
        return [self._prepare(*each) for each in zip(*batch, strict=True)]

    @serial_blas()
    def _fit_all(self, batch: tuple[list[Prepared | None], np.ndarray]) -> list[Fitted | None]:
        fitted: list[Fitted | None] = []
        for own, prior in zip(*batch, strict=True):
            try:
                fitted.append(self._fit(own, self.starter.starts(own.scores, prior)) if own else None)
            except (np.linalg.LinAlgError, RuntimeError, ValueError):
                fitted.append(None)
        return fitted

    def _prepare(self, fid: np.ndarray, stated_sd: float, known: Known | None = None) -> Prepared | None:
        if not (np.isfinite(fid).all() and fid.any()):
            return None
        if known and known.noise is not None:
            fid = fid / known.noise
        size = float(np.abs(fid).max())
        filled = fid[: max(np.flatnonzero(fid)[-1] + 1, self.window.points)].astype(complex) / size
        signal, stray = without_water(
            filled[: len(self.turns)] * np.exp(-self.turns * self.pivot_hz), self.window
        )
        late = filled[len(filled) // 2 :]
        noise = stated_sd / size if stated_sd > 0 else float(np.sqrt(noise_variance(periodogram(late))))
        tallest = np.abs(self.window.of_data(signal)).max() / np.sqrt(len(signal))
        unit = max(noise / np.sqrt(2), tallest / HIGHEST_SNR, 1e-12)
        return Prepared(signal / unit, size * unit, stray, self.starter.scores(signal / unit), known)

    def _fit(self, own: Prepared, starts: list[Start]) -> Fitted:
        window, scale = self.window, np.sqrt(self.window.points)
        trials = []
        for start in starts:
            data = window.of_data(own.fid * np.exp(-self.turns * start.offset_hz)) / scale
            solver = Solver(self.models[start.model], data, start.phase, start.width_hz, own.known)
            trials.append((solver.rough() + start.surprise, start, solver))
        trials.sort(key=lambda trial: trial[0])
        (cost, start, solver), *rivals = trials
        apart_hz = APART_PPM * window.hz_per_ppm
        ambiguous = any(
            own < cost + DECISIVE and abs(_offset_hz(other, its) - _offset_hz(start, solver)) > apart_hz
            for own, other, its in rivals
        )
        solver.refine()
        scatter, uncertainty, misfit = solver.covariances()
        model, point, unit = solver.model, solver.point, own.unit * scale
        components, baseline, residual = solver.parts()
        spectrum = np.zeros(window.points, complex)
        spectrum[window.bins] = residual * model.turn(point.x) * unit
        residual_fid = np.zeros(self.points, np.complex64)
        residual_fid[: window.points] = np.fft.ifft(spectrum) * np.exp(
            self.turns * (self.pivot_hz + start.offset_hz)
        )
        if own.known and own.known.noise is not None:
            residual_fid *= own.known.noise
        upright = unit * np.exp(-2j * np.pi * window.hz * model.start_s)
        return Fitted(
            amplitude=point.amplitude * unit,
            covariance=scatter * unit**2,
            uncertainty=uncertainty * unit**2,
            offset_hz=_offset_hz(start, solver),
            own_shift_hz=point.x[model.shifts],
            linewidth_hz=solver.shape.width_hz(point.x, weighted=False),
            weighted_width_hz=solver.shape.width_hz(point.x),
            own_width_hz=point.x[model.widths],
            phase=float(np.angle(np.exp(1j * point.x[PHASE]))),
            dead_time_s=model.start_s + point.x[DELAY],
            noise_sd=unit,
            misfit=misfit,
            converged=solver.converged,
            stray_water=own.stray_water,
            ambiguous=ambiguous,
            components=(components * upright).real.astype(np.float32),
            baseline=(baseline * upright).real,
            residual=residual * upright,
            residual_fid=residual_fid,
        )
