"""SPICE for one slab: from training and sparse data without nuisance signals to coefficients."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from recon_core.errors import InputError
from recon_core.model.geometry import Shape
from recon_core.model.kspace import KSpace
from recon_core.parallel import chunks, in_threads
from recon_core.spectral.noise import MOST_SHOTS, noise_variance
from recon_core.spice.coefficients import Edges, Penalty, Problem, discrepancy_weights
from recon_core.spice.coils import leading_channels
from recon_core.spice.noise import Sampling, coefficient_variance, l1_curvature, l2_curvature
from recon_core.spice.samples import energies, sample_times
from recon_core.spice.subspace import Subspace
from recon_core.subspace.layout import Layout
from recon_core.subspace.operator import SubspaceOperator, checked_layout
from recon_core.subspace.solvers import Map
from recon_core.subspace.time import VaryingPhase

Progress = Callable[[str, int, int], None]
COIL_SHARE = 0.99  # of the maps' energy that the virtual channels keep
BALANCE = 0.5  # a function's differences are penalised by its singular value to minus this power
MARGIN = 2  # on λ of l1, whose error rises steeply below the best λ and slowly above it
MOST_TRUST = 30  # the weight of a training encode over that of a sparse one, to bound errors of the model
ROUGH_ITERATIONS = 8
LEAST_NOISE = 1e-4  # of the largest sample
OPERATOR_TOLERANCE = 3e-3
BLOCK = 2**18  # samples whose k are looked at together, within the cache
FIXED_BYTES = 5e8  # for the libraries, and for finding the subspace, whose grid is bounded
WORK_VALUES = 1500  # complex numbers that are allowed in each voxel for the operators and the solvers


@dataclass(frozen=True, eq=False)
class Setting:
    """What is known of the grid `shape`: coil `maps` (voxels, channels), the fields, and the edges.

    Only the `trusted` voxels, whose maps are not noise, choose the virtual channels.
    """

    shape: Shape
    maps: np.ndarray
    b0_hz: np.ndarray
    varying: VaryingPhase | None
    edges: Edges
    trusted: np.ndarray | slice = field(default_factory=lambda: slice(None))
    layouts: list[tuple[KSpace, Layout]] = field(default_factory=list)  # of the last two scans, without data

    def operator(self, kspace: KSpace, basis: Map, weights: np.ndarray | None = None) -> SubspaceOperator:
        return SubspaceOperator.on(self._layout(kspace), basis, self.b0_hz, self.maps, weights, self.varying)

    def _layout(self, kspace: KSpace) -> Layout:
        for known, layout in self.layouts:
            same_times = known.start_s is kspace.start_s and known.dwell_s == kspace.dwell_s
            if known.k is kspace.k and same_times and layout.size[1] == kspace.points:
                return layout
        layout = checked_layout(kspace.k, sample_times(kspace), self.shape, OPERATOR_TOLERANCE)
        self.layouts[:] = [*self.layouts[-1:], (replace(kspace, data=np.zeros(0)), layout)]
        return layout


@dataclass(frozen=True, eq=False)
class Scans:
    """Both scans, with the noise of one sample of one readout. `ignored` voxels held lipid."""

    training: KSpace
    sparse: KSpace
    training_sd: float
    sparse_sd: float | None
    ignored: np.ndarray | None
    caution: float = 1.0  # on the training data's noise, for what a removal has left in them


@dataclass(frozen=True)
class Options:
    """`strength` multiplies the chosen λ. With `joint` the training data are fitted too."""

    penalty: Penalty = "l1"
    strength: float = 1.0
    iterations: int = 30
    joint: bool = True


@dataclass(frozen=True, eq=False)
class Estimate:
    """The image is `coefficients` (voxels, rank) times the subspace's functions."""

    coefficients: np.ndarray
    subspace: Subspace

    @property
    def image(self) -> np.ndarray:
        """(voxels, time)."""
        return self.coefficients @ self.subspace.functions


@dataclass(frozen=True, eq=False)
class SpiceResult(Estimate):
    """`misfit` is the RMS residual of the sparse data over the noise, and `unexplained` the share of their
    signal's energy that is left in it. `changes` are the relative steps of the iterations.

    `variance` is that of the coefficients, for the `noise_sds` of a training and a sparse readout.
    """

    weight: float
    changes: np.ndarray
    misfit: float
    unexplained: float
    channels: int
    variance: np.ndarray
    noise_sds: tuple[float, float]


