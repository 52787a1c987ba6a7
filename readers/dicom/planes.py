"""Slices as DICOM places them, and their stacking."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pydicom import Dataset

from readers.dicom.files import attribute
from recon_core.errors import InputError
from recon_core.model.geometry import Grid

TOLERANCE_MM = 0.1
SAME_SLICE_MM = 0.02  # planes no further apart are repeats of one slice


class Unplaced(InputError):
    """The geometry is not stated. An image is of no use without it, but a spectrum is."""


def plane(
    size: Sequence[int],
    position: Any,
    orientation: Any,
    spacing: Any,
    thickness: Any,
    *,
    corner: bool = False,
) -> Grid:
    """One slice of (columns, rows). `position` is the first voxel's centre, or its in-plane corner.

    `spacing` is between rows, then between columns. The normal ascends along its main patient axis.
    """
    values = (position, orientation, spacing, thickness)
    if any(value is None for value in values) or not (np.min(spacing) > 0 and float(thickness) > 0):
        raise Unplaced("The position, orientation or voxel size is missing. Export the original series.")
    along = np.array(orientation, float).reshape(2, 3)
    normal = np.cross(*along)
    normal *= np.sign(normal[2 - np.argmax(np.abs(normal[::-1]))])
    step = np.array(spacing, float).reshape(2)[::-1]
    centre = np.array(position, float).reshape(3) + (step * (np.array(size) - (not corner)) / 2) @ along
    fov_mm = np.array([*(step * size), float(thickness)])
    return Grid((size[0], size[1], 1), fov_mm, centre, np.vstack([along, normal]))


def frame_plane(dataset: Dataset, frame: int, spacing: Any = None, thickness: Any = None) -> Grid:
    """`spacing` and `thickness` stand in where the pixel measures leave them out."""
    return plane(
        (int(dataset.get("Columns") or 1), int(dataset.get("Rows") or 1)),
        attribute(dataset, frame, "PlanePosition", "ImagePositionPatient"),
        attribute(dataset, frame, "PlaneOrientation", "ImageOrientationPatient"),
        attribute(dataset, frame, "PixelMeasures", "PixelSpacing") or spacing,
        attribute(dataset, frame, "PixelMeasures", "SliceThickness")
        or attribute(dataset, frame, "PixelMeasures", "SpacingBetweenSlices")
        or thickness,
    )


def slab_sizes(dataset: Dataset) -> list[float]:
    """The excited volume's size along read, phase and slice, if it has three slabs."""
    sizes = [slab.get("SlabThickness") for slab in dataset.get("VolumeLocalizationSequence") or ()][::-1]
    return [float(size) for size in sizes] if len(sizes) == 3 and all(sizes) else []


def slab_box(dataset: Dataset) -> Grid | None:
    """The box where three perpendicular slabs meet."""
    try:
        slabs = list(dataset.VolumeLocalizationSequence)[::-1]
        axes = np.array([slab.SlabOrientation for slab in slabs], float).reshape(3, 3)
        centre = np.linalg.solve(axes, (axes * [slab.MidSlabPosition for slab in slabs]).sum(1))
        return Grid((1, 1, 1), np.reshape(slab_sizes(dataset), 3), centre, axes)
    except (AttributeError, ValueError, TypeError):
        return None


def placeholder_planes(shape: Sequence[int]) -> list[Grid]:
    """For data (frames, rows, columns, ...) without a geometry: a stack of grids, or one voxel's repeats."""
    first = Grid((shape[2], shape[1], 1), np.ones(3))
    return [shifted(first, z * (first.size > 1)) for z in range(shape[0])]


def shifted(grid: Grid, distance_mm: float) -> Grid:
    return replace(grid, centre_mm=grid.centre_mm + distance_mm * grid.axes[2])


def stack(planes: Sequence[Grid], *, equal_repeats: bool = True) -> tuple[Grid, list[np.ndarray]]:
    """The grid, and for each of its slices the indices of its repeats in `planes`, in their order."""
    heights = np.array([p.centre_mm for p in planes]) @ planes[0].axes[2]
    order = np.argsort(heights)
    groups = np.split(order, np.flatnonzero(np.diff(heights[order]) > SAME_SLICE_MM) + 1)
    first, count = planes[order[0]], len(groups)
    spacing = float(np.ptp(heights)) / max(count - 1, 1)
    for z, group in enumerate(groups):
        expected = shifted(first, z * spacing)
        if (equal_repeats and len(group) != len(groups[0])) or not all(
            planes[i].shape == first.shape and planes[i].same_box(expected, TOLERANCE_MM) for i in group
        ):
            raise InputError(
                "The slices are not one parallel, evenly spaced stack; some may be missing. "
                "Give a whole stack, or one slice in a folder of its own."
            )
    if count > 1:
        first = replace(
            shifted(first, spacing * (count - 1) / 2),
            shape=(first.shape[0], first.shape[1], count),
            fov_mm=np.array([*first.fov_mm[:2], spacing * count]),
        )
    return first, [np.sort(group) for group in groups]
