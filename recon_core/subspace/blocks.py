"""The normal operator as dense blocks, for sampling that couples only few voxels, as RAPID-SI's does."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from recon_core.parallel import in_threads, serial_blas
from recon_core.subspace.space import Transform
from recon_core.subspace.time import Expansion

MOST_BYTES = 2**28
MOST_MULTIPLICATIONS = 3e10  # To build the blocks: a few seconds.


@dataclass(frozen=True)
class Blocks:
    """`matrices` (lines, n·rank, n·rank) act on the coefficients of `voxels` (lines, n)."""

    voxels: np.ndarray
    matrices: np.ndarray

    def apply(self, columns: np.ndarray) -> np.ndarray:
        """On (voxels, rank, columns)."""
        result = np.empty_like(columns)
        with serial_blas():
            product = self.matrices @ columns[self.voxels].reshape(*self.matrices.shape[:2], -1)
        result[self.voxels.ravel()] = product.reshape(columns.shape)
        return result


def dense_blocks(
    labels: np.ndarray,
    axes: tuple[int, ...],
    factors: Sequence[np.ndarray],
    time: Expansion,
    sens: np.ndarray,
) -> Blocks | None:
    """The blocks, or None if they would cost too much.

    `labels` gives each point of the lattice its index in `factors`, or −1, and varies only along `axes`.
    A factor is (functions, samples), with the root of the weights in it.
    """
    terms, functions = time.field.shape[1], time.mixing.shape[1]
    rank, sizes = len(time.mixing) // terms, tuple(labels.shape[axis] for axis in axes)
    n = int(np.prod(sizes))
    cost = labels.size * rank * functions * len(factors) * (functions + n * rank)
    if 8 * labels.size * n * rank**2 > MOST_BYTES or cost > MOST_MULTIPLICATIONS:
        return None
    order = [axis for axis in range(3) if axis not in axes] + list(axes)
    voxels = np.arange(labels.size).reshape(labels.shape).transpose(order).reshape(-1, n)
    fourier = Transform(sizes, tuple(range(len(sizes)))).forward(np.eye(n, dtype=np.complex64))
    sampled = [fourier[labels.ravel()[voxels[0]] == number] for number in range(len(factors))]
    spreads = [rows.conj().T @ rows * len(voxels) for rows in sampled]
    grams = [factor.conj() @ factor.T for factor in factors]
    matrices = np.zeros((len(voxels), n, rank, n, rank), np.complex64)

    def build(part: slice) -> None:
        at, block = voxels[part], matrices[part]
        own = (time.field[at.ravel()] @ time.mixing.reshape(terms, -1)).reshape(len(at), n * rank, functions)
        back = own.conj().reshape(-1, functions)
        for spread, gram in zip(spreads, grams, strict=True):
            pairs = (back @ gram).reshape(own.shape) @ own.mT
            block += pairs.reshape(block.shape) * spread[:, None, :, None]
        block *= (sens[at].conj() @ sens[at].mT)[:, :, None, :, None]

    step = max(2048 // (n * rank), 1)
    in_threads(build, [slice(start, start + step) for start in range(0, len(voxels), step)])
    return Blocks(voxels, matrices.reshape(len(voxels), n * rank, n * rank))
