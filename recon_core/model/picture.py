"""A map to be shown and saved."""

from dataclasses import dataclass

import numpy as np

from recon_core.model.geometry import Grid


@dataclass(frozen=True, eq=False)
class Picture:
    """Real values (read, phase, slice) on a grid. `outline` is a label image of the same shape."""

    title: str
    values: np.ndarray
    grid: Grid
    unit: str = ""  # such as mM, Hz, ratio or a.u.; labels have none
    signed: bool = False  # colours are symmetric about zero
    outline: np.ndarray | None = None
    through: tuple[int, int, int] | None = None  # the voxel that sections pass through; else the largest
