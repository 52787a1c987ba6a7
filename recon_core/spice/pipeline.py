"""SPICE for one slab: from training and sparse data without nuisance signals to coefficients."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from recon_core.errors import InputError
from recon_core.model.geometry import Shape
from recon_core.model.kspace import KSpace
from recon_core.spectral.noise import noise_variance
from recon_core.spice.coefficients import Edges, Penalty, Problem, discrepancy_weights
from recon_core.spice.coils import leading_channels
from recon_core.spice.samples import sample_times
from recon_core.spice.subspace import Subspace
from recon_core.subspace.operator import SubspaceOperator

COIL_SHARE = 0.99  # of the maps' energy that the virtual channels keep
BALANCE = 0.5  # a function's differences are penalised by its singular value to minus this power
MARGIN = 2  # on λ of l1, whose error rises steeply below the best λ and slowly above it
MOST_TRUST = 30  # the weight of a training encode over that of a sparse one, to bound errors of the model
LEAST_NOISE = 1e-4  # of the largest sample
OPERATOR_TOLERANCE = 3e-3
WORK_VALUES = 1500  # complex numbers that are allowed in each voxel for the operators and the solvers


@dataclass(frozen=True, eq=False)
class SpiceResult:
    """The image is `coefficients` (voxels, rank) times the subspace's functions.

    `misfit` is the RMS residual of the sparse data over the noise, and `unexplained` the share of their
    signal's energy that is left in it. `changes` are the relative steps of the iterations.
    """

    coefficients: np.ndarray
    subspace: Subspace
    weight: float
    changes: np.ndarray
    misfit: float
    unexplained: float
    channels: int
    noise_sd: np.ndarray

    @property
    def image(self) -> np.ndarray:
        """(voxels, time)."""
        return self.coefficients @ self.subspace.functions


def memory_needed(training: KSpace, sparse: KSpace, shape: Shape, points: int, frames: int) -> float:
    """A generous estimate of the peak in bytes: copies of the data, work space and the result."""
    per_voxel = points * (2 * frames + 1) + 3 * sparse.channels**2 + WORK_VALUES
    samples = sparse.data.size + training.data.size
    return float(8 * np.prod(shape) * per_voxel + samples * (40 + 120 / sparse.channels))


class _Term:
    """One data set's ‖d − AU‖² in Lam's Eq. 7. A is Eq. 6, with the functions scaled by `sizes` (rank,)."""

    def __init__(
        self,
        kspace: KSpace,
        shape: Shape,
        subspace: Subspace,
        sizes: np.ndarray,
        b0_hz: np.ndarray,
        maps: np.ndarray,
    ) -> None:
        times = sample_times(kspace)
        k = np.broadcast_to(kspace.k, (*times.shape, 3))
        held = np.all(np.abs(k) <= np.array(shape) / 2 + 0.5, axis=2) & subspace.covers(times)
        if not held.any():
            raise InputError(
                "No sample lies within both the grid and the training data's times. Check both scans."
            )
        self.data, self.weights = kspace.data, (held * kspace.repeats[:, None]).astype(np.float32)

        def basis(times_s: np.ndarray) -> np.ndarray:
            return subspace.at(times_s) * sizes[:, None]

        self.operator = SubspaceOperator(
            kspace.k, times, shape, basis, b0_hz, maps, self.weights, tolerance=OPERATOR_TOLERANCE
        )
        nearest = np.floor(k + 0.501).astype(int).reshape(-1, 3)
        cells = np.ravel_multi_index(tuple(nearest.T), shape, mode="wrap")
        self.coverage = np.bincount(cells, self.weights.ravel(), int(np.prod(shape))) / self.weights.sum()
        self.density = np.outer(self.coverage * len(self.coverage), self.operator.diagonal().mean(axis=0))
        self.rhs = self.operator.adjoint(self.data * self.weights[:, None])
        self.count = int(held.sum()) * kspace.channels

    def noise(self, random: np.random.Generator) -> np.ndarray:
        """Aᴴ W n for noise of unit SD in one readout."""
        draw = random.standard_normal((*self.data.shape, 2), np.float32).view(np.complex64)[..., 0]
        return self.operator.adjoint(draw * np.sqrt(self.weights / 2)[:, None])

    def power(self, x: np.ndarray | None = None) -> float:
        """The mean squared residual, as of one readout."""
        residual = self.data if x is None else self.data - self.operator.forward(x)
        return float(np.sum(np.abs(residual) ** 2 * self.weights[:, None], dtype=float) / self.count)


def reconstruct(
    training: KSpace,
    sparse: KSpace,
    shape: Shape,
    subspace: Subspace,
    maps: np.ndarray,
    b0_hz: np.ndarray,
    *,
    anatomy: np.ndarray | None = None,
    ignored: np.ndarray | None = None,
    penalty: Penalty = "l1",
    strength: float = 1.0,
    iterations: int = 30,
    joint: bool = True,
    training_sd: float,
    sparse_sd: float | None = None,
    progress: Callable[[str, int, int], None],
) -> SpiceResult:
    """Fit the coefficients to the sparse data, and with `joint` to the training data too.

    `maps` is (voxels, channels), `b0_hz` and `anatomy` (voxels,). `training_sd` and `sparse_sd`
    are the noise of one sample of one readout. `strength` multiplies the chosen λ, in which the
    `ignored` voxels have no say.
    """
    unit, map_unit = float(np.abs(sparse.data).max()), float(np.abs(maps).max())
    if not unit or not map_unit:
        raise InputError("The sparse data or the sensitivities are all zero. Check the scan and --sens.")
    mixing = leading_channels(maps, COIL_SHARE, maps.shape[1])
    maps = maps @ mixing.T / np.float32(map_unit)
    training = replace(training, data=mixing @ (training.data / np.float32(unit)))
    sparse = replace(sparse, data=mixing @ (sparse.data / np.float32(unit)))
    rank = len(subspace.functions)
    sizes = (subspace.singular_values[:rank] / subspace.singular_values[0]).clip(1e-4) ** BALANCE
    sizes /= np.prod(shape) ** 0.5
    edges, own = Edges(shape, anatomy), _Term(sparse, shape, subspace, sizes, b0_hz, maps)
    progress("Choosing the regularisation", 0, 1)

    # Each voxel's own fit is near least squares, and shows how rough the maps are against the noise.
    diagonal = own.operator.diagonal()
    noise = own.noise(random := np.random.default_rng(0))
    block = own.operator.block_diagonal()[diagonal[:, 0].argmax()] / diagonal[:, 0].max()
    unmix = np.linalg.inv(block + 1e-3 * np.diag(block.diagonal())).T.astype(np.complex64)
    live = diagonal[:, :1] > 1e-4 * diagonal[:, 0].max()
    sampled = np.mean(own.coverage > 0)
    reach = np.where(live, sampled / np.maximum(diagonal[:, :1], 1e-30), 0).astype(np.float32)
    pilot = own.rhs @ unmix * reach
    level = np.mean(np.abs(noise @ unmix) ** 2 * reach, axis=0) / live.mean()
    fitted = min(rank * np.count_nonzero(own.coverage) / own.count, 0.5)
    at_most = min(_late_sd(sparse), (own.power(pilot) / (1 - fitted)) ** 0.5)
    sd = max(min(sparse_sd / unit, 1.2 * at_most) if sparse_sd else at_most, LEAST_NOISE)
    heard = live if ignored is None else live & ~ignored[:, None]
    precision = np.where(heard, 1 / np.maximum(reach * level * sd**2, 1e-30), 0).astype(np.float32)
    smooth, sharp = discrepancy_weights(pilot, precision, edges, penalty)
    smooth, sharp = strength * smooth, strength * MARGIN * sharp

    terms, noise = [(own, np.float32(sd**-2))], noise / np.float32(sd)
    if joint:
        other = _Term(training, shape, subspace, sizes, b0_hz, maps)
        other_sd = training_sd / unit
        bound = MOST_TRUST * own.density[:, 0].max() / other.density[:, 0].max() / sd**2
        terms.append((other, np.float32(min(max(other_sd, 1e-9) ** -2, bound))))
        noise += other.noise(random) * np.float32(terms[1][1] * other_sd)
    problem = Problem(
        lambda x: np.sum([trust * term.operator.normal(x) for term, trust in terms], axis=0),
        np.sum([trust * term.rhs for term, trust in terms], axis=0),
        np.sum([trust * term.density for term, trust in terms], axis=0),
        edges,
    )
    report = partial(progress, "Fitting the coefficients")
    x, changes = problem.quadratic(smooth, None, iterations if penalty == "l2" else 10, report)
    if penalty == "l1":
        x, changes = problem.sparse(sharp, smooth, x, iterations, report)
    scale = (sizes * unit / map_unit).astype(np.float32)
    spread = replace(problem, rhs=noise).quadratic(smooth, None, 8)[0] * sizes.astype(np.float32)
    residual, total = own.power(x), own.power()
    return SpiceResult(
        x * scale,
        subspace,
        sharp if penalty == "l1" else smooth,
        changes,
        residual**0.5 / sd,
        max(residual - sd**2, 0) / max(total - sd**2, 1e-30),
        len(mixing),
        _local_rms(spread, edges) * (unit / map_unit),
    )


def _late_sd(kspace: KSpace) -> float:
    """The noise SD of one readout, from the late raw samples of outer k-space. Signal there raises it."""
    times = sample_times(kspace)
    radius = np.broadcast_to(np.linalg.norm(kspace.k, axis=2), times.shape)
    late = times >= np.quantile(times, 0.75)
    shot, n = np.nonzero(late & (radius >= np.quantile(radius[late], 0.6)))
    power = np.abs(kspace.data[shot, :, n]).astype(float) ** 2 * kspace.repeats[shot, None]
    return float(np.sqrt(noise_variance(power, axis=0).mean()))


def _local_rms(spread: np.ndarray, edges: Edges) -> np.ndarray:
    """The SD of white noise that would give these coefficients (voxels, rank), averaged over neighbours."""
    power = np.mean(np.abs(spread) ** 2, axis=1, keepdims=True)
    return np.sqrt(np.abs(edges.filtered(power, np.exp(-4 * edges.spectrum))))[:, 0]