def memory_needed(
    training: KSpace, sparse: KSpace, shape: Shape, points: int, frames: int, *, replica: bool
) -> float:
    """An upper estimate of the peak in bytes. The work space is freed before the result is saved."""
    voxels, samples = float(np.prod(shape)), sparse.data.size + training.data.size
    copies = 2 + 2 * replica  # with drift and eddy currents undone, and cleaned; a replica's raw and cleaned
    work = 8 * voxels * (3 * sparse.channels**2 + WORK_VALUES) + samples * (8 * copies + 80 / sparse.channels)
    raw, image = frames * samples * (8 + 24 / sparse.channels), 8 * voxels * points
    return raw + frames * image + max(work, (frames + 2) * image) + FIXED_BYTES


def _weights(kspace: KSpace, shape: Shape, subspace: Subspace) -> tuple[np.ndarray, np.ndarray]:
    """The repeats of the samples within the grid and the subspace's times, and their sum in each cell."""
    times = sample_times(kspace)
    weights = np.empty(times.shape, np.float32)

    def count(part: slice) -> np.ndarray:
        held, cells = subspace.covers(times[part]), 0
        for axis, n in enumerate(shape):
            k = kspace.k[part, :, axis]
            held &= np.abs(k) <= n / 2 + 0.5
            cells = cells * n + np.floor(k + 0.501).astype(np.int32) % n
        weights[part] = held * kspace.repeats[part, None]
        visits = weights[part].ravel() if kspace.moves else weights[part].sum(axis=1)
        return np.bincount(np.ravel(cells), visits, int(np.prod(shape)))

    return weights, np.sum(in_threads(count, chunks(len(times), BLOCK // kspace.points)), axis=0)


class _Term:
    """One data set's ‖d − AU‖² in Lam's Eq. 7. A is Eq. 6, and d is the scan's channels under `mixing`."""

    def __init__(
        self, kspace: KSpace, setting: Setting, subspace: Subspace, sizes: np.ndarray, mixing: np.ndarray
    ) -> None:
        weights, visits = _weights(kspace, setting.shape, subspace)
        if not visits.any():
            raise InputError(
                "No sample lies within both the grid and the training data's times. Check both scans."
            )
        self.operator = setting.operator(kspace, lambda at: subspace.at(at) * sizes[:, None], weights)
        self.coverage = visits / visits.sum()
        self.density = np.outer(self.coverage * len(self.coverage), self.operator.diagonal().mean(axis=0))
        root, energy = np.sqrt(weights)[:, None], np.zeros(len(mixing))

        def weighted(channels: slice) -> np.ndarray:
            data = mixing[channels] @ kspace.data
            data *= root
            energy[channels.start] = energies(data).sum()
            return np.multiply(data, root, out=data)

        self.rhs = self.operator.adjoint_of(weighted, len(mixing))
        self.energy, self.count = float(energy.sum()), int(np.count_nonzero(weights)) * len(mixing)

    def power(self, x: np.ndarray) -> float:
        """The mean squared residual, as of one readout."""
        gained = np.vdot(x.astype(complex), 2 * self.rhs - self.operator.normal(x)).real
        return max(float(self.energy - gained), 0.0) / self.count


class Fit:
    """The coefficients of a subspace. The solvers work in units of the largest sample, and of the noise.

    `weights` are λ for l2 and for l1. By default they are chosen from the sparse data.
    """

    def __init__(
        self,
        scans: Scans,
        setting: Setting,
        subspace: Subspace,
        options: Options,
        progress: Progress,
        weights: tuple[float, float] | None = None,
    ) -> None:
        self.subspace, self.options, self.progress = subspace, options, progress
        unit, map_unit = (
            max(float(np.abs(shot).max()) for shot in scans.sparse.data),
            float(np.abs(setting.maps).max()),
        )
        if not unit or not map_unit:
            raise InputError("The sparse data or the sensitivities are all zero. Check the scan and --sens.")
        mixing = leading_channels(setting.maps[setting.trusted], COIL_SHARE, setting.maps.shape[1])
        setting = replace(setting, maps=setting.maps @ mixing.T / np.float32(map_unit))
        mixing /= np.float32(unit)
        rank = len(subspace.functions)
        sizes = (subspace.singular_values[:rank] / subspace.singular_values[0]).clip(1e-4) ** BALANCE
        sizes /= np.prod(setting.shape) ** 0.5
        self.scale, self.channels = (sizes * unit / map_unit).astype(np.float32), len(mixing)
        self.own = own = _Term(scans.sparse, setting, subspace, sizes, mixing)
        progress("Choosing the regularisation", 0, 1)

        # Each voxel's own fit is near least squares, and shows how rough the maps are against the noise.
        power, gram = own.operator.diagonal()[:, :1], own.operator.gram
        block = gram / gram[0, 0].real
        unmix = np.linalg.inv(block + 1e-3 * np.diag(block.diagonal()))
        live, sampled = power > 1e-4 * power.max(), np.mean(own.coverage > 0)
        reach = np.where(live, sampled / np.maximum(power, 1e-30), 0).astype(np.float32)
        pilot = own.rhs @ unmix.T.astype(np.complex64) * reach
        level = sampled * (unmix @ block @ unmix.conj().T).diagonal().real
        fitted = min(rank * np.count_nonzero(own.coverage) / own.count, 0.5)
        at_most = min(_late_sd(scans.sparse, mixing), (own.power(pilot) / (1 - fitted)) ** 0.5)
        self.sd = sd = max(
            min(scans.sparse_sd / unit, 1.2 * at_most) if scans.sparse_sd else at_most, LEAST_NOISE
        )
        heard = live if scans.ignored is None else live & ~scans.ignored[:, None]
        precision = np.where(heard, 1 / np.maximum(reach * level * sd**2, 1e-30), 0).astype(np.float32)
        if weights is None:
            smooth, sharp = discrepancy_weights(pilot, precision, setting.edges, options.penalty)
            weights = options.strength * smooth, options.strength * MARGIN * sharp
        (self.smooth, self.sharp), self.noise_sds = weights, (scans.training_sd, sd * unit)

        terms, variance = [(own, np.float32(sd**-2))], own.density / sd**2
        if options.joint:
            other, other_sd = (
                _Term(scans.training, setting, subspace, sizes, mixing),
                scans.training_sd / unit,
            )
            bound = MOST_TRUST * own.density[:, 0].max() / other.density[:, 0].max() / sd**2
            trust = min(max(scans.caution * other_sd, 1e-9) ** -2, bound)
            terms.append((other, np.float32(trust)))
            variance = variance + other.density * (trust * other_sd) ** 2
        self.problem = Problem(
            lambda x: np.sum([trust * term.operator.normal(x) for term, trust in terms], axis=0),
            np.sum([trust * term.rhs for term, trust in terms], axis=0),
            np.sum([trust * term.density for term, trust in terms], axis=0),
            setting.edges,
        )
        self.sampling = Sampling(self.problem.density, variance, np.sqrt(power / power.mean()))

    def rough(self) -> Estimate:
        """A few steps of the l2 fit."""
        report = partial(self.progress, "Fitting the metabolites for the removal")
        x, _ = self.problem.quadratic(self.smooth, None, ROUGH_ITERATIONS, report)
        return Estimate(x * self.scale, self.subspace)

    def solved(self, start: Estimate | None = None) -> SpiceResult:
        problem, edges, own, sd = self.problem, self.problem.edges, self.own, self.sd
        report, x = partial(self.progress, "Fitting the coefficients"), None
        if start is not None:
            x = (
                start.coefficients
                @ (start.subspace.functions @ self.subspace.functions.conj().T)
                / self.scale
            )
        if self.options.penalty == "l2":
            x, changes = problem.quadratic(self.smooth, x, self.options.iterations, report)
            weight, curvature = self.smooth, l2_curvature(edges, self.smooth)
        else:
            x = problem.quadratic(self.smooth, None, ROUGH_ITERATIONS, report)[0] if x is None else x
            x, changes = problem.sparse(self.sharp, self.smooth, x, self.options.iterations, report)
            weight, curvature = self.sharp, l1_curvature(edges, self.sharp, self.smooth, x)
        variance = coefficient_variance(self.sampling, edges, curvature, self.smooth)
        residual, total = own.power(x), own.energy / own.count
        return SpiceResult(
            x * self.scale,
            self.subspace,
            weight,
            changes,
            residual**0.5 / sd,
            max(residual - sd**2, 0) / max(total - sd**2, 1e-30),
            self.channels,
            variance * self.scale.astype(float) ** 2,
            self.noise_sds,
        )


def _late_sd(kspace: KSpace, mixing: np.ndarray) -> float:
    """The noise SD of one readout, from the late raw samples of outer k-space. Signal there raises it."""
    kspace = kspace.take(np.arange(0, len(kspace.k), len(kspace.k) // MOST_SHOTS + 1))
    times = sample_times(kspace)
    radius = np.broadcast_to(np.linalg.norm(kspace.k, axis=2), times.shape)
    late = times >= np.quantile(times, 0.75)
    shot, n = np.nonzero(late & (radius >= np.quantile(radius[late], 0.6)))
    power = np.abs(kspace.data[shot, :, n] @ mixing.T).astype(float) ** 2 * kspace.repeats[shot, None]
    return float(np.sqrt(noise_variance(power, axis=0).mean()))
