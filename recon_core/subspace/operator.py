"""The encoding of subspace coefficients, with a k-space position and a time for each sample.

The basis under B0 is compressed to few functions of time. Their images go to k-space, where points that were
sampled at the same times share one small matrix from functions to samples.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from recon_core.errors import InputError
from recon_core.parallel import cores, in_threads, serial_blas
from recon_core.subspace.blocks import Blocks, dense_blocks
from recon_core.subspace.space import Transform, locate
from recon_core.subspace.time import expansion

WORK_BYTES = 2**25  # A thread takes as many channels at once as fit in this, and at least one.
SETUP_BYTES = 56  # For each sample, while they are sorted.


@dataclass(frozen=True)
class _Group:
    """Points of k-space that share their times. `samples` (points, times) index the flat data."""

    rows: np.ndarray
    times: np.ndarray
    samples: np.ndarray


@dataclass(frozen=True)
class _Kernel:
    """A group's part of the normal product: y ↦ (y factor ∘ weights) factorᴴ, or y ↦ y factor if `whole`."""

    rows: np.ndarray
    factor: np.ndarray
    weights: np.ndarray | None = None
    whole: bool = False

    def apply(self, values: np.ndarray) -> np.ndarray:
        points, channels, functions = values.shape
        result = values.reshape(-1, functions) @ self.factor
        if self.weights is not None:
            result.reshape(points, channels, -1)[...] *= self.weights[:, None]
        if not self.whole:
            result = np.conjugate(result, out=result) @ self.factor.T
            np.conjugate(result, out=result)
        return result.reshape(values.shape)


def _groups(rows: np.ndarray, times: np.ndarray) -> list[_Group]:
    order = np.argsort(rows * (int(times.max()) + 1) + times, kind="stable")
    rows, times = rows[order], times[order]
    edges = [0, *(np.flatnonzero(np.diff(rows)) + 1).tolist(), len(rows)]
    starts: dict[bytes, list[int]] = {}
    for start, stop in pairwise(edges):
        starts.setdefault(times[start:stop].tobytes(), []).append(start)
    shared = [(np.frombuffer(key, times.dtype), np.array(first)) for key, first in starts.items()]
    return [_Group(rows[first], at, order[first[:, None] + np.arange(len(at))]) for at, first in shared]


def _checked(name: str, array: np.ndarray, *shapes: tuple[int, ...]) -> np.ndarray:
    array = np.asarray(array)
    if array.shape not in shapes or not array.size:
        raise InputError(f"The shape of {name} is {array.shape}. Give {shapes[0]}, with no empty axis.")
    if not np.isfinite(array).all():
        raise InputError(f"Some values of {name} are not finite. Replace or mask them.")
    return array


