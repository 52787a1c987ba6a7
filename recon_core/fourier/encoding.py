"""The encoding s(k) = Σ ρ(u) exp(−2πi k·u), and choices of encodes."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from recon_core.limits import require_memory
from recon_core.model.geometry import Shape, lattice, voxel_centres
from recon_core.parallel import chunks

BLOCK_BYTES = 1 << 18  # of the channel images that are formed at once, to stay within the cache
POINTS = 64  # of each signal that are transformed together; fewer make the products slow
HYBRID_BYTES = 256 << 20  # the most that these may take
FOLDED_BYTES = 64 << 20  # of the last axis's matrices with the coil vectors in them
K_TOLERANCE = 1e-4  # cycles per FOV within which two encodes are the same


def axis_encoding(steps: np.ndarray, n: int) -> np.ndarray:
    """exp(−2πi k u) for the k in `steps`, in cycles per FOV, and the n voxels of one axis: (steps, n)."""
    return np.exp(-2j * np.pi * np.outer(steps, voxel_centres(n)))


def grid_encoding_matrix(k: np.ndarray, shape: Shape) -> np.ndarray:
    """E[n, m] = exp(−2πi k_n·u_m), the PE of Zhang's Eq. 1, for k (encodes, 3): (encodes, voxels)."""
    x, y, z = (axis_encoding(k[:, a], n) for a, n in enumerate(shape))
    return ((x[:, :, None] * y[:, None, :])[..., None] * z[:, None, None, :]).reshape(len(k), -1)


def central_steps(n: int) -> np.ndarray:
    """The n integers nearest zero; 4 gives −2 … 1."""
    return np.arange(n) - n // 2


def central_encodes(shape: Sequence[int]) -> np.ndarray:
    """The central block of integer encodes: (encodes, 3)."""
    return lattice([central_steps(n) for n in shape]).astype(float)


def nearest_first(value: float) -> tuple[float, float]:
    """The sort key for "nearest the centre": ties go to the negative side."""
    return round(abs(value), 4), value


def is_integer(k: np.ndarray) -> bool:
    return bool(np.abs(k - np.round(k)).max() < K_TOLERANCE)


def is_orthogonal(k: np.ndarray, shape: Shape) -> bool:
    """Whether the encodes are distinct rows of the grid's DFT, so that E⁺ = Eᴴ/voxels."""
    return is_integer(k) and len(np.unique(np.round(k).astype(int) % shape, axis=0)) == len(k)


