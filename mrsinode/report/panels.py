"""Sections of a page, as numbers and plain text. `plots` and `pictures` draw them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from markupsafe import Markup

from recon_core.model.picture import Picture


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
    peaks: dict[str, float] = field(default_factory=dict)  # names to write over the first curve, at these x


@dataclass(frozen=True, eq=False)
class Drawing:
    """A figure that is drawn already. Its maker escapes any text in it."""

    figure: Markup


@dataclass(frozen=True, eq=False)
class Panel:
    """One section of the report."""

    title: str
    text: str = ""
    parts: Sequence[Table | Plot | Picture | Drawing] = field(default_factory=tuple)
