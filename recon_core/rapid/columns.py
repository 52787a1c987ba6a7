"""The normal equations of a blipped scan, one column of voxels along the blip axis at a time.

On the other axes every k is sampled at the same times, so a Fourier transform separates the columns.
If encodes are missing or unequally repeated, these are the diagonal blocks of the normal equations.
"""

import numpy as np

from recon_core.fourier.encoding import GridEncoding, axis_encoding, central_encodes
from recon_core.model.geometry import Shape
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
        rows, row_of = pairs[axis][0], pairs[axis][1].ravel()
        self.shape, self.axis, self.length = shape, axis, shape[axis]
        self.count = int(np.prod(shape)) // self.length
        self.window = rows[:, 0].astype(int)
        starts_s = np.array([partitions.start_s[shots[0]] for shots in groups])
        self.times_s = starts_s[:, None] + np.arange(partitions.points) * partitions.dwell_s
        self.weight = np.sqrt(np.bincount(row_of, partitions.repeats))
        self.waves = self.weight[:, None] * axis_encoding(rows[:, 1], self.length)
        x, y, z = (1 if a == axis else n for a, n in enumerate(shape))
        across = k * (np.arange(3) != axis)
        self.data = np.empty((self.count, len(rows), partitions.points, partitions.channels), complex)
        self.exact = True
        for row in range(len(rows)):
            shots = np.flatnonzero(row_of == row)
            signals = partitions.data[shots].swapaxes(1, 2) * partitions.repeats[shots, None, None]
            encoding = GridEncoding(across[shots], (x, y, z))
            self.data[:, row] = encoding.adjoint(signals) / self.weight[row]
            probe = np.exp(1j * np.arange(self.count) ** 2.0)
            echo = encoding.adjoint(encoding.forward(probe) * partitions.repeats[shots])
            self.exact &= bool(np.allclose(echo, probe * self.weight[row] ** 2, rtol=1e-4))
        steps = central_encodes(shape)
        power = self.split(falloff(steps)).sum(axis=0) / self.count**2
        dft = axis_encoding(self.split(steps[:, axis])[0], self.length)
        self.precision = (dft.conj().T / power) @ dft  # of a column of a line with unit power

    def split(self, values: np.ndarray) -> np.ndarray:
        """(voxels, ...) to (columns, length, ...)."""
        grid = np.moveaxis(values.reshape(*self.shape, *values.shape[1:]), self.axis, 2)
        return grid.reshape(self.count, self.length, *values.shape[1:])

    def join(self, values: np.ndarray) -> np.ndarray:
        """(columns, length, ...) to (voxels, ...)."""
        others = [n for a, n in enumerate(self.shape) if a != self.axis]
        grid = np.moveaxis(values.reshape(*others, *values.shape[1:]), 2, self.axis)
        return grid.reshape(-1, *values.shape[2:])

    def signals(self, b0_hz: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Each voxel's lines (windows, samples, length, lines), from a basis (windows, samples, lines)."""
        return np.exp(2j * np.pi * self.times_s[..., None] * b0_hz)[..., None] * basis[:, :, None]

    def encoded(self, signals: np.ndarray) -> np.ndarray:
        """(windows, samples, length, n) to the rows' samples: (rows, samples, length, n)."""
        return signals[self.window] * self.waves[:, None, :, None]

    def whitened(self, whiteners: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Values (rows, samples, n) times their window's matrix: (rows × samples, n)."""
        return (whiteners[self.window] @ values).reshape(-1, values.shape[-1])
