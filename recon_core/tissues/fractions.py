"""Tissue fractions weighted by each location's response, and the water that they imply."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from recon_core.compartments.masks import drawn_slice
from recon_core.model.geometry import Grid, lattice, transform, voxel_centres
from recon_core.model.volume import Volume
from recon_core.tissues.labels import NUMBERS
from recon_core.tissues.response import Response

MAX_CELLS = 300_000  # of one slab, which are then scanned
MAX_SAMPLES = 2_000_000  # of the tissues in all slabs, which are averaged into the cells
CELLS_PER_VOXEL = 8  # along each encoded axis
FEWEST_ACROSS = 24  # samples along an axis without encoding


@dataclass(frozen=True, eq=False)
class Fractions:
    """Arrays are (locations, ...). A side lobe can take a fraction a little under 0 or over 1.

    `volume` is complex, as encodes that are not symmetric about k = 0 give each tissue its own phase.
    """

    volume: np.ndarray  # (locations, 3) of grey, white and CSF, which add up to 1; NaN without any
    labelled: np.ndarray  # the response to those three, over that to all that is excited
    filled: np.ndarray  # and over the best location's response to a filled FOV


def fractions(tissues: Volume, response: Response, excited: Grid | None) -> Fractions:
    """`tissues` has our labels, or the three probabilities on its fourth axis."""
    received = response.of(partial(densities, tissues, excited, MAX_SAMPLES // len(response.grids)))
    each, (everything, uniform) = received[:, :3], np.abs(received[:, 3:].T)
    total = each.sum(axis=1)
    with np.errstate(all="ignore"):
        volume = np.where(total[:, None] != 0, each / total[:, None], np.nan)
        return Fractions(volume.astype(complex), np.abs(total) / everything, np.abs(total) / uniform.max())


def _division(to_tissues: np.ndarray, shape: np.ndarray, budget: int) -> tuple[np.ndarray, np.ndarray]:
    """The cells along each axis, and the samples in each: two for a voxel of the tissues, if affordable."""
    encoded = shape > 1
    factor = int(np.clip((MAX_CELLS / shape.prod()) ** (1 / max(encoded.sum(), 1)), 1, CELLS_PER_VOXEL))
    cells = np.where(encoded, shape * factor, 1)
    wanted = np.ceil(2 * np.linalg.norm(to_tissues[:3, :3], axis=0) / cells - 1e-3)
    parts = np.clip(wanted, np.where(encoded, 1, FEWEST_ACROSS), 512)
    while np.prod(parts * cells) > budget and (parts > 1).any():
        parts[np.argmax(parts / wanted.clip(1) * (parts > 1))] *= 0.9
        parts = np.maximum(np.floor(parts), 1)
    return cells, parts.astype(int)


def densities(tissues: Volume, excited: Grid | None, budget: int, grid: Grid) -> np.ndarray:
    """(x, y, z, 5) on a finer division of `grid`: excited grey, white and CSF, all that is excited, and 1.

    Along an axis without encoding, tissues thinner than the slab stand for the whole slab.
    """
    tissues = drawn_slice(tissues, grid) if tissues.data.ndim == 3 else tissues
    to_tissues, size = np.linalg.inv(tissues.to_fov(grid)), np.array(tissues.data.shape[:3])
    cells, parts = _division(to_tissues, np.array(grid.shape), budget)
    thinness = (np.abs(to_tissues[:3, :3]) / size[:, None]).max(axis=0)  # the FOV over the tissues' depth
    thin = [a for a in range(3) if cells[a] == 1 and thinness[a] > 1]
    parts[thin] = np.maximum(parts[thin], np.minimum(np.ceil(2 * thinness[thin]), 512))
    axes, across = [voxel_centres(n) for n in parts * cells], tuple(2 * a + 1 for a in thin)
    blocks = (1, parts[0], cells[1], parts[1], cells[2], parts[2], -1)
    result = np.ones((*cells, 5), np.float32)
    for x in range(cells[0]):  # one plane of cells at a time, to bound the memory
        u = lattice([axes[0][x * parts[0] : (x + 1) * parts[0]], *axes[1:]])
        lit = np.ones(len(u), bool)
        if excited is not None:
            lit = (np.abs(transform(np.linalg.solve(excited.fov_affine, grid.fov_affine), u)) <= 0.5).all(1)
        index = transform(to_tissues, u)
        seen = tissues.contains(index) & lit
        found = tissues.data[tuple(np.clip(np.floor(index[seen] + 0.5001).astype(int), 0, size - 1).T)]
        values = np.zeros((len(u), 5), np.float32)
        values[seen, :3] = found if found.ndim == 2 else found[:, None] == list(NUMBERS)
        values[:, 3], values[:, 4] = lit, seen
        means = values.reshape(blocks).mean(axis=across, keepdims=True) if thin else values.reshape(blocks)
        means[..., :3] *= means[..., 3:4] / np.maximum(means[..., 4:], 1e-9)
        result[x, ..., :4] = means[..., :4].mean(axis=(1, 3, 5))[0]
    return result


def water_per_tissue_water(volume: np.ndarray, density: np.ndarray, left: np.ndarray) -> np.ndarray:
    """Σ f d R / (f_grey d_grey + f_white d_white): the water's signal over that of the relaxed tissue water.

    `density` and `left`, the share R that relaxation leaves, are of grey, white and CSF.
    """
    with np.errstate(all="ignore"):
        return np.abs(volume @ (density * left)) / np.abs(volume[:, :2] @ density[:2])
