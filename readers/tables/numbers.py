"""Columns of numbers. A column or cell that is not understood is refused or named, never passed over."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from readers.source import require_at_most
from readers.text import number
from recon_core.errors import InputError

MAX_COLUMNS, MAX_LINE_LENGTH, MAX_TITLE_LINES = 32, 2000, 30
LINES_PER_ROW = 4  # which leaves room for comments and empty lines
# In any language. It would pass for a comment, and lose its row.
SPREADSHEET_ERROR = re.compile(
    r"#(?:[¡¿]?[^\W\d]{1,12}(?:\.[^\W\d]{1,12}){0,3}(?:[/.]0)?[!?]|[^\W\d]/[^\W\d]|div/0|nv|nb|yok|hiányzik"
    r"|puuttuu|saknas|##+(?=[\t;,])|###+(?= +(?:####+ *$|[-+]?[\d.,]+ *$)))(?=[\s;,\"]|$)",
    re.I,
)
SPACED = re.compile(r";\s*+|,\s++|\s++(?:[;,]\s*+)?")
NUMERAL = re.compile(r"[-+−]?[.,]?\d[\d.,]*(?:e[-+−]?\d+)?")
UNIT = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]")
Line = tuple[int, str]
Splitter = Callable[[str], list[str]]


@dataclass(frozen=True)
class Columns:
    """`names` has one entry for each column, and is empty if the table names none.

    `unheeded` is a comment above the numbers that could be names, but was not taken for them.
    """

    names: list[str]
    rows: list[tuple[int, list[str]]]  # each with the number of its line
    comments: list[str]
    unheeded: str

    @property
    def width(self) -> int:
        return len(self.rows[0][1])

    def doubt(self, reading: str) -> list[str]:
        said = f"The comment {self.unheeded[:40]!r} was not taken to name the columns. They were read as"
        return [f"{said} {reading}."] * bool(self.unheeded)

    def values(self, column: int) -> np.ndarray:
        return np.array([number(row[column], f"Each value on line {line}") for line, row in self.rows])

    def matching(self, wanted: Mapping[str, str], ignored: str) -> tuple[dict[str, np.ndarray], list[str]]:
        """The columns whose names match the `wanted` patterns, and the other names but for the `ignored`."""
        found: dict[str, np.ndarray] = {}
        unknown = []
        for column, name in enumerate(self.names):
            if (key := _match(name, wanted)) in found:
                raise InputError(f"The column {key} appears twice. Remove one.")
            if key:
                found[key] = self.values(column)
            elif not name:  # the first, as pandas writes it, numbers the rows
                unknown += [f"number {column + 1}"] * (
                    column > 0 and any(row[column] for _, row in self.rows)
                )
            elif not re.fullmatch(ignored, _bare(name)):
                unknown.append(name[:40])
        return found, unknown


def cells(line: str) -> list[str]:
    """A comma separates values only beside a space or where nothing else does; else it is a decimal one."""
    if "," not in line and ";" not in line:
        return line.split() or [""]
    return SPACED.split(line) if SPACED.search(line) else line.split(",")


def read_columns(text: str, wanted: Mapping[str, str], max_rows: int) -> Columns:
    """`wanted` gives a pattern for each name, by which the header is told from titles and comments."""
    require_at_most(LINES_PER_ROW * max_rows, text.count("\n"), "lines", "Give a shorter table")
    lines, comments = _content(text.lower())
    require_at_most(max_rows + MAX_TITLE_LINES, len(lines), "rows", "Give a shorter table")
    header, lines = _header(lines, wanted)
    if not lines:
        raise InputError("The table has no rows of numbers. Check the file.")
    require_at_most(max_rows, len(lines), "rows", "Give a shorter table")
    unheeded = ""
    if not header:
        header, unheeded = _commented_names(comments, lines[0], wanted)
    if not header:
        _require_no_gaps(lines)
    lines = [(index, line.lstrip()) for index, line in lines]
    names, split = _shape(header, lines[0], wanted)
    width = len(split(lines[0][1]))
    require_at_most(MAX_COLUMNS, width, "columns", "Leave out those that are not needed")
    rows = []
    for index, line in lines:
        if len(row := split(line)) != width:
            raise InputError(f"Line {index} has {len(row)} values for {width} columns. Correct it.")
        rows.append((index, row))
    return Columns(names, rows, [comment for _, comment in comments], unheeded)


def _content(text: str) -> tuple[list[Line], list[Line]]:
    """The lines that hold cells, without quotes and empty margins, and the # or % comments."""
    lines, comments = [], []
    for index, line in enumerate(text.split("\n"), 1):
        data, mark, comment = line.partition("%" if line.startswith("%") else "#")
        if mark:
            if cell := SPREADSHEET_ERROR.match(mark + comment):
                raise InputError(f"A cell holds the spreadsheet error {cell[0].upper()}. Correct it.")
            comments.append((index, comment[:MAX_LINE_LENGTH].strip(' \t;,"')))
        require_at_most(MAX_LINE_LENGTH, len(data), f"characters in line {index}", "Give each row a line")
        if '"' in data:  # a comma within quotes is a decimal one
            require_at_most(2 * MAX_COLUMNS, data.count('"'), f"quotes in line {index}", "Correct it")
            data = re.sub(r'"([^"]*)"?', lambda quoted: quoted[1].strip().replace(",", "."), data)
        if (data := data.rstrip(" \t;,")).strip():
            lines.append((index, data if data[0] == "\t" else data.lstrip()))
    margin = min((len(line) - len(line.lstrip(";,")) for _, line in lines), default=0)
    return [(index, line[margin:].lstrip(" ")) for index, line in lines], comments