class SubspaceOperator:
    """d[s, c, n] = Σ_v sens[v, c] exp(−2πi k[s, n]·u_v) exp(2πi b0_v t[s, n]) Σ_l U[v, l] basis_l(t[s, n]).

    `k` (shots, 1 or samples, 3) is in cycles per FOV and `times_s` is (shots, samples). Voxels are the whole
    grid `shape` in C order; those outside `support` (voxels,) give and receive zero. Without `sens`
    (voxels, channels), U may have a last axis of independent channels. `basis` maps n times to (rank, n).

    `weights` (shots, samples) are W. They enter `normal` and the diagonals only, so the right-hand side of
    the normal equations is `adjoint(weights[:, None] * data)`.

    Results are single precision. `tolerance` is the relative RMS error over the basis, the times and the
    range of B0. `bytes` estimates the peak memory of set-up or a product, apart from arguments and results.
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
        support: np.ndarray | None = None,
        *,
        tolerance: float = 1e-4,
    ) -> None:
        if np.ndim(times_s) != 2 or len(shape) != 3 or min(shape) < 1 or not 0 < tolerance < 1:
            raise InputError("Give times as (shots, samples), a grid of three sizes and a tolerance below 1.")
        self.shape, self.voxels = tuple(map(int, shape)), int(np.prod(shape))
        self.shots, self.samples = size = np.shape(times_s)
        times_s = _checked("the sample times", times_s, size).astype(float, copy=False)
        k = _checked("the trajectory", k, (*size, 3), (self.shots, 1, 3)).astype(float, copy=False)
        inside = np.ones(self.voxels, bool) if support is None else support
        self._inside = _checked("the support", inside, (self.voxels,)).astype(bool)
        if not self._inside.any():
            raise InputError("The support is empty. Check the mask and its position.")
        b0_hz = np.zeros(self.voxels) if b0_hz is None else _checked("the B0 map", b0_hz, (self.voxels,))
        b0_hz = np.where(self._inside, b0_hz, b0_hz[self._inside][0]).astype(float)
        if weights is not None and (weights := _checked("the weights", weights, size)).min() < 0:
            raise InputError("Some sample weights are negative. Give weights of zero or more.")
        self._coupled = sens is not None
        sens = np.ones((self.voxels, 1)) if sens is None else sens
        sens = _checked("the sensitivities", sens, (self.voxels, np.shape(sens)[-1]))

        distinct = np.unique(times_s)
        times = np.searchsorted(distinct, times_s.ravel()).astype(np.int32)
        values = basis(distinct)
        self.rank = len(values)
        values = _checked("the temporal basis", values, (self.rank, len(distinct))).astype(complex)
        with serial_blas():
            self._time = expansion(values, distinct, b0_hz, tolerance)
        self._gram = (
            values.conj() * np.bincount(times, None if weights is None else weights.ravel()) @ values.T
        )
        self._space, rows, phase, ramp = locate(k, self.shape, tolerance)
        self._phase = np.broadcast_to(phase, size).ravel()
        self._sens = (sens * (ramp * self._inside)[:, None]).astype(np.complex64)
        self._groups = _groups(np.broadcast_to(rows, size).ravel(), times)
        self._plan_normal(weights)

        held = [self._phase, self._sens, self._time.field, self._time.functions]
        held += [group.samples for group in self._groups] + [kernel.factor for kernel in self._kernels]
        held += [kernel.weights for kernel in self._kernels if kernel.weights is not None]
        held += [] if self._blocks is None else [self._blocks.matrices]
        work = 5 * cores() * max(self._channel_bytes(self._space), WORK_BYTES)
        self.bytes = sum(array.nbytes for array in held) + max(work, SETUP_BYTES * times.size)

    def _plan_normal(self, weights: np.ndarray | None) -> None:
        """Along an axis on which all points are sampled alike, the FFT and its inverse cancel."""
        self._blocks: Blocks | None = None
        kernels, factors, labels = [], [], np.full(self._space.points, -1)
        for number, group in enumerate(self._groups):
            factor = self._time.functions[group.times].T
            own = np.ones((1, len(group.times))) if weights is None else weights.ravel()[group.samples]
            if (own == own[0]).all():
                factor = factor * np.sqrt(own[0], dtype=np.float32)
                factors.append(factor)
                whole = len(factor) < 2 * factor.shape[1]
                kernels.append(
                    _Kernel(group.rows, factor @ factor.conj().T if whole else factor, None, whole)
                )
                labels[group.rows] = number
            else:
                kernels.append(_Kernel(group.rows, factor, own.astype(np.float32)))
                labels[group.rows] = len(self._groups) + group.rows
        self._kernels, self._slab, self._slabs, self._gain = kernels, self._space, [np.arange(self.voxels)], 1
        if self._space.angles is None:
            cube = labels.reshape(self.shape)
            axes = tuple(axis for axis in range(3) if np.diff(cube, axis=axis).any())
            if len(factors) == len(kernels):
                self._blocks = dense_blocks(cube, axes, factors, self._time, self._sens)
            self._gain = self.voxels // int(np.prod([self.shape[axis] for axis in axes]))
            depth = 1 if 2 in axes else self.shape[2]
            self._slab = Transform((*self.shape[:2], self.shape[2] // depth), axes)
            slabs = [np.arange(z, self.voxels, depth) for z in range(depth)]
            self._slabs = [slab for slab in slabs if self._inside[slab].any()]
            self._kernels = [replace(one, rows=one.rows[one.rows % depth == 0] // depth) for one in kernels]
        self._unsampled = np.setdiff1d(
            np.arange(self._slab.points), np.concatenate([kernel.rows for kernel in self._kernels])
        )

    def _channel_bytes(self, space: Transform) -> int:
        return 8 * max(space.points, int(np.prod(space.shape))) * self._time.mixing.shape[1]

    def _batches(self, channels: int, space: Transform, pieces: int) -> list[list[slice]]:
        """The channels in at most `pieces` shares, each in batches that fit the work space."""
        step = max(WORK_BYTES // self._channel_bytes(space), 1)
        parts = np.array_split(np.arange(channels), min(pieces, channels))
        return [[slice(c, min(c + step, part[-1] + 1)) for c in part[::step]] for part in parts]

    def _columns(self, coefficients: np.ndarray) -> tuple[np.ndarray, int]:
        """U as (voxels, rank, columns), and the number of channels."""
        batch = () if self._coupled else np.shape(coefficients)[2:3]
        array = _checked("the coefficients", coefficients, (self.voxels, self.rank, *batch))
        array = array.astype(np.complex64, copy=False).reshape(self.voxels, self.rank, -1)
        return array, self._sens.shape[1] * array.shape[2]

    def _through(
        self,
        columns: np.ndarray | None,
        result: np.ndarray | None,
        voxels: np.ndarray,
        batches: list[slice],
        space: Transform,
        in_k_space: Callable[[np.ndarray, slice], None],
    ) -> np.ndarray | None:
        """Take `columns` (or zeros) to k-space, let `in_k_space` work in place, and come back if asked to.

        Independent channels are written to `result`. With sensitivities, their sum is returned instead.
        """
        live, time = np.flatnonzero(self._inside[voxels]), self._time
        at, functions = voxels[live], time.mixing.shape[1]
        images = np.zeros((len(voxels), functions), np.complex64)
        total = np.zeros_like(images)
        if columns is not None and self._coupled:
            images[live] = time.expand(columns[at, :, 0], at)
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
                        values[live, n] = time.expand(columns[at, :, channel] * sens[live], at)
                values = space.forward(values.reshape(len(voxels), -1)).reshape(space.points, -1, functions)
            in_k_space(values, batch)
            if result is None:
                continue
            values = space.adjoint(values.reshape(space.points, -1)).reshape(len(voxels), -1, functions)
            if not self._coupled:
                for n, channel in enumerate(channels):
                    result[at, :, channel] = time.reduce(values[live, n], at) * sens[live].conj()
            elif len(channels) == 1:
                total += np.multiply(values[:, 0], sens.conj(), out=values[:, 0])
            else:
                total += (sens.conj()[:, None] @ values)[:, 0]
        return time.reduce(total[live], at) if result is not None and self._coupled else None

    def _run(
        self,
        columns: np.ndarray | None,
        result: np.ndarray | None,
        channels: int,
        slabs: list[np.ndarray],
        space: Transform,
        in_k_space: Callable[[np.ndarray, slice], None],
    ) -> None:
        shares = self._batches(channels, space, -(-cores() // len(slabs)))
        jobs = [(slab, batches) for slab in slabs for batches in shares]
        sums = in_threads(lambda job: self._through(columns, result, job[0], job[1], space, in_k_space), jobs)
        for (slab, _), part in zip(jobs, sums, strict=True):
            if result is not None and part is not None:
                result[slab[self._inside[slab]], :, 0] += part

    def forward(self, coefficients: np.ndarray) -> np.ndarray:
        """A U: (voxels, rank[, channels]) to (shots, channels, samples)."""
        columns, channels = self._columns(coefficients)
        data = np.empty((self.shots, channels, self.samples), np.complex64)

        def sample(values: np.ndarray, batch: slice) -> None:
            for group in self._groups:
                block = values[group.rows].reshape(-1, values.shape[2]) @ self._time.functions[group.times].T
                block = block.reshape(len(group.rows), -1, len(group.times)).transpose(0, 2, 1)
                shot, n = np.divmod(group.samples, self.samples)
                data[shot, batch, n] = block * self._phase[group.samples][..., None]

        self._run(columns, None, channels, [np.arange(self.voxels)], self._space, sample)
        return data

    def adjoint(self, data: np.ndarray) -> np.ndarray:
        """Aᴴ d, unweighted: (voxels, rank) with sensitivities, and (voxels, rank, channels) without."""
        channels = self._sens.shape[1] if self._coupled or np.ndim(data) != 3 else data.shape[1]
        data = _checked("the data", data, (self.shots, channels, self.samples))
        result = np.zeros((self.voxels, self.rank, 1 if self._coupled else channels), np.complex64)

        def spread(values: np.ndarray, batch: slice) -> None:
            for group in self._groups:
                shot, n = np.divmod(group.samples, self.samples)
                block = data[shot, batch, n] * self._phase[group.samples].conj()[..., None]
                block = (
                    block.astype(np.complex64, copy=False).transpose(0, 2, 1).reshape(-1, len(group.times))
                )
                block = block @ self._time.functions[group.times].conj()
                values[group.rows] = block.reshape(len(group.rows), *values.shape[1:])

        self._run(None, result, channels, [np.arange(self.voxels)], self._space, spread)
        return result[..., 0] if self._coupled else result

    def normal(self, coefficients: np.ndarray) -> np.ndarray:
        """Aᴴ W A U, in the shape of U. The samples are never formed as a whole."""
        columns, channels = self._columns(coefficients)
        if self._blocks is not None:
            return self._blocks.apply(columns).reshape(np.shape(coefficients))
        result = np.zeros(columns.shape, np.complex64)

        def weigh(values: np.ndarray, _: slice) -> None:
            values[self._unsampled] = 0
            for kernel in self._kernels:
                values[kernel.rows] = kernel.apply(values[kernel.rows])

        self._run(columns, result, channels, self._slabs, self._slab, weigh)
        result *= self._gain
        return result.reshape(np.shape(coefficients))

    def _power(self) -> np.ndarray:
        return np.sum(np.abs(self._sens) ** 2, axis=1)

    def diagonal(self) -> np.ndarray:
        """The diagonal of Aᴴ W A, (voxels, rank). It is zero outside the support."""
        return np.outer(self._power(), self._gram.diagonal().real).astype(np.float32)

    def block_diagonal(self) -> np.ndarray:
        """Each voxel's own block of Aᴴ W A, (voxels, rank, rank), in which B0 cancels.

        It is the whole normal operator when every point of the lattice is sampled at the same times.
        """
        return self._power()[:, None, None] * self._gram.astype(np.complex64)
