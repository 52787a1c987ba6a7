"""The files beside a label image that name its labels: our own, ITK-SNAP's and Slicer's."""

import csv
import io
import re
from dataclasses import replace
from pathlib import Path

from readers.masks.structures import tidy
from readers.text import json_fields, read_text
from recon_core.compartments.overlay import FILE_SUFFIX
from recon_core.errors import InputError
from recon_core.limits import MAX_TEXT_BYTES
from recon_core.model.plausible import misread
from recon_core.model.volume import Volume

SNAP_ENDINGS = (".label", ".txt", "_labels.txt", "-labels.txt", ".labels.txt")
SLICER_ENDINGS = ("_ColorTable.ctbl", "_ColorTable.csv", ".ctbl")
# index, red, green, blue, opacity, two switches and the name
SNAP_LINE = re.compile(r'^[ \t]*(\d{1,9})(?:[ \t]+[\d.,]+){6}[ \t]+"(.*)"[ \t]*$', re.M)
# index, the name with _ for a space, red, green, blue and opacity
SLICER_LINE = re.compile(r'^[ \t]*(\d{1,9})[ \t]+([^\s"]+)(?:[ \t]+\d{1,3}){4}[ \t]*$', re.M)


def stem(path: Path) -> str:
    return FILE_SUFFIX.sub("", path.name)


def sidecars(mask: Path) -> list[Path]:
    """Those that exist, ours first."""
    endings = (".json", *SNAP_ENDINGS, *SLICER_ENDINGS)
    named = (mask.with_name(stem(mask) + own) for ending in endings for own in (ending, ending.upper()))
    return [path for path in named if path.is_file()]


def described(volume: Volume, mask: Path) -> Volume:
    """With the names of its labels, and which of them are automatic."""
    names: dict[int, str] = {}
    automatic: tuple[int, ...] = ()
    for path in sidecars(mask):
        if path.suffix.lower() == ".json":
            names, automatic = _ours(path)
        elif not names and path.stat().st_size <= MAX_TEXT_BYTES:
            names = {int(label): tidy(name) for label, name in _table(path) if int(label) and tidy(name)}
    notes = tuple(misread("The text of the label names", names.values()))
    return replace(volume, label_names=names, automatic=automatic, notes=notes)


def _table(path: Path) -> list[tuple[str, str]]:
    """Each label's number and name in another program's table. Other text has none."""
    text = read_text(path)
    if path.suffix.lower() == ".csv":
        try:
            rows = [(row.get("LabelValue"), row.get("Name")) for row in csv.DictReader(io.StringIO(text))]
        except csv.Error:
            raise InputError(f"{path.name} is no table of colours. Correct or remove it.") from None
        return [(label, name) for label, name in rows if name and label and re.fullmatch(r"\d{1,9}", label)]
    if path.suffix.lower() == ".ctbl":
        return [(label, name.replace("_", " ")) for label, name in SLICER_LINE.findall(text)]
    return SNAP_LINE.findall(text)


def _ours(path: Path) -> tuple[dict[int, str], tuple[int, ...]]:
    """From `{"labels": {"1": "heart"}, "automatic": [1]}`. Other programs' JSON is left alone."""
    try:
        fields = json_fields(read_text(path))
        given = fields.get("labels", {})
        names = {label: str(name).strip() for label, name in given.items() if name is not None}
        listed = fields.get("automatic")
        automatic = tuple(map(int, listed if isinstance(listed, list) else given if listed is True else ()))
        return {int(label): name for label, name in names.items() if name}, automatic
    except (ValueError, TypeError, OverflowError, AttributeError, RecursionError):
        raise InputError(
            f'{path.name} must look like {{"labels": {{"1": "heart"}}}}. Correct or remove it.'
        ) from None
