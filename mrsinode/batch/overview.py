"""The tables and the index page of a study."""

import csv
import json
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from functools import partial
from importlib.resources import files
from itertools import chain
from pathlib import Path
from typing import Any

from jinja2 import Environment

from mrsinode.batch.entries import Entry, folded
from mrsinode.batch.job import Outcome
from mrsinode.batch.repeatability import repeatability
from mrsinode.report.words import METHODS, words
from mrsinode.results.staging import SUMMARY, staged_file
from mrsinode.results.tables import Row, write_csv
from recon_core import DISCLAIMER, VERSION

PLACE = ("label", "x", "y", "z")
TEXT = ("metabolite", "flag", "name")
HEADINGS = {
    "x": "Voxel along read",
    "y": "Voxel along phase",
    "z": "Voxel along slice",
    "scans": "Scans used",
    "pairs": "Pairs of scans",
    "excluded": "Scans excluded",
    "cor": "Coefficient of repeatability (CoR)",
    "cov": "Coefficient of variation (CoV), as a fraction",
    "sd": "SD",
}
SHOWN_ROWS = 300
# Files that differ from scan to scan, so that a technique says only whether there is one.
OF_ONE_SCAN = ("sens", "b0", "t2star", "profile", "encodes", "tissues", "macromolecules")


def _fit_rows(folder: Path) -> Iterator[Row]:
    if "results.csv" in json.loads((folder / SUMMARY).read_bytes())["outputs"]:
        with (folder / "results.csv").open(encoding="utf-8", newline="") as file:
            for row in csv.DictReader(file):
                yield {key: text if key in TEXT else _number(text) for key, text in row.items()}


def _number(text: str) -> Any:
    """A negative number is no formula, and must not be marked as one."""
    return Decimal(text) if re.fullmatch(r"-\d+(\.\d+)?([eE][+-]?\d{1,3})?", text) else text


def _write(path: Path, rows: Iterable[Row], empty: Sequence[str]) -> None:
    with staged_file(path, True) as stage:
        write_csv(stage, rows)
        if not stage.stat().st_size:
            stage.write_text(",".join(empty) + "\n", "utf-8")


def _with_own(row: Row, entry: Entry, columns: Sequence[str]) -> Row:
    own = {f"study_{name}" if name in row else name: _number(entry.own.get(name, "")) for name in columns}
    return row | own


def _technique(entry: Entry) -> str:
    """Unless the table names it: the options that make numbers incomparable."""
    options = entry.options
    words = [str(options.get("method") or ("slam-star" if options.get("mask") else "csi")).lower()]
    words += [f"central={options['central']}".lower()] if "central" in options else []
    for key in ("fit", "config"):
        if key in options:
            words.append(key if options["anonymize"] else Path(options[key]).stem.lower())
    if "config" in options and "method" not in options:
        del words[0]
    if "basis" in options:
        words.append("basis" if options["anonymize"] else f"basis={Path(options['basis']).stem.lower()}")
    words += [key for key in OF_ONE_SCAN if key in options]
    words += ["no-ecc"] if options.get("ecc") is False else []
    words += [f"{key}={Path(str(value)).name}" for key, value in sorted(options["settings"].items())]
    return entry.technique or " ".join(words)


def _repeats(folder: Path, entries: Sequence[Entry], good: set[str], warnings: list[str]) -> list[Row]:
    techniques: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for entry in entries:
        if entry.subject:
            techniques[_technique(entry)][folded(entry.subject)].append(entry.id)
    rows = []
    for technique, subjects in techniques.items():
        if (most := max(map(len, subjects.values()))) < 2:
            continue
        if most > 2:
            warnings.append(f"{technique}: a subject has {most} scans. CoR uses the first two of each.")
        values: dict[tuple[str, ...], dict[str, float]] = defaultdict(dict)
        for name in (name for name in chain(*subjects.values()) if name in good):
            for row in _fit_rows(folder / name):
                key = tuple(str(row.get(column, "")) for column in (*PLACE, "frame", "metabolite"))
                values[key][name] = math.nan if row["flag"] else float(row["amplitude"])
        for key, found in values.items():
            figures = repeatability([[found.get(n, math.nan) for n in own] for own in subjects.values()])
            where = dict(zip((*PLACE, "frame", "metabolite"), key, strict=True))
            rows.append({"technique": technique, **where, **figures})
    named = [folded(entry.subject) for entry in entries if entry.subject]
    if not rows and len(set(named)) < len(named):
        warnings.append("There is no CoR or CoV: they need --fit, and repeated scans of the same technique.")
    unused = [column for column in PLACE if not any(row[column] for row in rows)]
    return [{key: value for key, value in row.items() if key not in unused} for row in rows]


def write_overview(
    folder: Path, entries: Sequence[Entry], outcomes: Mapping[str, Outcome], warnings: list[str]
) -> None:
    """Scans that failed contribute no numbers, even if an earlier run left some."""
    good = [entry for entry in entries if outcomes[entry.id].status != "failed"]
    own = list(dict.fromkeys(name for entry in entries for name in entry.own))
    status = []
    for entry in entries:
        outcome = outcomes[entry.id]
        summary = {} if outcome.status == "failed" else json.loads((folder / entry.id / SUMMARY).read_bytes())
        row = {
            "id": entry.id,
            "status": outcome.status,
            "subject": entry.subject,
            "scan": "" if entry.options["anonymize"] else Path(entry.options.get("scan", "")).name,
            "method": summary.get("method", ""),
            "error": outcome.message,
            "warnings": " ".join(summary.get("warnings", ())),
        }
        status.append(_with_own(row, entry, own))
    found = dict.fromkeys(key for entry in good for key in next(_fit_rows(folder / entry.id), ()))
    columns = [key for key in PLACE if key in found] + [key for key in found if key not in PLACE]

    def combined() -> Iterator[Row]:
        for entry in good:
            for fit in _fit_rows(folder / entry.id):
                row = {"id": entry.id, **{key: fit.get(key, "") for key in columns}}
                yield _with_own(row | {"subject": entry.subject}, entry, own)

    repeats = _repeats(folder, entries, {entry.id for entry in good}, warnings)
    _write(folder / "results.csv", combined(), ("id", "metabolite", "amplitude", "crlb_percent"))
    _write(folder / "status.csv", status, ())
    _write(folder / "repeatability.csv", repeats, ("technique", "metabolite", "pairs", "cor", "cov"))
    shown = sorted((row for row in repeats if row["scans"]), key=lambda row: row.get("label") == "0")
    source = (files("mrsinode.batch") / "index.html").read_text("utf-8")
    environment = Environment(autoescape=True)
    environment.filters.update(heading=partial(words, known=HEADINGS), method=partial(words, known=METHODS))
    template = environment.from_string(source)
    page = template.render(
        status=status,
        failed=len(entries) - len(good),
        repeats=shown[:SHOWN_ROWS],
        repeat_count=len(repeats),
        warnings=warnings,
        footer=f"mrsinode {VERSION}. {DISCLAIMER}",
    )
    with staged_file(folder / "index.html", True) as stage:
        stage.write_text(page, "utf-8", errors="replace")
