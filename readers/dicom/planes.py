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
    if any(value is None for value in (position, orientation, spacing, thickness)):
        raise InputError("The position, orientation or voxel size is missing. Export the original series.")
    along = np.array(orientation, float).reshape(2, 3)
    normal = np.cross(*along)
    normal *= np.sign(normal[2 - np.argmax(np.abs(normal[::-1]))])
    step = np.array(spacing, float).reshape(2)[::-1]
    centre = np.array(position, float).reshape(3) + (step * (np.array(size) - (not corner)) / 2) @ along
    fov_mm = np.array([*(step * size), float(thickness)])
    return Grid((size[0], size[1], 1), fov_mm, centre, np.vstack([along, normal]))


def frame_plane(dataset: Dataset, frame: int) -> Grid:
    return plane(
        (int(dataset.Columns), int(dataset.Rows)),
        attribute(dataset, frame, "PlanePosition", "ImagePositionPatient"),
        attribute(dataset, frame, "PlaneOrientation", "ImageOrientationPatient"),
        attribute(dataset, frame, "PixelMeasures", "PixelSpacing"),
        attribute(dataset, frame, "PixelMeasures", "SliceThickness")
        or attribute(dataset, frame, "PixelMeasures", "SpacingBetweenSlices"),
    )


def shifted(grid: Grid, distance_mm: float) -> Grid:
    return replace(grid, centre_mm=grid.centre_mm + distance_mm * grid.axes[2])


def stack(planes: Sequence[Grid]) -> tuple[Grid, np.ndarray]:
    """The grid, and indices (slices, repeats) into `planes`. Repeats of a position keep their order."""
    heights = np.array([p.centre_mm for p in planes]) @ planes[0].axes[2]
    order = np.argsort(heights)
    groups = np.split(order, np.flatnonzero(np.diff(heights[order]) > 0.02) + 1)
    first, count = planes[order[0]], len(groups)
    spacing = float(np.ptp(heights)) / max(count - 1, 1)
    for z, group in enumerate(groups):
        expected = shifted(first, z * spacing)
        if len(group) != len(groups[0]) or not all(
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
    return first, np.sort(groups, axis=1)
