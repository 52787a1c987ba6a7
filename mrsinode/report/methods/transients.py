"""The section on a single voxel's transients: their drift, and those that were dropped."""

from collections.abc import Sequence

import numpy as np

from gadgets.preparing.transients import Series, Treated
from mrsinode.report.panels import Panel, Plot, Table

TEXT = (
    "Offsets and phases are as found, about their mean. The score is in robust standard "
    "deviations. Transients count from 0 within their frame."
)


def _plot(title: str, unit: str, found: Sequence[tuple[Series, np.ndarray]]) -> Plot:
    numbers = np.concatenate([np.arange(len(own.kept)) for own, _ in found])
    kept = np.concatenate([own.kept for own, _ in found])
    values = np.concatenate([values for _, values in found])
    curves = {name: (numbers[own], values[own]) for name, own in (("Kept", kept), ("Dropped", ~kept))}
    return Plot(title, {name: own for name, own in curves.items() if len(own[0])}, "Transient", unit, True)


def panels(found: Treated) -> list[Panel]:
    series = found.series
    plots = {
        ("Frequency offset", "Hz"): [(own, own.drift.hz) for own in series if own.drift],
        ("Phase", "Degrees"): [(own, np.degrees(own.drift.radians)) for own in series if own.drift],
        ("Outlier score", "SD"): [(own, own.scores) for own in series if own.scores is not None],
    }
    rows = [
        (
            own.name or "first",
            f"{own.kept.sum()} of {len(own.kept)}",
            ", ".join(map(str, np.flatnonzero(~own.kept))) or "none",
        )
        for own in series
    ]
    drawn = [_plot(*names, values) for names, values in plots.items() if values]
    return [Panel("Transients", TEXT, [*drawn, Table(("Frame", "Averaged", "Dropped"), rows)])]
