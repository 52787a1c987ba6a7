"""From a series and its priors to signals without B0, on the scale of CSI."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
from scipy import fft

from recon_core.limits import memory_bytes
from recon_core.model.geometry import Shape
from recon_core.model.kspace import KSpace
from recon_core.parallel import cores
from recon_core.sparse.calibration.lines import Course
from recon_core.sparse.noise import noise_gain
from recon_core.sparse.normal import Dense, Encoding, Normal, Toeplitz, dense_bytes, toeplitz_bytes
from recon_core.sparse.solve import Problem, l_surface
from recon_core.spectral.eddy import phasor
from recon_core.spectral.noise import fid_noise_sd
from recon_core.spectral.prediction import Predictor, continued, continued_times
from recon_core.subspace.solvers import conjugate_gradients

MAX_DENSE_VOXELS = 8000  # `Dense` then holds 3 GB
EARLY = 0.15  # of a time step: the delay up to which a shot fixes the first point
PREDICTOR = Predictor(order=16, windows=8, ridge=1e-6)
SEARCH_FACTORS = (1 / 9, 1 / 3, 1.0, 3.0, 9.0)


@dataclass(frozen=True, eq=False)
class Priors:
    """Maps over all voxels of `shape`. The signal gains exp((2πi·b0_hz − decay_per_s)·t + i·eddy).

    A measured `dephasing` stands for the decay, as far as it reaches.
    """

    shape: Shape
    sens: np.ndarray  # (voxels, channels)
    brain: np.ndarray  # bool
    nuisance: np.ndarray  # bool: lipid and the border
    b0_hz: np.ndarray
    decay_per_s: np.ndarray
    eddy: Course | None = None
    dephasing: Course | None = None

    def turn(self, times_s: np.ndarray) -> np.ndarray:
        """What the field and eddy currents give: (voxels, times)."""
        radians = 2 * np.pi * np.outer(self.b0_hz, times_s)
        return phasor(radians if self.eddy is None else radians + self.eddy.continued(times_s))

    def loss(self, times_s: np.ndarray) -> np.ndarray:
        """The rest of the gain."""
        if self.dephasing is None:
            return np.exp(-np.outer(self.decay_per_s, times_s))
        later_s = np.maximum(times_s - self.dephasing.times_s[-1], 0)
        return self.dephasing.held(times_s) * np.exp(-np.outer(self.decay_per_s, later_s))


@dataclass(frozen=True)
class Options:
    """Without `deconvolve`, B0 and eddy currents are removed after the solve, as in the paper's baseline."""

    smoothness: float
    sparsity: float = 0.0
    deconvolve: bool = False
    centres_hz: tuple[float, float] = (0.0, 0.0)  # of the bands that hold brain and lipid signals
    water_hz: float = 0.0
    water_band_hz: float = 0.0  # the full width that is left out of the sparsity penalty
    reweightings: int = 8
    search: bool = False
    operator: Literal["auto", "dense", "toeplitz"] = "auto"
    noise_map: bool = False
    smooth_water: bool = True  # or else its band is free of both penalties, as in the paper


@dataclass(frozen=True, eq=False)
class Deconvolved:
    image: np.ndarray  # (voxels, time), zero outside the support
    smoothness: float
    sparsity: float
    readout_sd: float
    steps: int
    change: float
    dense: bool
    surface: np.ndarray | None  # see `l_surface`
    noise_sd: np.ndarray | None = None  # (voxels,), zero outside the brain, if asked for: see `noise_gain`


def is_dense(voxels: int, operator: str) -> bool:
    if operator != "auto":
        return operator == "dense"
    return voxels <= MAX_DENSE_VOXELS and dense_bytes(voxels) < memory_bytes() / 2


def memory_needed(series: KSpace, shape: Shape, voxels: int, operator: str) -> float:
    """Bytes for one solve on a support of so many voxels."""
    normal = dense_bytes(voxels) if is_dense(voxels, operator) else toeplitz_bytes(shape, series.channels)
    return normal + 4.0 * series.data.nbytes + 8.0 * series.points * (20 * voxels + np.prod(shape))


