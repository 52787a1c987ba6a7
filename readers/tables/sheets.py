"""A spreadsheet's text cells under named columns."""

import csv
import io
import re
from collections.abc import Callable, Sequence

from recon_core.errors import InputError

Row = tuple[int, list[str]]  # the number of a line, and its cells
MAX_TITLE_ROWS = 30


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
