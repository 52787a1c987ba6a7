"""The joint solve's encoding A and weights W, as a whole and column by column.

s[shot, c, t] = Σ_v exp(−2πi k·u_v) sens[v, c] turns[v, t] Σ_j maps[v, j] basis[t, j]. Maps are (voxels,
signals, 1) with sensitivities. Without them their last axis is the channels, which are then independent.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from recon_core.fourier.encoding import GridEncoding
from recon_core.limits import require_memory
from recon_core.model.kspace import KSpace
from recon_core.parallel import chunks, in_threads
from recon_core.rapid.columns import Columns
from recon_core.rapid.model import windows
from recon_core.rapid.prior import Prior
from recon_core.rapid.turns import Turns
from recon_core.subspace.solvers import conjugate_gradients

BLOCK_VALUES = 2_000_000  # in the channel images that are formed at once


class Encoding:
    def __init__(self, partitions: KSpace, turns: Turns, sens: np.ndarray | None) -> None:
        self.partitions, self.sens, self.columns = partitions, sens, Columns(partitions, turns.shape)
        times_s = self.columns.times_s
        require_memory(64.0 * len(turns.b0_hz) * times_s.size, "The joint solve", "Use a smaller matrix")
        self.turns = turns.at(times_s.ravel()).reshape(-1, *times_s.shape)  # (voxels, windows, samples)
        self.windows = [(own, GridEncoding(partitions.k[own, 0], turns.shape)) for own in windows(partitions)]

    def forward(self, basis: np.ndarray, maps: np.ndarray) -> np.ndarray:
        """Samples (shots, channels, samples), for a basis (windows, samples, signals)."""
        channels = maps.shape[2] if self.sens is None else self.sens.shape[1]
        result = np.empty((len(self.partitions.k), channels, basis.shape[1]), complex)
        for part in chunks(channels, BLOCK_VALUES // self.turns[:, 0].size):
            seen = maps[..., part] if self.sens is None else maps * self.sens[:, None, part]
            flat = seen.swapaxes(1, 2).reshape(-1, maps.shape[1])
            for window, (shots, encoding) in enumerate(self.windows):
                images = (flat @ basis[window].T).reshape(len(maps), -1, basis.shape[1])
                result[shots, part] = encoding.forward(images * self.turns[:, window, None])
        return result

    def adjoint(self, basis: np.ndarray, samples: np.ndarray) -> np.ndarray:
        maps = np.zeros((len(self.turns), samples.shape[1], basis.shape[2]), complex)
        for part in chunks(samples.shape[1], BLOCK_VALUES // self.turns[:, 0].size):
            for window, (shots, encoding) in enumerate(self.windows):
                images = encoding.adjoint(samples[shots, part]) * self.turns[:, window, None].conj()
                flat = images.reshape(-1, basis.shape[1]) @ basis[window].conj()
                maps[:, part] += flat.reshape(len(maps), -1, basis.shape[2])
        return (maps if self.sens is None else self.sens.conj()[:, None] @ maps).swapaxes(1, 2)

    def signals(self, column: int, basis: np.ndarray, whiteners: np.ndarray) -> np.ndarray:
        """Each voxel's whitened signals: (windows, samples, length, signals)."""
        signals = self.turns[self.columns.index[column]].transpose(1, 2, 0)[..., None] * basis[:, :, None]
        return (whiteners @ signals.reshape(*basis.shape[:2], -1)).reshape(signals.shape)

    def gram(self, column: int, signals: np.ndarray) -> np.ndarray:
        """The upper triangle of (W A)ᴴ W A. In each window it is a part in time times a part in space."""
        columns, (length, count) = self.columns, signals.shape[2:]
        coils = np.ones((1, 1)) if self.sens is None else self.sens[columns.index[column]]
        upper, in_time = np.zeros((2, length * count, length * count), complex)
        for window, own in enumerate(signals):
            waves = columns.waves[columns.window == window]
            in_space = np.repeat((waves.conj().T @ waves) * (coils.conj() @ coils.T), count, axis=1)
            linalg.blas.zherk(1.0, own.reshape(len(own), -1).T, c=in_time.T, lower=1, overwrite_c=1)
            for voxel, rows in enumerate(chunks(len(upper), count)):
                upper[rows, rows.start :] += in_time[rows, rows.start :] * in_space[voxel, rows.start :]
        return upper

    def encoded(self, column: int, fids: np.ndarray) -> np.ndarray:
        """Voxels' FIDs (windows, samples, length, n) as rows (rows, samples, channels, n)."""
        columns = self.columns
        coils = np.ones((1, 1)) if self.sens is None else self.sens[columns.index[column]].T
        return (columns.waves[:, None, None] * coils) @ fids[columns.window]

    def back(self, column: int, signals: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(W A)ᴴ times whitened rows (rows, samples, channels, n): (length × signals, channels or 1 × n)."""
        columns, (samples, length, count) = self.columns, signals.shape[1:]
        result = np.zeros(
            (length, count, rows.shape[3] * (rows.shape[2] if self.sens is None else 1)), complex
        )
        for window, own in enumerate(signals):
            waves, part = columns.waves[columns.window == window].conj().T, rows[columns.window == window]
            if self.sens is not None:
                waves = waves[..., None] * self.sens[columns.index[column], None].conj()
                waves, part = waves.reshape(length, -1), part.swapaxes(1, 2)
            fids = (waves @ part.reshape(waves.shape[1], -1)).reshape(length, samples, -1)
            result += own.transpose(1, 2, 0).conj() @ fids
        return result.reshape(length * count, -1)

    def by_column(self, work: Callable[[int], tuple]) -> list[np.ndarray]:
        """Each result of `work`, with the columns along a new first axis."""
        return [np.array(own) for own in zip(*in_threads(work, range(self.columns.count)), strict=True)]


@dataclass(frozen=True, eq=False)
class System:
    """Minimises |W(A c − s)|² + sd² cᴴ P⁻¹ c, with a whitener (samples, samples) for each window."""

    encoding: Encoding
    prior: Prior
    smoothness: np.ndarray  # the `precision` of a column
    whiteners: np.ndarray
    sd: float

    @property
    def basis(self) -> np.ndarray:
        return self.prior.basis(self.encoding.columns.times_s)

    def penalty(self, column: int | slice = slice(None)) -> np.ndarray:
        """sd² P⁻¹: (..., signals, length, length)."""
        voxels = self.encoding.columns.index[column]
        spread = self.prior.spread[voxels][..., self.prior.kinds].swapaxes(-1, -2)
        return self.sd**2 * self.smoothness / (spread[..., None] * spread[..., None, :])

    def factor(self, column: int, signals: np.ndarray) -> np.ndarray:
        """The upper Cholesky factor of a column's normal matrix."""
        normal, every = self.encoding.gram(column, signals), np.arange(signals.shape[3])
        normal.reshape(signals.shape[2:] * 2)[:, every, :, every] += self.penalty(column)
        return cholesky(normal)

    def whitened(self, rows: np.ndarray) -> np.ndarray:
        """One column's data (rows, samples, channels), as (rows, samples, channels, 1)."""
        return (self.whiteners[self.encoding.columns.window] @ rows)[..., None]

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        """The maps, and the inverse of each column's normal matrix."""
        encoding, columns, basis = self.encoding, self.encoding.columns, self.basis
        size = columns.length * basis.shape[2]
        require_memory(32.0 * columns.count * size**2, "The joint solve", "Lower the order")

        def work(column: int) -> tuple[np.ndarray, np.ndarray]:
            signals = encoding.signals(column, basis, self.whiteners)
            inverse = hermitian(
                linalg.lapack.zpotri(self.factor(column, signals).T, lower=1, overwrite_c=1)[0].T
            )
            return inverse @ encoding.back(column, signals, self.whitened(columns.data[column])), inverse

        solutions, inverses = encoding.by_column(work)
        if columns.exact:
            return self.as_maps(solutions), inverses
        return self.solved(encoding.partitions.data, inverses, 1e-5), inverses

    def solved(self, samples: np.ndarray, inverses: np.ndarray, tolerance: float) -> np.ndarray:
        """The maps for any samples. The columns' `inverses` precondition the whole system."""
        encoding, columns, basis = self.encoding, self.encoding.columns, self.basis

        def back(values: np.ndarray) -> np.ndarray:
            weighted = values * encoding.partitions.repeats[:, None, None]
            for (shots, _), whitener in zip(encoding.windows, self.whiteners, strict=True):
                weighted[shots] = weighted[shots] @ (whitener @ whitener).T
            return encoding.adjoint(basis, weighted)

        def blocks(maps: np.ndarray) -> np.ndarray:
            return self.as_maps(inverses @ columns.split(maps).reshape(*inverses.shape[:2], -1))

        if columns.exact:
            return blocks(back(samples))
        penalty = self.penalty()

        def normal(maps: np.ndarray) -> np.ndarray:
            pulls = (penalty @ columns.split(maps).swapaxes(1, 2)).swapaxes(1, 2)
            return back(encoding.forward(basis, maps)) + columns.join(pulls)

        return conjugate_gradients(
            normal, back(samples), preconditioner=blocks, tolerance=tolerance, iterations=60
        )[0]

    def as_maps(self, solutions: np.ndarray) -> np.ndarray:
        columns = self.encoding.columns
        return columns.join(solutions.reshape(columns.count, columns.length, len(self.prior.kinds), -1))

    def determined(self, inverses: np.ndarray) -> np.ndarray:
        """How many of each map's values the data determine, and not the prior."""
        columns = self.encoding.columns
        blocks = inverses.reshape(columns.count, *(columns.length, len(self.prior.kinds)) * 2)
        return columns.index.size - np.einsum("cyjzj,cjzy->j", blocks, self.penalty()).real

    def evidence(self, maps: np.ndarray, inverses: np.ndarray) -> np.ndarray:
        """The SD that the maps suggest for each signal, over all channels and over the prior's.

        This is MacKay's update (Neural Comput 4:415, 1992).
        """
        split = self.encoding.columns.split(maps).swapaxes(1, 2)
        energy = np.sum(split.conj() * (self.penalty() @ split), axis=(0, 2, 3)).real / self.sd**2
        return np.sqrt((energy + 1e-3) / (np.maximum(self.determined(inverses), 0) + 1e-3))


def cholesky(upper: np.ndarray) -> np.ndarray:
    """The upper factor from the upper triangle, in place. The diagonal is raised past its rounding error."""
    upper[np.diag_indices(len(upper))] *= 1 + 1e-12
    return linalg.cholesky(upper.T, lower=True, overwrite_a=True, check_finite=False).T


def hermitian(upper: np.ndarray) -> np.ndarray:
    """A matrix whose lower triangle is zero, completed in place."""
    upper += upper.conj().T
    upper[np.diag_indices(len(upper))] /= 2
    return upper
