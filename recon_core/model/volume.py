"""Masks and maps on their own grids, and their values at points of a scan."""

from dataclasses import dataclass, field

import numpy as np

from recon_core.errors import InputError
from recon_core.model.geometry import Grid, transform, voxel_positions
from recon_core.model.header import Exam


@dataclass(frozen=True)
class SourceImage:
    """The DICOM image that a slice was read from."""

    series_uid: str
    class_uid: str
    uid: str
    frame: int = 0  # from 1, in an object of several frames


@dataclass(frozen=True, eq=False)
class Volume:
    """An image (x, y, z) or (x, y, z, channel) with the affine from its indices to LPS."""

    data: np.ndarray
    affine: np.ndarray
    name: str = "volume"
    label_names: dict[int, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()  # the reader's warnings
    exam: Exam | None = None  # of a DICOM series
    automatic: tuple[int, ...] = ()  # the labels that mrsinode's own segmentation made
    sources: tuple[SourceImage, ...] = ()  # of a DICOM series: one for each slice

    def to_fov(self, grid: Grid) -> np.ndarray:
        """The affine from this volume's indices to the u of `grid`."""
        return np.linalg.solve(grid.fov_affine, self.affine)

    def indices(self, grid: Grid, u: np.ndarray) -> np.ndarray:
        """Fractional indices of the points `u` of `grid`: (points, 3)."""
        return transform(np.linalg.inv(self.to_fov(grid)), u)

    def contains(self, indices: np.ndarray) -> np.ndarray:
        inside = np.ones(len(indices), bool)
        for along, size in zip(indices.T, self.data.shape, strict=False):
            inside &= (along >= -0.5 - 1e-6) & (along < size - 0.5 + 1e-6)
        return inside

    def at(self, grid: Grid, u: np.ndarray, *, extend: bool = False) -> np.ndarray:
        """Linear interpolation at the points `u` of `grid`: (points,) or (points, channels).

        Outside the volume the value is zero, or that of the nearest edge with `extend`. Along an axis
        without encoding, a volume thinner than the slab stands for the whole slab.
        """
        indices = self.indices(grid, u)
        last = np.array(self.data.shape[:3]) - 1
        step = np.linalg.inv(self.to_fov(grid))[:3, :3]
        for axis in np.flatnonzero(np.array(grid.shape) == 1):
            along = int(np.argmax(np.abs(step[:, axis] * np.linalg.norm(self.affine[:3, :3], axis=0))))
            move = (np.clip(indices[:, along], 0, last[along]) - indices[:, along]) / step[along, axis]
            reach = 0.5 + 0.5 / abs(step[along, axis])
            indices += np.where(np.abs(u[:, axis] + move) <= reach, move, 0)[:, None] * step[:, axis]
        inside = self.contains(indices)
        if not inside.any():
            raise InputError(
                f"{self.name} does not overlap the field of view. Check that it is from this scan."
            )
        clipped = np.clip(indices, 0, last)
        low = np.minimum(clipped.astype(int), np.maximum(last - 1, 0))
        fraction = (clipped - low).astype(np.float32)
        values = np.zeros((len(u), *self.data.shape[3:]), np.result_type(self.data.dtype, np.float32))
        for corner in np.ndindex(*np.minimum(last + 1, 2)):
            weight = np.where(corner, fraction, 1 - fraction).prod(axis=1)
            values += (self.data[tuple((low + corner).T)].T * weight).T
        if not extend:
            values[~inside] = 0
        return values

    def on(self, grid: Grid, *, extend: bool = False) -> np.ndarray:
        """Values at the voxel centres of `grid`: (voxels,) or (voxels, channels)."""
        return self.at(grid, voxel_positions(grid.shape), extend=extend)


def as_labels(values: np.ndarray) -> np.ndarray:
    """Label values of any numeric type as integers. NaN is label 0."""
    if values.dtype.kind in "fc":
        values = np.nan_to_num(values, posinf=-1, neginf=-1)
        rounded = np.round(values.real)
        if np.abs(values - rounded).max() > 0.01:
            raise InputError(
                "The mask has values that are not whole numbers. "
                "Threshold it, or resample it by nearest neighbour."
            )
        values = rounded
    if values.min() < 0 or int(values.max()) > 2**31 - 1:
        raise InputError("The mask has negative or huge values. Labels must be whole numbers from 0.")
    return values.astype(np.uint8 if values.max() < 256 else np.int32, copy=False)
