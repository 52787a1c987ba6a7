"""What a gadget adds to the report. Panels hold numbers and plain text; the report draws them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from recon_core.model.geometry import Grid


@dataclass(frozen=True, eq=False)
class Table:
    columns: Sequence[str]
    rows: Sequence[Sequence[str | int | float]]


@dataclass(frozen=True, eq=False)
class Plot:
    """Named curves (x, y) on one pair of axes. An `x_label` that ends in `ppm` runs from right to left."""

    title: str
    curves: dict[str, tuple[np.ndarray, np.ndarray]]
    x_label: str = ""
    y_label: str = ""
    markers: bool = False  # points, not lines
    log_y: bool = False


@dataclass(frozen=True, eq=False)
class Picture:
    """Real values (read, phase, slice) on a grid. `outline` is a label image of the same shape."""

    title: str
    values: np.ndarray
    grid: Grid
    unit: str = ""
    signed: bool = False  # colours are symmetric about zero
    outline: np.ndarray | None = None
    through: tuple[int, int, int] | None = None  # the voxel that sections pass through; else the largest


@dataclass(frozen=True, eq=False)
class Panel:
    """One section of the report."""

    title: str
    text: str = ""
    parts: Sequence[Table | Plot | Picture] = field(default_factory=tuple)
