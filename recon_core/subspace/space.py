"""The spatial half of the subspace operator: images to the distinct points of k-space."""

from dataclasses import dataclass

import numpy as np

from recon_core.model.geometry import as_shape, voxel_positions
from recon_core.parallel import chunks
from recon_core.spectral.eddy import phasor

BLOCK = 2**16  # samples that are located at once, within the cache


@dataclass(frozen=True)
class Transform:
    """An FFT along `axes`, or with `angles` (points, 3) a non-uniform one. Arrays are (rows, columns).

    With `steps`, it goes only to those whole k of each axis, by matrices.
    Both directions may overwrite their argument.
    """

    shape: tuple[int, ...]
    axes: tuple[int, ...]
    angles: np.ndarray | None = None
    tolerance: float = 0.0
    steps: tuple[np.ndarray, ...] = ()

    @property
    def points(self) -> int:
        if self.steps:
            return int(np.prod([len(own) for own in self.steps]))
        return int(np.prod(self.shape)) if self.angles is None else len(self.angles)

    def forward(self, images: np.ndarray) -> np.ndarray:
        if self.angles is not None:
            return self._non_uniform(images, self.angles, adjoint=False)
        if self.steps:
            return self._pruned(images, adjoint=False)
        return self._uniform(images, adjoint=False)

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        if self.angles is not None:
            return self._non_uniform(values, self.angles, adjoint=True)
        if self.steps:
            return self._pruned(values, adjoint=True)
        return self._uniform(values, adjoint=True)

    def _uniform(self, array: np.ndarray, adjoint: bool) -> np.ndarray:
        from scipy import fft  # slow to import, and every chain loads this module

        transform, norm = (fft.ifftn, "forward") if adjoint else (fft.fftn, "backward")
        cube = array.reshape(*self.shape, -1)
        return transform(cube, axes=self.axes, norm=norm, overwrite_x=True).reshape(array.shape)

    def _pruned(self, array: np.ndarray, adjoint: bool) -> np.ndarray:
        """The largest array meets the first axis, for which the product is one of two plain matrices."""
        columns, sizes = array.shape[1], [len(own) for own in self.steps]
        for number in range(len(sizes))[:: -1 if adjoint else 1]:
            n = self.shape[self.axes[number]]
            matrix = _phase(-np.outer(self.steps[number], np.arange(n)) / n)
            matrix = matrix.conj().T if adjoint else matrix
            array = matrix @ array.reshape(int(np.prod(sizes[:number])), matrix.shape[1], -1)
        return array.reshape(-1, columns)

    def _non_uniform(self, array: np.ndarray, angles: np.ndarray, adjoint: bool) -> np.ndarray:
        import finufft

        modes, count = tuple(self.shape[axis] for axis in self.axes), array.shape[1]
        kind, sign = (1, 1) if adjoint else (2, -1)
        eps = max(self.tolerance, 1e-5)
        plan = finufft.Plan(kind, modes, count, eps, sign, "complex64", nthreads=1, upsampfac=2.0)
        plan.setpts(*(np.ascontiguousarray(angles[:, axis], np.float32) for axis in self.axes))
        stack = np.ascontiguousarray(array.T)
        result = plan.execute(stack if adjoint else stack.reshape(count, *modes))
        return np.ascontiguousarray(result.reshape(count, -1).T)


def locate(
    k: np.ndarray, shape: tuple[int, ...], tolerance: float
) -> tuple[Transform, np.ndarray, np.ndarray, np.ndarray]:
    """Factor exp(−2πi k·u) as a phase for each k, the transform, and a phase for each voxel.

    Returns the transform, the row of each k in its output, and the two phases. A lattice may be shifted.
    """
    axes = tuple(axis for axis in range(3) if shape[axis] > 1)
    offset = k[0, 0] - np.rint(k[0, 0])
    rows, phase = np.zeros(k.shape[:2], np.int32), np.empty(k.shape[:2], np.complex64)
    for part in chunks(len(k), BLOCK // k.shape[1]):
        along = np.moveaxis(k[part], 2, 0)[list(axes)] - offset[list(axes), None, None]
        if np.abs(along - (whole := np.rint(along))).max(initial=0) > tolerance / 4:
            break
        turns = np.zeros(rows[part].shape)
        for steps, n in zip(whole, (shape[axis] for axis in axes), strict=True):
            rows[part] = rows[part] * n + steps.astype(np.int64) % n
            turns += steps * ((n - 1) / (2 * n))
        phase[part] = _phase(turns)
    else:
        return *_on_lattice(shape, axes, rows), phase, _phase(-voxel_positions(as_shape(shape)) @ offset)
    sizes = np.array(shape)
    points, which = np.unique(k.reshape(-1, 3) * (sizes > 1), axis=0, return_inverse=True)
    angles = 2 * np.pi * ((points / sizes + 0.5) % 1 - 0.5)
    turns = k @ (((sizes - 1) / 2 - sizes // 2) / sizes)
    transform = Transform(shape, axes, angles, tolerance / 4)
    return transform, which.reshape(k.shape[:2]), _phase(turns), np.ones(np.prod(shape), np.complex64)


def _on_lattice(
    shape: tuple[int, ...], axes: tuple[int, ...], rows: np.ndarray
) -> tuple[Transform, np.ndarray]:
    """An FFT, unless the `rows` of its output lie in a small block, as training data do."""
    sizes = [shape[axis] for axis in axes]
    seen = (np.bincount(rows.ravel(), minlength=int(np.prod(shape))) > 0).reshape(sizes)
    steps = tuple(np.unique(along) for along in np.nonzero(seen)) if len(axes) > 1 else ()
    if sum(2 * len(own) <= n for own, n in zip(steps, sizes, strict=False)) < 2:
        return Transform(shape, axes), rows
    block = np.arange(seen.size).reshape(sizes)[np.ix_(*steps)].ravel()
    return Transform(shape, axes, steps=steps), np.searchsorted(block, rows)


def _phase(turns: np.ndarray) -> np.ndarray:
    return phasor(2 * np.pi * (turns - np.rint(turns)))