def _header(lines: list[Line], wanted: Mapping[str, str]) -> tuple[str, list[Line]]:
    """The line of names, if there is one among any titles, and the lines after it."""
    for at, (_, line) in enumerate(lines[:MAX_TITLE_LINES]):
        if all(map(NUMERAL.fullmatch, filter(None, cells(line.lstrip())))):
            above = lines[at - 1][1].lstrip() if at else ""
            if not above or any(map(NUMERAL.fullmatch, cells(lines[0][1].lstrip())[:1])):
                break
            is_title = not re.search(r"[;,\t]", above) and len(_names(above)) > len(cells(line.lstrip())) + 1
            return "" if is_title else above, lines[at:]
        if any(_match(word, wanted) for word in _names(line)):
            return line.lstrip(), lines[at + 1 :]
    if lines and not any(map(NUMERAL.fullmatch, cells(lines[0][1].lstrip()))):
        return lines[0][1].lstrip(), lines[1:]
    return "", lines


def _commented_names(comments: list[Line], first: Line, wanted: Mapping[str, str]) -> tuple[str, str]:
    """The comment above the numbers that names their columns; or else one that has a word for each."""
    width, unheeded = len(cells(first[1].lstrip())), ""
    above = [comment for index, comment in comments if index < first[0]]
    for comment in reversed(above[-MAX_TITLE_LINES:]):
        comment = re.sub(r"^\w+: +", "", comment)
        known = [_match(UNIT.sub("", word), wanted) for word in _names(comment)]
        count, one_each = sum(map(bool, known)), bool(comment) and len(known) == width
        moved = any(name not in (None, usual) for name, usual in zip(known, wanted, strict=False))
        if count > max(len(known) / 2, 1) or (one_each and (moved or count == width)):
            return comment, ""
        if one_each and re.fullmatch(r"(?:[^\W\d]\D*)", comment) and (count or comment == above[-1]):
            unheeded = comment
    return "", unheeded


def _require_no_gaps(lines: list[Line]) -> None:
    """Without names, nothing tells tabs that align from those around an empty cell."""
    margin = min(len(line) - len(line.lstrip("\t")) for _, line in lines)
    for index, line in lines:
        if "\t" in line and re.search(r"^\t|\t *\t", line[margin:]):
            raise InputError(f"Line {index} has an empty cell between tabs. Fill it, or name the columns.")


def _shape(header: str, first: Line, wanted: Mapping[str, str]) -> tuple[list[str], Splitter]:
    """The reading of the header with the most known names, and a way to split rows into a value for each."""
    if not header:
        return [], cells
    readings = [_words(header, separator) for separator in (r"[;,\t]+", r"[;,\s]+", r"[;\s]+", "[;,]")]
    splitters: list[Splitter] = [cells, re.compile(rf"{SPACED.pattern}|,").split, SPACED.split]
    for names in sorted(readings, key=lambda own: -sum(bool(_match(name, wanted)) for name in own)):
        for split in splitters:
            if len(names) == len(split(first[1])):
                return names, split
    raise InputError(f"Line {first[0]} does not have one value for each of {header[:60]!r}. Correct it.")


def _names(line: str) -> list[str]:
    return _words(line.strip(), r"[;,\s]+")


def _words(header: str, separator: str) -> list[str]:
    """A unit in brackets stays with its name."""
    header = UNIT.sub(lambda unit: "(" + re.sub(r"[;,\s]", "", unit[1]) + ")", header)
    return [word.strip() for word in re.split(separator, header)]


def _bare(name: str) -> str:
    return re.sub(r"[\s_.,-]", "", name)


def _match(name: str, wanted: Mapping[str, str]) -> str | None:
    return next((key for key, pattern in wanted.items() if re.fullmatch(pattern, _bare(name))), None)