def _first_point(encoding: Encoding, spectra: np.ndarray, first: np.ndarray) -> np.ndarray:
    """The change to the image `first` that makes it fit the shots that start earliest.

    The others reach back to that time only by prediction, which misses much of a crowded spectrum.
    """
    series = encoding.series
    trust = np.exp(-((encoding.delays_s / (EARLY * series.dwell_s)) ** 2))
    early = np.flatnonzero(trust > 0.02)
    ramp = phasor(-2 * np.pi * np.outer(encoding.delays_s[early], encoding.hz)) / np.sqrt(series.points)
    data = spectra[early] @ ramp[..., None]
    weights = (series.repeats * trust)[early]
    shots = KSpace.phase_encoded(data, series.k[early, 0], series.dwell_s, weights)
    own = replace(encoding, series=shots, brain=len(encoding.voxels))
    normal = Toeplitz(own)
    misfit = own.adjoint(data) - normal(first[:, None])
    change, _ = conjugate_gradients(lambda x: normal(x) + x, misfit, tolerance=1e-2, iterations=20)
    return change[:, 0]


def reconstruct(
    series: KSpace,
    priors: Priors,
    options: Options,
    readout_sd: float | None = None,
    progress: Callable[[str, int, int], None] = lambda what, done, total: None,
) -> Deconvolved:
    """Solve Bhave's Eq. 3 for one still-k series. The weights do not depend on the data's or maps' scale."""
    brain = np.flatnonzero(priors.brain)
    voxels = np.concatenate([brain, np.flatnonzero(priors.nuisance & ~priors.brain)])
    sens = priors.sens[voxels].astype(complex)
    gain = float(np.sqrt(np.mean(np.sum(np.abs(sens[: len(brain)]) ** 2, axis=1))))
    unit = float(np.abs(series.data[..., :8]).max()) / len(voxels) or 1.0
    longer = continued(series, PREDICTOR)
    sens = (sens / gain).astype(np.complex64)
    encoding = Encoding(longer, priors.shape, voxels, len(brain), sens, options.centres_hz)
    progress("Building the operator", 0, 1)
    times_s = continued_times(series, longer.points)
    dense = is_dense(len(voxels), options.operator)
    normal: Normal = Dense(encoding) if dense else Toeplitz(encoding)
    data = fft.fft(longer.data / np.float32(unit), norm="ortho", overwrite_x=True, workers=cores())
    rhs = encoding.adjoint(data)
    progress("Building the operator", 1, 1)

    readout_sd = readout_sd or fid_noise_sd(series)
    field = priors.turn(times_s)[voxels]
    line_shape = None
    if options.deconvolve:
        line_shape = np.ones((normal.size, len(times_s)), np.complex64)
        line_shape[: len(brain)] = field[: len(brain)] * priors.loss(times_s)[brain]
        field[: len(brain)] = 1
    noise_sd = max(readout_sd / unit / float(np.sqrt(series.repeats.sum())), 1e-9)
    metabolite_bins = np.abs(encoding.hz - options.water_hz) >= options.water_band_hz / 2
    problem = Problem(normal, normal.reduce(rhs), line_shape, metabolite_bins, noise_sd, options.smooth_water)

    smoothness, sparsity, surface = options.smoothness, options.sparsity, None
    if options.search:
        surface, corner = l_surface(
            problem,
            [smoothness * factor for factor in SEARCH_FACTORS],
            sorted({sparsity * factor for factor in SEARCH_FACTORS}),
            options.reweightings,
            partial(progress, "Searching the L-surface"),
        )
        smoothness, sparsity = surface[corner, :2].tolist()
    solution = problem.solve(smoothness, sparsity, options.reweightings, None, partial(progress, "Solving"))
    signals = fft.ifft(normal.complete(problem.distorted(solution.spectra), rhs), norm="ortho")
    change = np.zeros(len(voxels), np.complex64)
    if longer is not series and not encoding.folds.any():
        change = _first_point(encoding, data, signals[:, 0])
    if line_shape is not None:
        signals[: len(brain)] = fft.ifft(solution.spectra[: len(brain)], norm="ortho")
        change[: len(brain)] *= phasor(-np.angle(line_shape[: len(brain), 0]))
    signals[:, 0] += change
    image = np.zeros((len(priors.brain), series.points), np.complex64)
    image[voxels] = (signals * field.conj())[:, : series.points] * np.float32(unit / gain)
    noise_map = None
    if options.noise_map:
        noise_map = np.zeros(len(image))
        noise_map[brain] = noise_gain(problem, smoothness, times_s) * readout_sd / gain
    return Deconvolved(
        image, smoothness, sparsity, readout_sd, solution.steps, solution.change, dense, surface, noise_map
    )
