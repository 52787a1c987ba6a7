"""Sums of exp(−2πi k·u) over sources, as sums over a lattice, which can be taken one axis at a time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from recon_core.limits import require_memory
from recon_core.model.geometry import lattice

Axes = Sequence[np.ndarray]
BLOCK_VALUES = 1_000_000  # points times nodes of a plane that are spread at once: 8 MB


def chebyshev_nodes(reach: float) -> np.ndarray:
    """Enough u to interpolate exp(2πi k u) over the FOV, to about 1e-5, for |k| up to `reach`."""
    count = int(np.ceil(np.pi * reach + 4 * (np.pi * reach) ** (1 / 3))) + 1
    return 0.5 * np.cos(np.pi * (np.arange(count) + 0.5) / count)


def spread(u: np.ndarray, values: np.ndarray, nodes: Axes) -> np.ndarray:
    """Weights on Chebyshev nodes with which a smooth f sums to Σ values·f(u), for points u (points, 3)."""
    total = np.zeros((len(nodes[0]), len(nodes[1]) * len(nodes[2])))
    vander = np.polynomial.chebyshev.chebvander
    inverses = [np.linalg.inv(vander(2 * own, len(own) - 1)) for own in nodes]
    used = np.flatnonzero(values)
    for part in np.array_split(used, len(used) * total.shape[1] // BLOCK_VALUES + 1):
        x, y, z = (vander(2 * u[part, a], len(nodes[a]) - 1) @ inverses[a] for a in range(3))
        total += (x.T * values[part]) @ (y[:, :, None] * z[:, None]).reshape(len(part), total.shape[1])
    return total.reshape([len(own) for own in nodes])


@dataclass(frozen=True, eq=False)
class Encodes:
    """Every combination of the steps along each axis, or else the rows that the three columns form."""

    axes: Axes
    separable: bool

    @property
    def k(self) -> np.ndarray:
        """(encodes, 3). Separable rows run with read fastest, then phase, then slice."""
        return lattice(self.axes[::-1])[:, ::-1] if self.separable else np.stack(self.axes, axis=1)

    @property
    def vector(self) -> np.ndarray:
        return np.concatenate(self.axes)

    def moved(self, vector: np.ndarray) -> "Encodes":
        x, y = len(self.axes[0]), len(self.axes[0]) + len(self.axes[1])
        return Encodes((vector[:x], vector[x:y], vector[y:]), self.separable)

    def gathered(self, by_row: np.ndarray) -> np.ndarray:
        """A gradient by k, (3, encodes), as the gradient by `vector`."""
        if not self.separable:
            return by_row.ravel()
        x, y, z = by_row.reshape(3, *(len(own) for own in self.axes[::-1]))
        return np.concatenate([x.sum(axis=(0, 1)), y.sum(axis=(0, 2)), z.sum(axis=(1, 2))])


class Transform:
    """E[n, p] = exp(−2πi k_n·u_p) between encodes and a lattice."""

    def __init__(self, encodes: Encodes, nodes: Axes) -> None:
        self.separable = encodes.separable
        self.factors = []  # for each axis (2, steps, nodes): the phasor, and its derivative by k
        for k, u in zip(encodes.axes, nodes, strict=True):
            phasor = np.exp(-2j * np.pi * k[:, None] * u)
            self.factors.append(np.array([phasor, -2j * np.pi * u * phasor]))

    def forward(self, images: np.ndarray) -> np.ndarray:
        """(images, x, y, z) to (4, images, encodes): E·image, then its derivatives by kx, ky and kz."""
        x, y, z = self.factors
        count, nx, ny, nz = images.shape
        part = images.reshape(-1, nz) @ z.reshape(-1, nz).T
        if self.separable:
            part = y.reshape(-1, ny) @ part.reshape(count * nx, ny, -1)
            part = x.reshape(-1, nx) @ part.reshape(count, nx, -1)
            part = part.reshape(count, 2, x.shape[1], 2, y.shape[1], 2, z.shape[1])
            part = part.transpose(1, 3, 5, 0, 6, 4, 2)
            return part[[0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]].reshape(4, count, -1)
        part = part.reshape(count, nx, ny, 2, -1)
        plain, by_y, by_z = (
            np.einsum("cxyn,ny->cxn", part[:, :, :, b], y[a]) for a, b in ((0, 0), (1, 0), (0, 1))
        )
        pairs = (plain, x[0]), (plain, x[1]), (by_y, x[0]), (by_z, x[0])
        return np.array([np.einsum("cxn,nx->cn", *pair) for pair in pairs])

    def response(self, rows: np.ndarray) -> np.ndarray:
        """rows·E: (rows, encodes) to (rows, x, y, z)."""
        x, y, z = (own[0] for own in self.factors)
        if self.separable:
            part = rows.reshape(-1, len(z), len(y), len(x)).transpose(0, 3, 2, 1)
            part = x.T @ (y.T @ (part @ z)).reshape(len(rows), len(x), -1)
        else:
            part = (x.T * rows[:, None]) @ (y[:, :, None] * z[:, None]).reshape(len(x), -1)
        return part.reshape(len(rows), x.shape[1], y.shape[1], z.shape[1])


def require_lattice(nodes: Axes, images: int, steps: int) -> None:
    x, y, z = (len(own) for own in nodes)
    require_memory(
        64.0 * images * x * y * max(z, steps), "The plan", "Use fewer encodes, labels or a lower --max-k"
    )
