"""Encode tables: `encodes.json`, the text table, or plain rows of kx, ky and kz."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from protocols.encode_table import FORMAT_VERSION, EncodeTable
from readers.scans import blaming
from readers.tables import cells, number_rows
from readers.text import json_fields, number, read_text
from recon_core.errors import InputError
from recon_core.limits import MAX_MATRIX
from recon_core.model.geometry import Grid, as_shape
from recon_core.model.header import normalise_nucleus

MAX_ROWS, MAX_REPEATS = 65536, 1_000_000
DIRECTION = re.compile(r"\W*direction\W+of\W+[xyz]\W[^:]*:(.*)")
STATED = ("format_version", "matrix", "nucleus", "fov_mm", "centre_lps_mm")


def read_encode_table(path: Path) -> EncodeTable:
    with blaming(path):
        text = read_text(path).strip()
        try:
            return _table(json_fields(text) if text.startswith("{") else _from_text(text))
        except InputError:
            raise
        except (ValueError, TypeError, IndexError, OverflowError, RecursionError) as error:
            raise InputError(
                f"This is not an encode table ({str(error)[:80]}). Give the encodes.json of the plan."
            ) from None


def _from_text(text: str) -> dict[str, Any]:
    content: dict[str, Any] = {}
    text = text.lower()
    for comment in (line.partition("#")[2] for line in text.splitlines()):
        if (words := cells(comment))[0] in STATED and len(words) > 1:
            content[words[0]] = words[1] if words[0] in ("format_version", "nucleus") else words[1:]
        if direction := DIRECTION.match(comment):
            content.setdefault("axes_lps", []).append(cells(direction[1]))
    rows = [row for _, row in number_rows(text)]
    if not rows:
        raise ValueError("it has no rows")
    if "kx" not in rows[0]:
        return content | {"k": rows}
    names = rows.pop(0)
    if short := next((row for row in rows if len(row) != len(names)), None):
        raise ValueError(f"a row has {len(short)} values for {len(names)} columns")
    content["k"] = [
        [row[names.index(name)] if name in names else 0 for name in ("kx", "ky", "kz")] for row in rows
    ]
    if "repeats" in names:
        content["repeats"] = [row[names.index("repeats")] for row in rows]
    return content


def _numbers(value: Any, what: str) -> np.ndarray:
    cells = np.array(value, object)
    return np.array([number(str(cell), what) for cell in cells.ravel()]).reshape(cells.shape)


def _table(content: dict[str, Any]) -> EncodeTable:
    version = int(number(str(content.get("format_version", FORMAT_VERSION)), "format_version"))
    if version > FORMAT_VERSION:
        raise InputError("The table is from a newer mrsinode. Upgrade to read it.")
    if not 0 < len(content.get("k") or ()) <= MAX_ROWS:
        raise InputError(f"The table must have the key k, with 1 to {MAX_ROWS} rows of kx, ky and kz.")
    given = _numbers(content["k"], "Each k")
    given = given.reshape(len(given), -1)
    if not 1 <= given.shape[1] <= 3:
        raise InputError(
            f"The rows have {given.shape[1]} values. Give kx, ky and kz, or name the columns so."
        )
    k = np.pad(given, ((0, 0), (0, 3 - given.shape[1])))
    repeats = _numbers(content.get("repeats") or [1] * len(k), "Each repeat count")
    if repeats.shape != (len(k),) or repeats.min() < 1 or repeats.max() > MAX_REPEATS or (repeats % 1).any():
        raise InputError("repeats must be a whole number from 1 for each row of k.")
    matrix = as_shape(_numbers(content["matrix"], "matrix")) if content.get("matrix") else None
    if matrix and not 1 <= min(matrix) <= max(matrix) <= MAX_MATRIX:
        raise InputError(f"The matrix {matrix} is outside 1 to {MAX_MATRIX} a side. Plan again.")
    grid = None
    if content.get("fov_mm"):
        grid = Grid(
            matrix or (1, 1, 1),
            _numbers(content["fov_mm"], "fov_mm").reshape(3),
            _numbers(content.get("centre_lps_mm", [0, 0, 0]), "centre_lps_mm").reshape(3),
            _numbers(content.get("axes_lps", np.eye(3)), "axes_lps").reshape(3, 3),
        )
    nucleus = normalise_nucleus(str(content["nucleus"])) if content.get("nucleus") else None
    return EncodeTable(k, repeats.astype(int), matrix, None, grid, nucleus, version)
