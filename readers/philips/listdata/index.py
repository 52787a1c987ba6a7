"""The .list text: general information, and one row for each vector of the .data file."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from readers.text import number, read_text
from recon_core.errors import InputError
from recon_core.limits import MAX_READOUT_BYTES

MAX_INDEX_BYTES = 256 << 20
KEYS = ("mix", "dyn", "card", "echo", "loca", "extr1", "extr2", "aver", "kx", "ky", "kz")
INFO = re.compile(r"\.\s+(\d{1,5})\s+\d+\s+\d+\s([^:]*):(.*)")


@dataclass(frozen=True)
class Index:
    info: dict[str, str]  # of the first mix, names in lower case
    kinds: np.ndarray
    columns: dict[str, np.ndarray]

    def numbers(self, name: str, *default: float) -> list[float]:
        values = [number(word, f"The list's {name}") for word in self.info.get(name, "").split()]
        if values and (len(values) != len(default) or max(map(abs, values)) > 1e6):
            raise InputError(f"The list's {name} is damaged. Export the scan again.")
        return values or list(default)


def read_index(path: Path) -> Index:
    info: dict[str, str] = {}
    names: list[str] = []
    kinds, rows = [], []
    text = read_text(path, MAX_INDEX_BYTES).lower()
    for line in map(str.strip, text.split("\n")):
        if line.startswith("#"):
            if (words := line[1:].split())[:1] == ["typ"] and "offset" in words:
                names = words[1:]
        elif line.startswith("."):
            if (match := INFO.match(line)) and int(match[1]) == 0:
                info.setdefault(match[2].strip(), match[3])
        elif line:
            kinds.append(line[:3])
            rows.append(line[3:])
    if not rows or not names or "end of data vector index" not in text:
        raise InputError(f"{path.name} has no whole index of data vectors. Copy it again.")
    if not {*KEYS, "chan", "size"} <= set(names):
        raise InputError(
            f"{path.name} has the columns of an imaging export, not kx, ky and kz. "
            "Export the raw data of a spectroscopy scan."
        )
    return Index(info, np.array(kinds), _columns(names, rows, path))


def _columns(names: list[str], rows: list[str], path: Path) -> dict[str, np.ndarray]:
    try:
        if not all(rows):
            raise ValueError
        table = np.loadtxt(rows, np.int64, comments=None, ndmin=2)
        columns = dict(zip(names, table.T, strict=True))
    except (ValueError, OverflowError):
        raise InputError(
            f"{path.name} has a row that is not {len(names)} whole numbers. Copy it again."
        ) from None
    order = np.argsort(columns["offset"], kind="stable")
    size, offset = columns["size"][order], columns["offset"][order]
    if (
        (size < 0) | (size % 8 > 0) | (size > MAX_READOUT_BYTES) | (offset < 0) | (offset > 1 << 60)
    ).any() or (offset[:-1] + size[:-1] > offset[1:]).any():
        raise InputError(f"{path.name} has impossible or overlapping sizes and offsets. Export it again.")
    return columns
