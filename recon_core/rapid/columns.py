"""The normal equations of a blipped scan, one column of voxels along the blip axis at a time.

On the other axes every k is sampled at the same times, so a Fourier transform separates the columns. Those
that evenly skipped encodes fold onto one another count as one. If encodes are otherwise missing or
unequally repeated, these are the diagonal blocks of the normal equations.
"""

import numpy as np

from recon_core.fourier.encoding import GridEncoding, axis_encoding, central_encodes, is_integer
from recon_core.model.geometry import Shape, lattice
from recon_core.model.kspace import KSpace
from recon_core.rapid.model import falloff, windows


class Columns:
    """A row is one k along the blip axis in one window. `data` is (columns, rows, samples, channels)."""

    def __init__(self, partitions: KSpace, shape: Shape) -> None:
        k, window = np.round(partitions.k[:, 0], 6), np.zeros(len(partitions.k), int)
        for number, shots in enumerate(groups := windows(partitions)):
            window[shots] = number
        pairs = [np.unique(np.c_[window, k[:, a]], axis=0, return_inverse=True) for a in range(3)]
        axis = min(range(3), key=lambda a: (shape[a] == 1, len(pairs[a][0]) / len(np.unique(k[:, a]))))
        rows, self._row_of = pairs[axis][0], pairs[axis][1].ravel()
        self.shape, self.axis, self.repeats = shape, axis, partitions.repeats
        self.window = rows[:, 0].astype(int)
        starts_s = np.array([partitions.start_s[shots[0]] for shots in groups])
        self.times_s = starts_s[:, None] + np.arange(partitions.points) * partitions.dwell_s
        self.weight = np.sqrt(np.bincount(self._row_of, partitions.repeats))

        x, y, z = (1 if a == axis else n for a, n in enumerate(shape))
        folds = np.array([1 if a == axis else _fold(k[:, a], n) for a, n in enumerate(shape)])
        unfolded = np.array([x, y, z]) // folds
        firsts, aliases = (lattice([np.arange(n) for n in sizes]).astype(int) for sizes in (unfolded, folds))
        places = (aliases * unfolded)[:, None] + np.outer(np.arange(shape[axis]), np.arange(3) == axis)
        self.index = np.ravel_multi_index(tuple((firsts[:, None] + places.reshape(-1, 3)).T), shape).T
        self.count, self.length = self.index.shape
        self.folds = len(aliases)
        waves = self.weight[:, None] * axis_encoding(rows[:, 1], shape[axis])
        self.waves = np.kron(np.exp(-2j * np.pi * aliases / folds @ k[0]), waves)

        self._firsts, across = np.ravel_multi_index(tuple(firsts.T), (x, y, z)), k * (np.arange(3) != axis)
        self._encodings = [GridEncoding(across[self._row_of == row], (x, y, z)) for row in range(len(rows))]
        probe, self.exact = np.zeros(x * y * z, complex), True
        probe[self._firsts] = np.exp(1j * np.arange(self.count) ** 2.0)
        for row, encoding in enumerate(self._encodings):
            echo = encoding.adjoint(encoding.forward(probe) * self.repeats[self._row_of == row])
            self.exact &= np.allclose((echo / self.weight[row] ** 2)[self._firsts], probe[self._firsts], 1e-4)
        self.data = self.separated(partitions.data)

    def separated(self, samples: np.ndarray) -> np.ndarray:
        """(shots, channels, samples) in the form of `data`."""
        result = np.empty((self.count, len(self.window), *samples.shape[:0:-1]), complex)
        for row, encoding in enumerate(self._encodings):
            shots = self._row_of == row
            signals = samples[shots].swapaxes(1, 2) * (self.repeats[shots, None, None] / self.weight[row])
            result[:, row] = encoding.adjoint(signals)[self._firsts]
        return result

    def precision(self, steepness: float = 1.0) -> np.ndarray:
        """Of a column of a map with unit power at k = 0, and `falloff` to that power elsewhere."""
        steps, length = central_encodes(self.shape), self.shape[self.axis]
        others = tuple(a for a in range(3) if a != self.axis)
        scale = (length / len(steps)) ** 2
        power = (falloff(steps) ** steepness).reshape(self.shape).sum(axis=others) * scale
        dft = axis_encoding(np.unique(steps[:, self.axis]), length)
        return np.kron(np.eye(self.folds), (dft.conj().T / power) @ dft)

    def split(self, values: np.ndarray) -> np.ndarray:
        """(voxels, ...) to (columns, length, ...)."""
        return values[self.index]

    def join(self, values: np.ndarray) -> np.ndarray:
        """(columns, length, ...) to (voxels, ...)."""
        return values.reshape(-1, *values.shape[2:])[np.argsort(self.index, axis=None)]


def _fold(k: np.ndarray, size: int) -> int:
    """How many voxels of an axis fall on one another."""
    if not is_integer(k - k[0]):
        return 1
    return int(np.gcd.reduce(np.append(np.rint(k - k[0]).astype(int), size))) if np.ptp(k) else 1
