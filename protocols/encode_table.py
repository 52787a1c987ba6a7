"""A planned set of phase encodes, as `encodes.json` and as a text table for the sequence."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from recon_core import DISCLAIMER, VERSION
from recon_core.model.geometry import Grid, Shape
from recon_core.model.header import GAMMA_MHZ_PER_T

FORMAT = "mrsinode-encodes"
FORMAT_VERSION = 2  # 1 had the same k, but its text gave gradient areas of the wrong sign


@dataclass(frozen=True, eq=False)
class EncodeTable:
    """Rows of k in cycles per FOV, in the order of acquisition. What is None is not known."""

    k: np.ndarray  # (encodes, 3)
    repeats: np.ndarray  # (encodes,)
    matrix: Shape | None = None
    steps: tuple[np.ndarray, ...] | None = None  # each axis's k, when the rows are all their combinations
    grid: Grid | None = None
    nucleus: str | None = None
    format_version: int = FORMAT_VERSION  # of the file that it was read from
    notes: tuple[str, ...] = ()  # the reader's warnings

    def document(self) -> dict[str, Any]:
        content: dict[str, Any] = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "version": VERSION,
            "k": self.k.tolist(),
            "repeats": self.repeats.astype(int).tolist(),
            "matrix": self.matrix and list(self.matrix),
            "steps": None if self.steps is None else [np.asarray(steps).tolist() for steps in self.steps],
            "nucleus": self.nucleus,
        }
        if grid := self.grid:
            content |= {
                "fov_mm": grid.fov_mm.tolist(),
                "centre_lps_mm": grid.centre_mm.tolist(),
                "axes_lps": grid.axes.tolist(),
            }
        return content

    def text(self) -> str:
        """Comment lines, column names and a row for each encode, with spaces between the values."""
        lines = [
            f"# Phase encodes from mrsinode {VERSION}. {DISCLAIMER}",
            "# x, y, z are read, phase, slice. "
            "A source at offset r from the FOV centre gains exp(-2 pi i k.r).",
            f"# format_version {FORMAT_VERSION}",
        ]
        columns = {"k{}": self.k}
        if self.matrix:
            lines.append("# matrix {} {} {}".format(*self.matrix))
        if self.nucleus:
            lines.append(f"# nucleus {self.nucleus}")
        if self.grid:
            lines.append("# fov_mm {:.6g} {:.6g} {:.6g}".format(*self.grid.fov_mm))
            lines.append("# centre_lps_mm {:.6g} {:.6g} {:.6g}".format(*self.grid.centre_mm))
            columns["k{}_1/m"] = self.k / self.grid.fov_mm * 1e3
            if self.nucleus:
                columns["area_{}_mT.ms/m"] = -columns["k{}_1/m"] / GAMMA_MHZ_PER_T[self.nucleus]
                lines += _gradient_notes(self.grid)
        lines.append("# kx, ky and kz are in cycles per FOV.")
        titles = "".join(f"{name.format(axis):>15}" for name in columns for axis in "xyz")
        lines.append(" row repeats" + titles)
        table = np.hstack(list(columns.values()))
        for row, (repeats, values) in enumerate(zip(self.repeats, table, strict=True)):
            lines.append(f"{row:4d}{int(repeats):8d}" + "".join(f"{value + 0.0:15.6f}" for value in values))
        return "\n".join(lines) + "\n"


def _gradient_notes(grid: Grid) -> list[str]:
    """Which gradient to play. On a scanner a higher field is a positive frequency, hence the minus sign."""
    directions = (
        "# Direction of {} in the patient (left, posterior, head): {:.6f} {:.6f} {:.6f}".format(name, *axis)
        for name, axis in zip("xyz", grid.axes + 0.0, strict=True)
    )
    read = "-area_x" if np.linalg.det(grid.axes) > 0 else "area_x"
    return [
        "# Play area = -k / (gamma / 2 pi) along each direction, after the last refocusing pulse.",
        "# A gradient is positive when the field rises along its direction.",
        *directions,
        f"# If y and z are a Siemens protocol's phase and slice gradients, its read gradient takes {read}.",
    ]
