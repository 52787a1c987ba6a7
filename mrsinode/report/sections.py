"""Planes of a grid, turned as a radiologist views them."""

from dataclasses import dataclass

import numpy as np

from recon_core.errors import InputError
from recon_core.model.geometry import Grid, lattice, voxel_centres
from recon_core.model.volume import Volume

# The LPS directions of the screen's right and bottom in sagittal, coronal and transverse views.
SCREENS = np.array([[[0, 1, 0], [0, 0, -1]], [[1, 0, 0], [0, 0, -1]], [[1, 0, 0], [0, 1, 0]]])


def letters(direction: np.ndarray) -> str:
    """Anatomical letters for an LPS unit vector, the largest component first."""
    order = np.argsort(-np.abs(direction), kind="stable")
    return "".join(("LPS" if direction[i] > 0 else "RAI")[i] for i in order if abs(direction[i]) > 0.25)


@dataclass(frozen=True, eq=False)
class View:
    """The grid axes that run through, down and across the screen, and the sign of the last two."""

    grid: Grid
    normal: int
    down: int
    across: int
    signs: tuple[int, int]

    @classmethod
    def along(cls, grid: Grid, normal: int) -> "View":
        right, bottom = SCREENS[np.argmax(np.abs(grid.axes[normal]))] @ grid.axes.T
        a, b = (axis for axis in range(3) if axis != normal)
        across, down = (a, b) if abs(right[a] * bottom[b]) >= abs(right[b] * bottom[a]) else (b, a)
        signs = (-1 if bottom[down] < 0 else 1, -1 if right[across] < 0 else 1)
        return cls(grid, normal, down, across, signs)

    @property
    def size_mm(self) -> tuple[float, float]:
        """Width and height."""
        return float(self.grid.fov_mm[self.across]), float(self.grid.fov_mm[self.down])

    @property
    def edges(self) -> tuple[str, str, str, str]:
        """The letters at the left, right, top and bottom."""
        bottom, right = self.grid.axes[[self.down, self.across]] * np.array(self.signs)[:, None]
        return letters(-right), letters(right), letters(-bottom), letters(bottom)

    def stack(self, values: np.ndarray) -> np.ndarray:
        """Values on the grid as (planes, rows, columns)."""
        turned = values.reshape(self.grid.shape).transpose(self.normal, self.down, self.across)
        return turned[:, :: self.signs[0], :: self.signs[1]]

    def sample(self, volume: Volume, plane: int, pixels: int) -> np.ndarray | None:
        """A volume's magnitude in one plane, `pixels` along the longer side; None where it lies elsewhere."""
        columns, rows = (max(1, round(pixels * mm / max(self.size_mm))) for mm in self.size_mm)
        u = np.full((rows * columns, 3), voxel_centres(self.grid.shape[self.normal])[plane])
        u[:, [self.down, self.across]] = lattice([voxel_centres(rows), voxel_centres(columns)]) * self.signs
        try:
            values = volume.at(self.grid, u)
        except InputError:
            return None
        return np.nan_to_num(np.abs(values.reshape(rows, columns, -1)[..., 0]), posinf=0)


def views(grid: Grid) -> list[View]:
    """Three views of a 3D grid, or the one that shows all of any other. The first has the fewest planes."""
    normals = sorted((2, 1, 0), key=lambda axis: grid.shape[axis])
    return [View.along(grid, normal) for normal in normals[: 3 if min(grid.shape) > 1 else 1]]
