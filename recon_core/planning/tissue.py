"""The signal of uniform targets as the mask draws them, rather than as the reconstruction models them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from recon_core.compartments.masks import drawn_slice, labels_of
from recon_core.compartments.slim import point_edges, slim_sources
from recon_core.model.geometry import Grid
from recon_core.model.volume import Volume
from recon_core.planning.lattices import Axes, Encodes, Transform, chebyshev_nodes, require_lattice, spread

MAX_POINTS = 200_000  # of the mask; more are merged into coarser cells


@dataclass(frozen=True, eq=False)
class Tissue:
    """Each target at unit density, filling the mask's voxels: F(k) = ∫ exp(−2πi k·u) du, in scan voxels."""

    nodes: Axes  # span the targets only, which keeps them few
    images: np.ndarray  # (targets, x, y, z): weights that stand for the centres of the mask's voxels
    edges: np.ndarray  # (3, 3): the columns span the box about each centre

    @classmethod
    def of(cls, mask: Volume, grid: Grid, targets: Sequence[int], bounds: np.ndarray, steps: int) -> "Tissue":
        """For the labels `targets`, at |k| ≤ bounds, with at most `steps` values of k along an axis."""
        labels, drawn = labels_of(mask), drawn_slice(mask, grid)
        sources = slim_sources(drawn, grid, labels, MAX_POINTS)
        inside = labels[sources.member] == np.array(targets)[:, None]
        used = inside.any(axis=0)
        u = sources.u[used]
        low, high = (u.min(axis=0), u.max(axis=0)) if len(u) else np.zeros((2, 3))
        centre, width = (low + high) / 2, np.maximum(high - low, 1e-6)
        nodes = [chebyshev_nodes(reach) for reach in bounds * width]
        require_lattice(nodes, len(targets), steps)
        images = [spread((u - centre) / width, own[used] * sources.volume[used], nodes) for own in inside]
        placed = [centre[a] + width[a] * nodes[a] for a in range(3)]
        return cls(placed, np.array(images, complex), point_edges(drawn, grid))

    def signal(self, encodes: Encodes) -> np.ndarray:
        """(4, targets, encodes): F, then its derivatives by kx, ky and kz."""
        centres = Transform(encodes, self.nodes).forward(self.images)
        cycles = (encodes.k @ self.edges).T
        sincs = np.sinc(cycles)
        slopes = (np.cos(np.pi * cycles) - sincs) / np.where(cycles == 0, 1, cycles)
        signal = centres * sincs.prod(axis=0)
        signal[1:] += centres[0] * (self.edges @ (slopes * sincs[[1, 2, 0]] * sincs[[2, 0, 1]]))[:, None]
        return signal