class GridEncoding:
    """E for any encodes on a grid, applied axis by axis when the encodes lie on a lattice.

    It works in the precision of its input.
    """

    def __init__(self, k: np.ndarray, shape: Shape) -> None:
        self.encodes = len(k)
        steps, index = zip(*(np.unique(along, return_inverse=True) for along in k.T.round(9)), strict=True)
        self.cells = int(np.prod([float(len(s)) for s in steps]))
        self.cell = np.asarray(np.ravel_multi_index(index, [len(s) for s in steps]))
        if self.cells > 8 * len(k) + 64 or len(np.unique(self.cell)) < len(k):
            require_memory(
                40 * len(k) * float(np.prod(shape)), "The encoding matrix", "Use fewer encodes (--central)"
            )
            self.cells, self.cell = len(k), np.arange(len(k))
            self.factors = [grid_encoding_matrix(k, shape)]
        else:
            self.factors = [axis_encoding(s, n) for s, n in zip(steps, shape, strict=True)]

    def forward(self, image: np.ndarray) -> np.ndarray:
        """(voxels, ...) to (encodes, ...)."""
        precision = np.result_type(image, np.complex64)
        factors = [factor.astype(precision, copy=False) for factor in self.factors]
        return _along_axes(factors, image.reshape(len(image), -1))[self.cell].reshape(-1, *image.shape[1:])

    def adjoint(self, signals: np.ndarray) -> np.ndarray:
        """(encodes, ...) to (voxels, ...)."""
        precision = np.result_type(signals, np.complex64)
        full = np.zeros((self.cells, *signals.shape[1:]), precision)
        full[self.cell] = signals
        factors = [factor.astype(precision).conj().T for factor in self.factors]
        return _along_axes(factors, full.reshape(self.cells, -1)).reshape(-1, *signals.shape[1:])

    def adjoint_blocks(
        self, signals: np.ndarray, weights: np.ndarray, vectors: np.ndarray | None = None
    ) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """The adjoint of weighted signals (encodes, channels, time), as (voxels, times, block) in turn.

        Each block is (voxels, channels, times), or (voxels, times) when combined by `vectors` (voxels,
        channels); the combination then rides on the last axis's matrix product. The next block may overwrite
        it. The first axis is transformed a few lines at once and the others a few planes at once, so that the
        work stays within the cache however large the grid is.
        """
        _, channels, points = signals.shape
        matrices = [factor.conj().T.astype(np.complex64) for factor in self.factors if factor.size > 1]
        first, *others = matrices or [np.ones((1, 1), np.complex64)]
        rows, by_line = self._lines(first, weights)
        plane = math.prod(len(matrix) for matrix in others)
        folded = None
        if vectors is not None and others and vectors.size * others[-1].shape[1] * 8 <= FOLDED_BYTES:
            last = others.pop()
            folded = last[:, :, None] * vectors.conj().reshape(len(first), -1, len(last), 1, channels)
            folded = folded.reshape(*folded.shape[:3], -1)
        point_bytes = 8 * len(first) * len(rows) * channels
        step = min(points, max(BLOCK_BYTES // point_bytes, min(POINTS, HYBRID_BYTES // point_bytes), 16))
        memory = np.empty(point_bytes // 8 * step, np.complex64)
        for times in chunks(points, step):
            count = times.stop - times.start
            hybrid = memory[: point_bytes // 8 * count].reshape(len(first), len(rows), -1)
            for lines in chunks(len(rows), BLOCK_BYTES // (8 * rows.shape[1] * channels * count)):
                shots = signals[rows[lines], :, times].reshape(*rows[lines].shape, -1)
                np.matmul(by_line[lines], shots, out=hybrid[:, lines].swapaxes(0, 1))
            for planes in chunks(len(first), BLOCK_BYTES // (8 * max(plane, len(rows)) * channels * count)):
                voxels = slice(planes.start * plane, planes.stop * plane)
                block, done = hybrid[planes], planes.stop - planes.start
                for matrix in others:
                    block, done = matrix @ block.reshape(done, matrix.shape[1], -1), done * len(matrix)
                if folded is not None:
                    block = folded[planes] @ block.reshape(*folded[planes].shape[:2], -1, count)
                    yield voxels, times, block.reshape(-1, count)
                elif vectors is not None:
                    block = vectors[voxels, None].conj() @ block.reshape(-1, channels, count)
                    yield voxels, times, block[:, 0]
                else:
                    yield voxels, times, block.reshape(-1, channels, count)

    def _lines(self, matrix: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The encodes of each line along the first axis, and its matrix, which gives a gap no weight."""
        rows, full = np.zeros(self.cells, int), np.zeros(self.cells, np.float32)
        rows[self.cell], full[self.cell] = np.arange(self.encodes), weights
        steps = matrix.shape[1]
        return rows.reshape(steps, -1).T, np.multiply(matrix, full.reshape(steps, 1, -1).T, order="C")


def _along_axes(matrices: Sequence[np.ndarray], values: np.ndarray) -> np.ndarray:
    """Apply one matrix along each axis of a flattened lattice (cells, columns)."""
    done, columns = 1, values.shape[1]
    for matrix in matrices:
        if matrix.shape != (1, 1) or matrix[0, 0] != 1:
            values = matrix @ values.reshape(done, matrix.shape[1], -1)
        done *= matrix.shape[0]
    return values.reshape(done, columns)


def is_undersampled(k: np.ndarray) -> bool:
    """Whether some axis has only every second step, or fewer, so that a Fourier image folds over."""
    return any(len(steps) > 1 and np.diff(steps).min() > 1.5 for steps in map(np.unique, np.round(k, 4).T))


def density_weights(k: np.ndarray) -> np.ndarray:
    """The area of k-space, in cells of the Cartesian lattice, that each sample stands for; at most one.

    Found by the iteration of Pipe and Menon (Magn Reson Med 41:179, 1999), on a histogram of the samples.
    """
    from scipy.ndimage import gaussian_filter

    k = k[:, np.ptp(k, axis=0) > K_TOLERANCE]
    if not k.shape[1]:
        return np.full(len(k), 1 / len(k))
    fine = 4 if k.shape[1] < 3 else 2
    position = (k - k.min(axis=0) + 3) * fine
    low = position.astype(int)
    shape, corners = low.max(axis=0) + 3 * fine + 2, list(np.ndindex(*[2] * k.shape[1]))
    cells = np.array([np.ravel_multi_index(tuple((low + corner).T), shape) for corner in corners])
    shares = np.prod([np.where(corner, position - low, 1 - position + low) for corner in corners], axis=2)
    weights = np.ones(len(k))
    for _ in range(8):
        counts = np.bincount(cells.ravel(), (shares * weights).ravel(), int(shape.prod())).reshape(shape)
        density = gaussian_filter(counts * fine ** k.shape[1], 0.5 * fine, mode="constant")
        weights /= np.sum(shares * density.ravel()[cells], axis=0)
    return np.minimum(weights, 1)
