"""How well a mask's outline agrees with the object in a coarse image."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from recon_core.compartments.masks import coverage, drawn_slice, labels_of
from recon_core.fourier.sketch import BRIGHT_PERCENTILE, Sketch
from recon_core.model.geometry import Grid, stack_slices, transform, voxel_positions
from recon_core.model.volume import Volume

AIR = 0.1  # of the bright level
LABELLED = 0.5  # of a voxel of the mask, once it is as blurred as the image
# Above the first share of the bright level is object; below the second of the blurred mask is unlabelled.
# Without water, a thin ring of lipid may set that level, and its blur reaches further.
EDGES_OF_WATER, EDGES_OF_SIGNAL = (0.25, 0.2), (0.3, 0.1)
TOUCHED = 0.02  # of a voxel's volume


@dataclass(frozen=True)
class Agreement:
    labels_in_air: float  # the share of the labelled voxels that lie outside the object
    object_unlabelled: float  # the share of the object's voxels that lie outside the mask's outline


def agreement(
    mask: Volume, grids: Sequence[Grid], sketches: Sequence[Sketch], box: Grid | None, water: bool
) -> Agreement:
    """For the slabs of a scan. Only what lies in the excited `box`, and in slices that the mask has, counts.

    What the object encloses is no air, since a ring of scalp may far outshine the brain.
    """
    drawn, labels, parts = drawn_slice(mask, stack_slices(grids)), labels_of(mask), []
    for slab, own in zip(grids, sketches, strict=True):
        grid = slab.with_shape(own.image.shape)
        filled = coverage(drawn, grid, labels)
        labelled = 1 - filled.fractions[:, 0].reshape(grid.shape)
        known = _excited(grid, box) & (filled.covered.reshape(grid.shape) > 0.5).any(axis=(0, 1))
        outline = np.where(_enclosed(labelled > TOUCHED, shrunk=True) | ~known, 1, labelled)
        parts.append([own.image, own.blurred(labelled * known), own.blurred(outline)])
    image, labelled, outline = np.concatenate(parts, axis=3)
    level, inside = np.percentile(image, BRIGHT_PERCENTILE), labelled > LABELLED
    least, unlabelled = EDGES_OF_WATER if water else EDGES_OF_SIGNAL
    bright = image > least * level
    if inside.any() and not water:  # where its ring is broken, lipid must not turn the brain into air
        level = min(level, np.percentile(image[inside], 75))
    return Agreement(
        float(np.mean(~_enclosed(image > AIR * level)[inside])) if inside.any() else 0.0,
        float(np.mean(outline[bright] < unlabelled)) if bright.any() else 0.0,
    )


def _excited(grid: Grid, box: Grid | None) -> np.ndarray:
    if box is None:
        return np.ones(grid.shape, bool)
    u = transform(np.linalg.solve(box.fov_affine, grid.fov_affine), voxel_positions(grid.shape))
    return (np.abs(u) <= 0.5 + 1e-6).all(axis=1).reshape(grid.shape)


def _enclosed(region: np.ndarray, shrunk: bool = False) -> np.ndarray:
    """The region with its holes in any plane filled; `shrunk` leaves out its edge."""
    from scipy.ndimage import binary_erosion, binary_fill_holes

    filled = region.copy()
    for axis in range(3):
        planes = np.moveaxis(filled, axis, 0)
        if min(planes.shape[1:]) > 1:
            planes[:] = [binary_fill_holes(plane) for plane in planes]
    return binary_erosion(filled, border_value=1) if shrunk else filled
