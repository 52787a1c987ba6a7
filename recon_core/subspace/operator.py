"""The encoding of subspace coefficients, with a k-space position and a time for each sample.

The basis under B0 is compressed to few functions of time. Their images go to k-space, where points that were
sampled at the same times share one small matrix from functions to samples.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from recon_core.errors import InputError
from recon_core.parallel import cores, in_threads, serial_blas
from recon_core.subspace.layout import Layout, read_samples, write_samples
from recon_core.subspace.normal import AlongLines, InBlock, Kernel
from recon_core.subspace.space import Transform
from recon_core.subspace.time import VaryingPhase, expansion

WORK_BYTES = 2**25  # A thread takes as many channels at once as fit in this, and at least one.
KERNEL_SHARE = 0.1  # of the tolerance. The misfit is a small difference of products, so they must agree well.


@dataclass(frozen=True)
class _Trip:
    """Take `columns` (or zeros) to k-space, let `work` act there in place, and return to any `result`."""

    columns: np.ndarray | None
    result: np.ndarray | None
    space: Transform
    work: Callable[[np.ndarray, slice], None]  # on (points, channels, functions), and which channels


def _checked(name: str, array: np.ndarray, *shapes: tuple[int, ...]) -> np.ndarray:
    array = np.asarray(array)
    if array.shape not in shapes or not array.size:
        raise InputError(f"The shape of {name} is {array.shape}. Give {shapes[0]}, with no empty axis.")
    if not np.isfinite(array).all():
        raise InputError(f"Some values of {name} are not finite. Replace or mask them.")
    return array


def checked_layout(k: np.ndarray, times_s: np.ndarray, shape: Sequence[int], tolerance: float) -> Layout:
    """For `SubspaceOperator.on`. The arguments are those of the operator."""
    if np.ndim(times_s) != 2 or len(shape) != 3 or min(shape) < 1 or not 0 < tolerance < 1:
        raise InputError("Give times as (shots, samples), a grid of three sizes and a tolerance below 1.")
    size = np.shape(times_s)
    times_s = _checked("the sample times", times_s, size).astype(float, copy=False)
    k = _checked("the trajectory", k, (*size, 3), (size[0], 1, 3)).astype(float, copy=False)
    return Layout(k, times_s, tuple(map(int, shape)), tolerance)


class SubspaceOperator:
    """d[s, c, n] = Σ_v sens[v, c] exp(−2πi k[s, n]·u_v) exp(2πi b0_v t[s, n]) Σ_l U[v, l] basis_l(t[s, n]).

    `k` (shots, 1 or samples, 3) is in cycles per FOV and `times_s` is (shots, samples). Voxels are the whole
    grid `shape` in C order. Without `sens` (voxels, channels), U may have a last axis of independent
    channels. `basis` maps n times to (rank, n). `varying` adds its phase to that of B0.

    `weights` (shots, samples) are W. They enter `normal` and the diagonals only, so the right-hand side of
    the normal equations is `adjoint(weights[:, None] * data)`.

    Results are single precision. `tolerance` is the relative RMS error over the basis, the times and the
    range of B0.
    """

    def __init__(
        self,
        k: np.ndarray,
        times_s: np.ndarray,
        shape: Sequence[int],
        basis: Callable[[np.ndarray], np.ndarray],
        b0_hz: np.ndarray | None = None,
        sens: np.ndarray | None = None,
        weights: np.ndarray | None = None,
        *,
        tolerance: float = 1e-4,
        varying: VaryingPhase | None = None,
    ) -> None:
        self._build(checked_layout(k, times_s, shape, tolerance), basis, b0_hz, sens, weights, varying)

    @classmethod
    def on(
        cls,
        layout: Layout,
        basis: Callable[[np.ndarray], np.ndarray],
        b0_hz: np.ndarray | None,
        sens: np.ndarray | None,
        weights: np.ndarray | None,
        varying: VaryingPhase | None,
    ) -> "SubspaceOperator":
        """For samples that are sorted already."""
        operator = cls.__new__(cls)
        operator._build(layout, basis, b0_hz, sens, weights, varying)
        return operator

    def _build(
        self,
        layout: Layout,
        basis: Callable[[np.ndarray], np.ndarray],
        b0_hz: np.ndarray | None,
        sens: np.ndarray | None,
        weights: np.ndarray | None,
        varying: VaryingPhase | None,
    ) -> None:
        self.shape, self.voxels = layout.shape, int(np.prod(layout.shape))
        self.shots, self.samples = size = layout.size
        b0_hz = np.zeros(self.voxels) if b0_hz is None else _checked("the B0 map", b0_hz, (self.voxels,))
        if weights is not None and (weights := _checked("the weights", weights, size)).min() < 0:
            raise InputError("Some sample weights are negative. Give weights of zero or more.")
        self._coupled = sens is not None
        sens = np.ones((self.voxels, 1)) if sens is None else sens
        sens = _checked("the sensitivities", sens, (self.voxels, np.shape(sens)[-1]))

        distinct, self._space, self._groups = layout.times_s, layout.space, layout.groups
        values = basis(distinct)
        self.rank = len(values)
        values = _checked("the temporal basis", values, (self.rank, len(distinct))).astype(complex)
        with serial_blas():
            self._time = expansion(values, distinct, b0_hz.astype(float), layout.tolerance, varying)
        self._phases, self._sens = layout.phases, (sens * layout.ramp[:, None]).astype(np.complex64)
        self._power = np.sum(np.abs(self._sens) ** 2, axis=1)
        weight_at = self._plan_normal(weights, layout.tolerance)
        self.gram = values.conj() * weight_at @ values.T

    def _plan_normal(self, weights: np.ndarray | None, tolerance: float) -> np.ndarray:
        """Along an axis on which all points are sampled alike, the FFT and its inverse cancel.

        Returns the sum of the weights at each time.
        """
        weight_at, flat = np.zeros(len(self._time.functions)), None if weights is None else weights.ravel()
        kernels, labels = [], np.full(self._space.points, -1)
        for number, group in enumerate(self._groups):
            factor = self._time.functions[group.times].T
            own = np.ones((1, len(group.times))) if flat is None else flat[group.samples]
            np.add.at(weight_at, group.times, own.mean(axis=0, dtype=float) * len(group.rows))
            if (own == own[0]).all():
                factor = factor * np.sqrt(own[0], dtype=np.float32)
                whole = len(factor) < 2 * factor.shape[1]
                factor = factor @ factor.conj().T if whole else factor
                kernels.append(Kernel(group.rows, factor, None, whole))
                labels[group.rows] = number
            else:
                kernels.append(Kernel(group.rows, factor, own.astype(np.float32)))
                labels[group.rows] = len(self._groups) + group.rows
        self._kernels, self._slab, self._slabs, self._gain = kernels, self._space, [np.arange(self.voxels)], 1
        self._short_cut: AlongLines | InBlock | None = None
        if self._space.steps and self._coupled and self.shape[0] > 1:
            self._short_cut = InBlock(self._space, kernels, self._time, self._sens)
        if self._space.angles is None and not self._space.steps:
            cube = labels.reshape(self.shape)
            axes = tuple(axis for axis in range(3) if np.diff(cube, axis=axis).any())
            if len(axes) == 1 and self._coupled and all(kernel.weights is None for kernel in kernels):
                lines = AlongLines(self.shape, axes[0], kernels, self._time, self._sens)
                self._short_cut = lines.shortened(KERNEL_SHARE * tolerance)
            self._gain = self.voxels // int(np.prod([self.shape[axis] for axis in axes]))
            depth = 1 if 2 in axes else self.shape[2]
            self._slab = Transform((*self.shape[:2], self.shape[2] // depth), axes)
            self._slabs = [np.arange(z, self.voxels, depth) for z in range(depth)]
            self._kernels = [replace(one, rows=one.rows[one.rows % depth == 0] // depth) for one in kernels]
        sampled = np.concatenate([kernel.rows for kernel in self._kernels])
        self._unsampled = np.setdiff1d(np.arange(self._slab.points), sampled)
        return weight_at

    def _batches(self, channels: int, space: Transform, pieces: int) -> list[list[slice]]:
        """The channels in at most `pieces` shares, each in batches that fit the work space."""
        channel_bytes = 8 * max(space.points, int(np.prod(space.shape))) * self._time.size
        step = max(WORK_BYTES // channel_bytes, 1)
        parts = np.array_split(np.arange(channels), min(pieces, channels))
        return [[slice(c, min(c + step, part[-1] + 1)) for c in part[::step]] for part in parts]

    def _columns(self, coefficients: np.ndarray) -> tuple[np.ndarray, int]:
        """U as (voxels, rank, columns), and the number of channels."""
        batch = () if self._coupled else np.shape(coefficients)[2:3]
        array = _checked("the coefficients", coefficients, (self.voxels, self.rank, *batch))
        array = array.astype(np.complex64, copy=False).reshape(self.voxels, self.rank, -1)
        return array, self._sens.shape[1] * array.shape[2]

    def _through(self, trip: _Trip, voxels: np.ndarray, batches: list[slice]) -> np.ndarray | None:
        """Independent channels go to the trip's result. With sensitivities, their sum is returned instead."""
        columns, result, space = trip.columns, trip.result, trip.space
        time, functions = self._time, self._time.size
        images = np.zeros((len(voxels), functions), np.complex64)
        total = np.zeros(images.shape, np.complex64)
        if columns is not None and self._coupled:
            images = time.expand(columns[voxels, :, 0], voxels)
        for batch in batches:
            channels = range(batch.start, batch.stop)
            sens = self._sens[voxels, batch if self._coupled else slice(1)]
            if columns is None:
                values = np.zeros((space.points, len(channels), functions), np.complex64)
            else:
                if self._coupled:
                    values = sens[:, :, None] * images[:, None]
                else:
                    values = np.zeros((len(voxels), len(channels), functions), np.complex64)
                    for n, channel in enumerate(channels):
                        values[:, n] = time.expand(columns[voxels, :, channel] * sens, voxels)
                values = space.forward(values.reshape(len(voxels), -1)).reshape(space.points, -1, functions)
            trip.work(values, batch)
            if result is None:
                continue
            values = space.adjoint(values.reshape(space.points, -1)).reshape(len(voxels), -1, functions)
            if not self._coupled:
                for n, channel in enumerate(channels):
                    result[voxels, :, channel] = time.reduce(values[:, n], voxels) * sens.conj()
            elif len(channels) == 1:
                total += np.multiply(values[:, 0], sens.conj(), out=values[:, 0])
            else:
                total += (sens.conj()[:, None] @ values)[:, 0]
            del values  # before the next batch's are made
        return time.reduce(total, voxels) if result is not None and self._coupled else None

    def _run(self, trip: _Trip, channels: int, slabs: list[np.ndarray]) -> None:
        shares = self._batches(channels, trip.space, -(-cores() // len(slabs)))
        jobs = [(slab, batches) for slab in slabs for batches in shares]
        sums = in_threads(lambda job: self._through(trip, *job), jobs)
        for (slab, _), part in zip(jobs, sums, strict=True):
            if trip.result is not None and part is not None:
                trip.result[slab, :, 0] += part

    def forward(self, coefficients: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """A U: (voxels, rank[, channels]) to (shots, channels, samples), in `out` if there is one."""
        columns, channels = self._columns(coefficients)
        data = np.empty((self.shots, channels, self.samples), np.complex64) if out is None else out

        def sample(values: np.ndarray, batch: slice) -> None:
            own = np.empty((self.shots, values.shape[1], self.samples), np.complex64)
            for group, phase in zip(self._groups, self._phases, strict=True):
                block = values[group.rows].reshape(-1, values.shape[2]) @ self._time.functions[group.times].T
                block = block.reshape(len(group.rows), -1, len(group.times))
                write_samples(own, group.samples, np.multiply(block, phase[:, None], out=block))
            data[:, batch] = own

        self._run(_Trip(columns, None, self._space, sample), channels, [np.arange(self.voxels)])
        return data

    def adjoint(self, data: np.ndarray) -> np.ndarray:
        """Aᴴ d, unweighted: (voxels, rank) with sensitivities, and (voxels, rank, channels) without."""
        channels = self._sens.shape[1] if self._coupled or np.ndim(data) != 3 else data.shape[1]
        data = _checked("the data", data, (self.shots, channels, self.samples))
        return self.adjoint_of(lambda batch: data[:, batch], channels)

    def adjoint_of(self, read: Callable[[slice], np.ndarray], channels: int) -> np.ndarray:
        """The same for data that are never whole. `read` gives those of some channels, each just once."""
        result = np.zeros((self.voxels, self.rank, 1 if self._coupled else channels), np.complex64)

        def spread(values: np.ndarray, batch: slice) -> None:
            data = np.ascontiguousarray(read(batch), np.complex64)
            for group, phase in zip(self._groups, self._phases, strict=True):
                block = read_samples(data, group.samples)
                block *= phase.conj()[:, None]
                block = block.reshape(-1, len(group.times)) @ self._time.functions[group.times].conj()
                values[group.rows] = block.reshape(len(group.rows), *values.shape[1:])

        self._run(_Trip(None, result, self._space, spread), channels, [np.arange(self.voxels)])
        return result[..., 0] if self._coupled else result

    def normal(self, coefficients: np.ndarray) -> np.ndarray:
        """Aᴴ W A U, in the shape of U. The samples are never formed as a whole."""
        columns, channels = self._columns(coefficients)
        if self._short_cut:
            return self._short_cut(columns[..., 0])
        result = np.zeros(columns.shape, np.complex64)

        def weigh(values: np.ndarray, _: slice) -> None:
            values[self._unsampled] = 0
            for kernel in self._kernels:
                values[kernel.rows] = kernel.apply(values[kernel.rows])

        self._run(_Trip(columns, result, self._slab, weigh), channels, self._slabs)
        result *= self._gain
        return result.reshape(np.shape(coefficients))

    def diagonal(self) -> np.ndarray:
        """The diagonal of Aᴴ W A, (voxels, rank)."""
        return np.outer(self._power, self.gram.diagonal().real).astype(np.float32)

    def block_diagonal(self) -> np.ndarray:
        """Each voxel's own block of Aᴴ W A, (voxels, rank, rank), in which B0 cancels.

        It is the whole normal operator when every point of the lattice is sampled at the same times.
        """
        return self._power[:, None, None] * self.gram.astype(np.complex64)
