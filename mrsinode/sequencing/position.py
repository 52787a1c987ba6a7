"""A plan's position and orientation, as an operator enters them."""

from dataclasses import replace

import numpy as np

from readers.siemens.protocol import main_plane, slice_axes
from recon_core.model.geometry import Grid

PLANES = ("Sagittal", "Coronal", "Transverse")
SIDES = (("R", "L"), ("A", "P"), ("F", "H"))


def enterable(grid: Grid) -> tuple[Grid, np.ndarray]:
    """The same box with a scanner's axes, and the sign that each axis took.

    A scanner's are right-handed, and its normal points mainly left, back or to the head. A mask's need not.
    """
    signs = np.array([1.0, 1.0, np.sign(grid.axes[2, main_plane(grid.axes[2])])])
    signs[0] = np.sign(np.linalg.det(grid.axes)) * signs[2]
    return replace(grid, axes=grid.axes * signs[:, None] + 0.0), signs


def rotation_deg(grid: Grid) -> float:
    """The in-plane rotation of a Siemens protocol."""
    unrotated, quarter = (slice_axes(grid.axes[2], angle)[1] for angle in (0, np.pi / 2))
    return round(float(np.degrees(np.arctan2(grid.axes[1] @ quarter, grid.axes[1] @ unrotated))), 2) + 0.0


def orientation(grid: Grid) -> str:
    """As a Siemens console writes it: the main plane, and its tilts towards the two others."""
    normal, main = grid.axes[2], main_plane(grid.axes[2])
    first, second = sorted({0, 1, 2} - {main}, key=lambda axis: -abs(normal[axis]))
    tilts = {first: np.arctan2(normal[first], normal[main]), second: np.arcsin(normal[second])}
    angles = {axis: round(-float(np.degrees(tilt)), 1) for axis, tilt in tilts.items()}
    return PLANES[main] + "".join(f" > {PLANES[axis]} {angle:g}°" for axis, angle in angles.items() if angle)


def centre(grid: Grid) -> str:
    return "  ".join(
        f"{sides[int(mm >= 0)]} {abs(mm):.1f}" for sides, mm in zip(SIDES, grid.centre_mm, strict=True)
    )
