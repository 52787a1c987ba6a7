"""A study as a table, saved by any spreadsheet."""

import difflib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mrsinode.batch.entries import COLUMNS, RESERVED, UNSAFE, Entry, anchored, folded, merged, parse_cell
from mrsinode.inputs import as_paths
from readers.tables.sheets import named_rows
from readers.text import read_text
from recon_core.errors import InputError
from recon_core.model.plausible import misread

KNOWN = ("id", "subject", "technique", *COLUMNS)
SPELLINGS = {"anonymise": "anonymize", "settings": "set"}
MAX_ID_BYTES = 200


def _key(name: str) -> str:
    key = re.sub(r"[\s_-]+", "_", name.strip().lower()).strip("_")
    return SPELLINGS.get(key, key)


def read_sheet(path: Path, defaults: Mapping[str, Any]) -> tuple[list[Entry], list[str]]:
    """The entries, and warnings. A bad cell spoils its row only; a bad id spoils the table."""
    (_, names), *rows = named_rows(read_text(path), ("id", "scan"), _key)
    keys = [_key(name) for name in names]
    warnings = misread("The text of the table", [*names, *(cell for _, row in rows for cell in row)])
    for name, key in zip(names, keys, strict=True):
        if key and key not in ("set", "mask") and keys.count(key) > 1:
            raise InputError(f"The column {name[:40]!r} appears twice. Remove one.")
        if key not in KNOWN and (near := difflib.get_close_matches(key, KNOWN, 1, 0.75)):
            warnings.append(f"The column {name!r} is kept as your own data. Did you mean {near[0]}?")
        elif re.fullmatch(r"[a-z]\w+\.[a-z]\w+", key):
            warnings.append(f"The column {name!r} is kept as your own data. Settings go in the column set.")
    entries, seen = [], dict[str, int]()
    for line, row in rows:
        if [_key(cell) for cell in row] == keys or (row[0].startswith("#") and not any(row[1:])):
            continue
        entry = _entry(names, row, line, path.absolute().parent, defaults)
        if not entry.id:
            raise InputError(f"Line {line} has no id. Give it one.")
        if UNSAFE.search(entry.id) or RESERVED.fullmatch(entry.id) or len(entry.id.encode()) > MAX_ID_BYTES:
            raise InputError(
                f"Line {line}: the id {entry.id[:40]!r} cannot name a folder of results. "
                "Use letters, digits, - and _."
            )
        if (first := seen.setdefault(folded(entry.id), line)) != line:
            raise InputError(f"Lines {first} and {line} have the same id, {entry.id!r}. Make them differ.")
        entries.append(entry)
    return entries, warnings


def _entry(names: list[str], row: list[str], line: int, base: Path, defaults: Mapping[str, Any]) -> Entry:
    cells = list(zip(names, row + [""] * len(names), strict=False))
    texts = {_key(name): text for name, text in cells}
    given: dict[str, Any] = {"settings": {}}
    problem = "" if texts["scan"] else "there is no scan. Name one."
    if any(row[len(names) :]):
        problem = "there are more cells than columns. Quote any cell that holds the separator."
    for name, text in cells:
        if text and _key(name) in COLUMNS:
            try:
                new = parse_cell(_key(name), text, base)
            except InputError as error:
                problem = problem or str(error)
                continue
            if "mask" in new and "mask" in given:
                new["mask"] = [*as_paths(given["mask"]), *as_paths(new["mask"])]
            given |= new | {"settings": given["settings"] | new.get("settings", {})}
    options = merged(defaults, anchored(given, base))
    own = {name: text for name, text in cells if name and _key(name) not in KNOWN}
    return Entry(
        texts["id"],
        options,
        texts.get("subject", ""),
        texts.get("technique", ""),
        {} if options["anonymize"] else own,
        problem and f"Line {line}: {problem}",
    )
