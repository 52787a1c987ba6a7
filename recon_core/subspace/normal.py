"""Short cuts to the normal product AᴴWA under coil maps, for the two samplings that cost SPICE most.

Neither forms an image of each channel and function, whose size makes the general way wait for memory.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from recon_core.parallel import chunks, cores, in_threads, shares
from recon_core.spectral.eddy import phasor
from recon_core.subspace.space import Transform
from recon_core.subspace.time import Expansion

JOB_VOXELS = 3200  # that a thread takes at once, which fill the expansion's bins
LINE_VOXELS = 320  # that go through their lines' matrices together, within the cache


@dataclass(frozen=True)
class Kernel:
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


def _waves(steps: np.ndarray, n: int) -> np.ndarray:
    """Those rows of the DFT."""
    return phasor(-2 * np.pi / n * (np.outer(steps, np.arange(n)) % n))


class AlongLines:
    """For a k-space whose times differ along one `axis` only, as in EPSI, so that only lines are coupled.

    The kernel changes smoothly along that axis, so it is its mean and a few terms Σ_r w_r(k) M_r. On a line,
    the channels and the two FFTs of a term are one matrix: the coils' Gram matrix times the circulant of w_r.
    The cost then does not grow with the channels.
    """

    def __init__(
        self, shape: tuple[int, ...], axis: int, kernels: list[Kernel], time: Expansion, sens: np.ndarray
    ) -> None:
        n, functions = shape[axis], time.size
        self.time, self.sens = time, sens
        self.lines = np.moveaxis(np.arange(len(sens)).reshape(shape), axis, -1).reshape(-1, n)
        self.stack = np.zeros((n, functions, functions), np.complex64)
        for kernel in kernels:
            matrix = kernel.factor if kernel.whole else kernel.factor @ kernel.factor.conj().T
            self.stack[np.unique(np.unravel_index(kernel.rows, shape)[axis])] = matrix * len(self.lines)

    def shortened(self, tolerance: float) -> "AlongLines | None":
        """With the terms that the `tolerance` needs, unless going channel by channel is cheaper."""
        n, mean = len(self.stack), self.stack.mean(axis=0)
        rest = (self.stack - mean).reshape(n, -1).view(np.float32).astype(float)
        energies, vectors = np.linalg.eigh(rest @ rest.T)
        allowed = tolerance**2 * n * np.linalg.norm(mean.astype(complex)) ** 2
        courses = vectors[:, np.cumsum(np.abs(energies)) > allowed].T
        if len(courses) * (n + len(mean)) > self.sens.shape[1] * (200 + len(mean)):
            return None
        terms = (courses @ rest).astype(np.float32).view(np.complex64)
        side_by_side = terms.reshape(len(courses), *mean.shape).swapaxes(0, 1).reshape(len(mean), -1)
        self.mean, self.terms = self.time.times(n * mean), self.time.times(side_by_side)
        waves = _waves(np.arange(n), n)
        self.circulants = np.ascontiguousarray(
            ((waves.conj().T * courses[:, None]) @ waves).transpose(1, 2, 0), np.complex64
        )
        return self

    def _couple(self, mean: np.ndarray, terms: np.ndarray, sens: np.ndarray) -> None:
        """In place on the `mean`'s images (lines, voxels, functions). `sens` is (lines, voxels, channels)."""
        (lines, n, _), grams = mean.shape, sens.conj() @ sens.mT
        mean *= grams.diagonal(axis1=1, axis2=2)[..., None]
        mean += (grams[..., None] * self.circulants).reshape(lines, n, -1) @ terms

    def __call__(self, coefficients: np.ndarray) -> np.ndarray:
        result, n = np.empty_like(coefficients), self.lines.shape[1]

        def work(share: slice) -> None:
            lines = self.lines[share]
            voxels, functions = lines.ravel(), self.time.size
            images = self.mean.expand(coefficients[voxels], voxels).reshape(*lines.shape, functions)
            terms = self.terms.expand(coefficients[voxels], voxels).reshape(len(lines), -1, functions)
            for part in chunks(len(lines), LINE_VOXELS // n):
                self._couple(images[part], terms[part], self.sens[lines[part]])
            result[voxels] = self.time.reduce(images.reshape(-1, functions), voxels)

        in_threads(work, chunks(len(self.lines), min(JOB_VOXELS // n, -(-len(self.lines) // cores()))))
        return result


class InBlock:
    """For a small block of k-space, as in training data. The coil maps ride on the first axis's matrix."""

    def __init__(self, space: Transform, kernels: list[Kernel], time: Expansion, sens: np.ndarray) -> None:
        steps = dict(zip(space.axes, space.steps, strict=True))
        self.waves = [_waves(steps.get(axis, np.zeros(1)), n) for axis, n in enumerate(space.shape)]
        self.kernels, self.time, self.sens = kernels, time, sens
        self.lines = np.arange(len(sens)).reshape(space.shape).T
        ny, nz = space.shape[1:]
        self.jobs = list(product(range(nz), shares(ny) if nz < 2 * cores() else [slice(ny)]))

    def _folded(self, lines: np.ndarray) -> np.ndarray:
        """(lines, kx and channels, x)."""
        sens = np.ascontiguousarray(self.sens[lines].mT)
        return (self.waves[0][:, None] * sens[:, None]).reshape(len(lines), -1, lines.shape[1])

    def __call__(self, coefficients: np.ndarray) -> np.ndarray:
        (x, y, z), result = self.waves, np.empty_like(coefficients)
        functions, step = self.time.size, LINE_VOXELS // x.shape[1]

        def down(job: tuple[int, slice]) -> np.ndarray:
            lines = self.lines[job]
            rows = np.empty((len(lines), len(x) * self.sens.shape[1], functions), np.complex64)
            images = self.time.expand(coefficients[lines.ravel()], lines.ravel()).reshape(*lines.shape, -1)
            for part in chunks(len(lines), step):
                np.matmul(self._folded(lines[part]), images[part], out=rows[part])
            return (y[:, job[1]] @ rows.reshape(len(lines), -1)).ravel()

        def up(job: tuple[int, slice]) -> None:
            lines = self.lines[job]
            rows = (y[:, job[1]].conj().T @ planes[job[0]]).reshape(len(lines), -1, functions)
            images = np.empty((*lines.shape, functions), np.complex64)
            for part in chunks(len(lines), step):
                np.matmul(self._folded(lines[part]).conj().mT, rows[part], out=images[part])
            result[lines.ravel()] = self.time.reduce(images.reshape(lines.size, -1), lines.ravel())

        values = z[:, [job[0] for job in self.jobs]] @ np.array(in_threads(down, self.jobs))
        values = values.reshape(-1, self.sens.shape[1], functions)
        weighed = np.zeros_like(values)
        order = np.arange(len(values)).reshape(len(z), len(y), len(x)).T.ravel()
        for kernel in self.kernels:
            weighed[order[kernel.rows]] = kernel.apply(values[order[kernel.rows]])
        planes = (z.conj().T @ weighed.reshape(len(z), -1)).reshape(z.shape[1], len(y), -1)
        in_threads(up, self.jobs)
        return result
