"""Encode tables: `encodes.json`, the text table, or plain rows of kx, ky and kz."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from protocols.encode_table import FORMAT_VERSION, EncodeTable
from readers.scans import blaming
from readers.source import require_at_most
from readers.tables.numbers import cells, read_columns
from readers.text import json_fields, number, read_text
from recon_core.errors import InputError
from recon_core.limits import MAX_MATRIX
from recon_core.model.geometry import Grid, as_shape
from recon_core.model.header import normalise_nucleus

MAX_ROWS, MAX_REPEATS = 65536, 1_000_000
MAX_JSON_VALUES = 10 * MAX_ROWS  # with its brackets, a row of k and its repeats take five
DIRECTION = re.compile(r"\W*direction\W+of\W+[xyz]\W[^:]*:(.*)")
AXES = ("kx", "ky", "kz")
COLUMNS = {name: rf"{name}(\((1|cycles?|cyc)?(/|per)fov\)|\(cycles\))?" for name in AXES} | {
    "repeats": "repeats?"
}
DERIVED = r"row|index|n|k[xyz]1/m|area[xyz]mtms/m"  # the columns of encodes.txt that follow from the others
KEYS = ("format", "version", "k", "repeats", "steps", "axes_lps", "planning")
STATED = ("format_version", "matrix", "nucleus", "fov_mm", "centre_lps_mm")


def read_encode_table(path: Path) -> EncodeTable:
    with blaming(path):
        text = read_text(path)
        try:
            return _table(_from_json(text) if text.lstrip().startswith("{") else _from_text(text))
        except InputError:
            raise
        except (ValueError, TypeError, IndexError, OverflowError, RecursionError) as error:
            raise InputError(
                f"This is not an encode table ({str(error)[:80]}). Give the encodes.json of the plan."
            ) from None


def _from_json(text: str) -> dict[str, Any]:
    require_at_most(MAX_JSON_VALUES, text.count(",") + text.count("["), "values", "Give a shorter table")
    content = json_fields(text)
    unknown = [key for key in content if key not in (*KEYS, *STATED)]
    return content | {"notes": [f"The encode table's key {key[:40]!r} was not used." for key in unknown[:8]]}


def _from_text(text: str) -> dict[str, Any]:
    table = read_columns(text, COLUMNS, MAX_ROWS)
    content: dict[str, Any] = {}
    for comment in table.comments:
        if (words := cells(re.sub(r"(?<=\d) ?[x×] ?(?=\d)", " ", comment)))[0] in STATED and len(words) > 1:
            content[words[0]] = words[1] if words[0] in ("format_version", "nucleus") else words[1:]
        if direction := DIRECTION.match(comment):
            content.setdefault("axes_lps", []).append(cells(direction[1].strip()))
    if not table.names:
        _require_axes(table.width)
        content["notes"] = table.doubt(", ".join(AXES[: table.width]))
        return content | {"k": np.column_stack([table.values(column) for column in range(table.width)])}
    found, unknown = table.matching(COLUMNS, DERIVED)
    if unknown and not set(AXES) <= set(found):
        raise InputError(
            f"The column {unknown[0]!r} is not understood. Name the columns kx, ky, kz and repeats."
        )
    if not set(AXES) & set(found):
        raise InputError("No column is kx, ky or kz, in cycles per field of view. Name them so.")
    content["k"] = np.column_stack([found.get(name, np.zeros(len(table.rows))) for name in AXES])
    content["notes"] = [f"The encode table's column {name!r} was not used." for name in unknown]
    return content | {"repeats": found.get("repeats")}


def _require_axes(count: int) -> None:
    if not 1 <= count <= 3:
        raise InputError(f"The rows have {count} values. Give kx, ky and kz, or name the columns so.")


def _numbers(value: Any, what: str) -> np.ndarray:
    if isinstance(value, np.ndarray):
        return value
    cells = np.array(value, object)
    require_at_most(3 * MAX_ROWS, cells.size, "values", "Give a shorter table")
    return np.array([number(str(cell), what) for cell in cells.ravel()]).reshape(cells.shape)


def _table(content: dict[str, Any]) -> EncodeTable:
    version = int(number(str(content.get("format_version", FORMAT_VERSION)), "format_version"))
    if version > FORMAT_VERSION:
        raise InputError("The table is from a newer mrsinode. Upgrade to read it.")
    if content.get("k") is None or not 0 < len(content["k"]) <= MAX_ROWS:
        raise InputError(f"The table must have the key k, with 1 to {MAX_ROWS} rows of kx, ky and kz.")
    given = _numbers(content["k"], "Each k")
    given = given.reshape(len(given), -1)
    _require_axes(given.shape[1])
    k = np.pad(given, ((0, 0), (0, 3 - given.shape[1])))
    repeats = np.ones(len(k))
    if (stated := content.get("repeats")) is not None and np.size(stated):
        repeats = _numbers(stated, "Each repeat count")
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
    return EncodeTable(
        k, repeats.astype(int), matrix, None, grid, nucleus, version, tuple(content.get("notes", ()))
    )
