"""Where things are. Patient coordinates are LPS millimetres.

`u` is the offset from the centre of the field of view (FOV), as a fraction of the FOV along
read, phase and slice. Voxel j of N has its centre at u = (j − (N − 1)/2)/N.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from recon_core.errors import InputError

Shape = tuple[int, int, int]
AXIS_NAMES = ("read", "phase", "slice")
LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])  # its own inverse


def as_shape(sizes: Sequence[int] | np.ndarray) -> Shape:
    """Pad up to three sizes with ones."""
    x, y, z = (*(int(n) for n in sizes), 1, 1, 1)[:3]
    return x, y, z


def voxel_centres(n: int) -> np.ndarray:
    """The u of each of n voxels along one axis."""
    return (np.arange(n) - (n - 1) / 2) / n


def lattice(axes: Sequence[np.ndarray]) -> np.ndarray:
    """Every combination of the given coordinates, last axis fastest: (points, len(axes))."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def voxel_positions(shape: Sequence[int]) -> np.ndarray:
    """The u of every voxel of a grid in C order: (voxels, 3)."""
    return lattice([voxel_centres(n) for n in shape])


def transform(affine: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Apply a 4 × 4 affine to points (..., 3)."""
    moved = points @ affine[:3, :3].T
    for axis in range(3):  # several times faster than broadcasting along so short an axis
        moved[..., axis] += affine[axis, 3]
    return moved


@dataclass(frozen=True, eq=False)
class Grid:
    """A box in the patient, divided into voxels.

    `axes` has the unit read, phase and slice directions as rows. A stack of separately excited slices
    sets `thickness_mm`; its slice FOV is then the slice spacing times the number of slices.
    """

    shape: Shape
    fov_mm: np.ndarray
    centre_mm: np.ndarray = field(default_factory=lambda: np.zeros(3))
    axes: np.ndarray = field(default_factory=lambda: np.eye(3))
    thickness_mm: float | None = None

    def __post_init__(self) -> None:
        for name in ("fov_mm", "centre_mm", "axes"):
            object.__setattr__(self, name, np.asarray(getattr(self, name), float))
        if not (np.isfinite(self.fov_mm).all() and (self.fov_mm > 0).all()):
            raise InputError(
                f"The field of view {self.fov_mm.tolist()} mm is not positive. Check the header."
            )
        if not (np.isfinite(self.centre_mm).all() and np.isfinite(self.axes).all()):
            raise InputError("The position or orientation is not a number. Check the header.")
        if not np.allclose(self.axes @ self.axes.T, np.eye(3), atol=5e-3):
            raise InputError("The read, phase and slice directions are not orthonormal. Check the header.")

    @classmethod
    def from_affine(cls, shape: Sequence[int], affine: np.ndarray) -> "Grid":
        """The grid whose voxel indices `affine` maps to LPS."""
        sizes = np.array(as_shape(shape))
        spacing = np.linalg.norm(affine[:3, :3], axis=0)
        if not (np.isfinite(spacing).all() and spacing.min() > 0):
            raise InputError("The voxel size is zero or not a number. Check the header.")
        centre = transform(affine, (sizes - 1) / 2)
        return cls(as_shape(sizes), spacing * sizes, centre, (affine[:3, :3] / spacing).T)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def spacing_mm(self) -> np.ndarray:
        return self.fov_mm / self.shape

    @property
    def fov_affine(self) -> np.ndarray:
        """Maps u to LPS."""
        affine = np.eye(4)
        affine[:3, :3] = self.axes.T * self.fov_mm
        affine[:3, 3] = self.centre_mm
        return affine

    @property
    def affine(self) -> np.ndarray:
        """Maps voxel indices to LPS."""
        to_u = np.diag([*(1 / np.array(self.shape)), 1.0])
        to_u[:3, 3] = [voxel_centres(n)[0] for n in self.shape]
        return self.fov_affine @ to_u

    def with_shape(self, shape: Sequence[int] | np.ndarray) -> "Grid":
        """The same box, divided differently."""
        return replace(self, shape=as_shape(shape))

    def box(self, first: np.ndarray, last: np.ndarray) -> "Grid":
        """One voxel that spans the voxels `first` to `last`, inclusive."""
        centre = transform(self.affine, (first + last) / 2)
        size = self.spacing_mm * (last - first + 1)
        if self.thickness_mm is not None:
            size[2] += self.thickness_mm - self.spacing_mm[2]
        return Grid((1, 1, 1), size, centre, self.axes)

    def same_box(self, other: "Grid", tolerance_mm: float = 0.5) -> bool:
        """Whether both cover one FOV with the same axes, whatever their matrices."""
        return bool(np.abs(self.fov_affine - other.fov_affine).max() <= tolerance_mm)


def stack_slices(slices: Sequence[Grid]) -> Grid:
    """One grid for parallel, evenly spaced slices that are given in order."""
    first, last = slices[0], slices[-1]
    if len(slices) == 1:
        return first
    spacing = float((last.centre_mm - first.centre_mm) @ first.axes[2]) / (len(slices) - 1)
    regular = spacing > 1e-3 and first.shape[2] == 1
    for i, grid in enumerate(slices):
        regular &= grid.same_box(replace(first, centre_mm=first.centre_mm + i * spacing * first.axes[2]), 0.1)
    if not regular:
        raise InputError(
            "The slices are not one parallel, evenly spaced stack. "
            "Reconstruct one at a time with --set select.slice=N."
        )
    return Grid(
        (first.shape[0], first.shape[1], len(slices)),
        np.array([*first.fov_mm[:2], spacing * len(slices)]),
        (first.centre_mm + last.centre_mm) / 2,
        first.axes,
        float(first.fov_mm[2]),
    )
