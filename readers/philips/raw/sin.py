"""The .sin file: scan parameters, as lines of `i j k: name : values`.

With a companion SPAR, they give the header, k and geometry of a .raw set.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from readers.philips.spar import Spar
from readers.source import NO_NUCLEUS
from readers.text import number, read_text
from recon_core.errors import InputError
from recon_core.model.geometry import as_shape
from recon_core.model.header import Header
from recon_core.model.loops import echo_loop
from recon_core.model.readout import placement

LINE = re.compile(r"\s*(\d{1,9})\s+(\d{1,9})\s+(\d{1,9})\s*:\s*(\w+)\s*:(.*)")
ENCODES = ("e1", "e2", "e3")


class Sin:
    """Values by name and k (channel, stack or location). Long arrays continue in the order of i."""

    def __init__(self, path: Path) -> None:
        self.name = path.name
        self.entries: dict[str, dict[int, dict[tuple[int, int], str]]] = {}
        for line in read_text(path).split("\n"):
            if match := LINE.match(line):
                i, j, k, name, values = match.groups()
                self.entries.setdefault(name.lower(), {}).setdefault(int(k), {})[int(j), int(i)] = values
        if not self.entries:
            raise InputError(f"{path.name} has no lines of the form `i j k: name : values`. Export it again.")

    def __contains__(self, name: str) -> bool:
        return name in self.entries

    def rows(self, name: str) -> list[np.ndarray]:
        """The numbers for each k in ascending order."""
        what = f"{name} in {self.name}"
        return [
            np.array([number(word, what) for _, text in sorted(lines.items()) for word in text.split()])
            for _, lines in sorted(self.entries.get(name, {}).items())
        ]

    def numbers(self, name: str) -> np.ndarray:
        """The numbers for the lowest k; empty when absent."""
        return next(iter(self.rows(name)), np.zeros(0))

    def first(self, *names: str) -> float:
        """The first number of the first name that has one, else zero."""
        return next((float(value) for name in names for value in self.numbers(name)), 0.0)


def _three(values: np.ndarray, fill: float) -> np.ndarray:
    return np.concatenate([values, [fill] * 3])[:3]


def _oversampling(sin: Sin) -> np.ndarray:
    factors = _three(sin.numbers("oversample_factors")[1:], 1)
    return np.where(factors > 0, factors, 1)


def steps(sin: Sin, labels: np.ndarray) -> np.ndarray:
    """The k of each label in cycles per FOV: (labels, 3)."""
    indices = np.stack([labels[name] for name in ENCODES], axis=1)
    lowest = sin.numbers("min_encoding_numbers")[1:]
    if indices[labels["control"] == 0, len(lowest) :].any():
        raise InputError(f"{sin.name} lacks min_encoding_numbers, so k is unknown. Export it again.")
    return ((indices + _three(lowest, 0)) / _oversampling(sin)).astype(np.float32)


def placements(sin: Sin) -> dict[int, tuple[float, ...]]:
    """The centre and axes in LPS of each location that states them."""
    centres = sin.rows("loc_ap_rl_fh_offcentres")
    rows, columns = (sin.rows(f"loc_ap_rl_fh_{name}_image_oris") for name in ("row", "col"))
    if len(rows) == len(columns) == 1:  # one orientation for the whole stack
        rows, columns = rows * len(centres), columns * len(centres)
    result = {}
    for index, vectors in enumerate(zip(centres, rows, columns, strict=False)):
        if all(len(vector) == 3 and np.abs(vector).max() < 1e6 for vector in vectors):
            centre, read, phase = np.array(vectors)[:, [1, 0, 2]]
            result[index] = placement(centre, np.array([read, phase, np.cross(read, phase)]))
    return result


def header_of(sin: Sin, spar: Spar, signal: np.ndarray) -> tuple[Header, dict[int, tuple[float, ...]]]:
    """The header and each location's placement.

    The SPAR places a single voxel, and a grid that the .sin does not.
    """
    spectroscopy = "spectro_echo_times" in sin or "spectro_rep_times" in sin
    resolutions = sin.numbers("recon_resolutions")
    if spectroscopy:
        if signal["mix"].max() > 1:
            raise InputError("The scan has more than two mixes, whose meaning is unknown. Export .SDAT.")
        low, high = (_three(sin.numbers(f"{end}_encoding_numbers")[1:], 0) for end in ("min", "max"))
        seen = np.array([int(signal[name].max()) + 1 for name in ENCODES])
        matrix = np.ceil(np.maximum(high - low + 1, seen) / _oversampling(sin) - 1e-3)
        if len(resolutions) > 3 or sin.first("recon_resolutions") == sin.first("output_resolutions") > 128:
            resolutions = resolutions[1:]  # the first is the spectral axis
        resolutions = np.where(matrix > 1, _three(resolutions, 0), 1)
    else:
        matrix = resolutions = _three(resolutions, 1)
    x, y, z = (_three(sin.numbers("voxel_sizes"), 0) * resolutions).clip(0).tolist()
    places, slices = placements(sin), int(signal["location"].max()) + 1
    notes = [] if spar.nucleus else [NO_NUCLEUS]
    if spectroscopy and spar.grid and slices == 1 and spar.is_csi == (matrix.max() > 1):
        if not (spar.is_csi and places and x * y * z):
            x, y, z = spar.grid.fov_mm.tolist()
            places = {0: placement(spar.grid.centre_mm, spar.grid.axes)}
            notes += [note for note in spar.header.notes if note not in notes]
    elif spectroscopy and matrix.max() == 1:
        notes.append(
            "The voxel's size and place are the .sin's, which is not confirmed. Add the scan's SPAR."
        )
    header = replace(
        spar.header,
        matrix=as_shape(matrix.clip(1, 0xFFFF)),
        fov_mm=(x, y, z),
        slices=slices,
        echo_time_ms=sin.first("spectro_echo_times", "echo_times") or None,
        repetition_time_ms=sin.first("spectro_rep_times", "repetition_times") or None,
        notes=tuple(notes),
    )
    times_ms = sin.numbers("spectro_echo_times").tolist()
    if 1 < int(signal["echo"].max()) + 1 <= len(times_ms):
        header = header.looping(contrast=echo_loop(times_ms))
    return header.having(format_version=1, scan_kind=None if spectroscopy else "imaging"), places


def with_oversampling(header: Header, sin: Sin, samples: int) -> Header:
    """Declare the oversampling, where the raw samples are a whole multiple of the final spectral points."""
    points = int(sin.first("output_resolutions"))
    if points < 2 or samples <= points or samples % points:
        return header
    return header.having(spectral_points=points, oversampling=samples // points)
