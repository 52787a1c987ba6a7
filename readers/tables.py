"""Tables in text, as programs, spreadsheets and people write them: numbers, named columns, `key: value`."""

import csv
import io
import re
from collections.abc import Callable, Sequence

import numpy as np

from readers.text import number
from recon_core.errors import InputError

Row = tuple[int, list[str]]  # the number of a line, and its cells
MAX_TITLE_ROWS = 30
SPREADSHEET_ERROR = re.compile(r"#(?:n/a\b|nv\b|div/0!|[^\W\d]{3,10}[!?]|#{3,}(?=[\t;,]))(?=[\s;,\"]|$)")


def cells(line: str) -> list[str]:
    """A comma separates values only where nothing else does; otherwise it is a decimal comma."""
    line = line.replace('"', " ") if '","' not in line else line.replace('","', ";").replace('"', "")
    line = re.sub(r",\s", " ", line.strip(" \t;,"))
    return re.split(r"[;\s]+", line.strip()) if re.search(r"[;\s]", line.strip()) else line.strip().split(",")


def number_rows(text: str) -> list[Row]:
    """The lines that hold more than a # comment, in lower case."""
    rows = []
    for index, line in enumerate(text.lower().splitlines(), 1):
        if cell := SPREADSHEET_ERROR.search(line):  # it would pass for a comment, and lose the row
            raise InputError(f"A cell holds the spreadsheet error {cell[0].upper()}. Correct it.")
        if (row := cells(line.partition("#")[0])) != [""]:
            rows.append((index, row))
    return rows


def _clean(text: str) -> str:
    """Also undoes ="007", by which spreadsheets keep zeros."""
    return re.sub(r'^="(.*)"$', r"\1", re.sub("[\u200b\ufeff]", "", text).strip())


def named_rows(text: str, required: Sequence[str], key: Callable[[str], str]) -> list[Row]:
    """A spreadsheet's header, which has the `required` names by their `key`, and the filled rows below it."""
    stated = re.match(r'(?i)\s*"?sep=(.)', text)
    for separator in (stated[1] if stated else "") + ",;\t|: ":
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [_clean(cell) for cell in row]) for row in reader]
        except (csv.Error, ValueError):
            continue
        rows = [(line, row) for line, row in rows if any(row)]
        for at, (_, row) in enumerate(rows[:MAX_TITLE_ROWS]):
            if set(required) <= set(map(key, row)):
                for line, cells in rows[at:]:
                    if any("\n" in cell and cell.count(separator) >= len(row) - 1 > 0 for cell in cells):
                        _require_closed(text, separator, line)
                return rows[at:]
    raise InputError(
        f"No row names the columns {' and '.join(required)}. Add them, and save the table as CSV."
    )


def _require_closed(text: str, separator: str, line: int) -> None:
    """An open quote would swallow the rows after it."""
    try:
        list(csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        raise InputError(f"A quote on or before line {line} is not closed. Close it.") from None


class Fields:
    """`key: value` lines, in any letter case. A refusal names a key after `owner`."""

    def __init__(self, text: str, owner: str = "") -> None:
        pairs = (line.partition(":") for line in text.split("\n"))
        values = ((key.strip().lower(), value.strip().strip('"').strip()) for key, _, value in pairs)
        self.values, self.owner = {key: value for key, value in values if value}, owner

    def text(self, key: str) -> str:
        return self.values.get(key.lower(), "")

    def number(self, key: str) -> float | None:
        return number(self.text(key), self.owner + key) if self.text(key) else None

    def numbers(self, *keys: str) -> np.ndarray | None:
        """None unless all are stated."""
        return np.array([self.number(key) for key in keys]) if all(map(self.text, keys)) else None
