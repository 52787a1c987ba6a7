"""A fit as rows, and as `results.csv`."""

import csv
import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from recon_core.model.fitted import UNCERTAINTY, FitOutcome
from recon_core.model.spectra import Spectra

Row = dict[str, Any]


def fit_rows(fit: FitOutcome, spectra: Spectra) -> Iterator[Row]:
    """A row for each frame, location and metabolite or ratio. Voxels and frames count from 0."""
    if parts := spectra.compartments:
        places = [
            ({"label": int(label)}, name) for label, name in zip(parts.labels, parts.names, strict=True)
        ]
    else:
        places = [(dict(zip("xyz", index, strict=True)), "") for index in np.ndindex(*spectra.grid.shape)]
    steps = spectra.frame_steps()
    for frame, index, row in np.ndindex(*fit.amplitude.shape):
        at, (place, name) = (frame, index, row), places[index]
        yield {
            **place,
            "metabolite": fit.names[row],
            "amplitude": float(fit.amplitude[at]),
            "crlb_percent": float(fit.crlb_percent[at]),
            "flag": str(fit.flags[at]),
            **{key: float(values[at]) for key, values in fit.columns.items() if key != UNCERTAINTY},
            "name": name,
            "frame": frame,
            **{f"frame_{key}": value for key, value in steps[frame].items()},
            **{key: values[index].item() for key, values in fit.of_locations.items()},
            UNCERTAINTY: float(fit.columns[UNCERTAINTY][at]) if UNCERTAINTY in fit.columns else math.nan,
            "note": fit.notes.get(fit.names[row], ""),
        }


def cell(value: Any) -> str:
    """Text that a spreadsheet would take for a formula gains an apostrophe."""
    if isinstance(value, str):
        text = re.sub(r"[\x00-\x1f\x7f]", " ", value)
        return re.sub(r"(^|;)(?=[\s\"]*[=+\-@])", r"\1'", text)
    if isinstance(value, float):
        return "NaN" if math.isnan(value) else f"{value:.7g}"
    return str(value)


def write_csv(path: Path, rows: Iterable[Row]) -> None:
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        for number, row in enumerate(rows):
            if not number:
                writer.writerow(map(cell, row))
            writer.writerow(map(cell, row.values()))
