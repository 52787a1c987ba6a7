"""The files beside a label image that name its labels: our own, and ITK-SNAP's."""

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
# index, red, green, blue, opacity, two switches and the name
SNAP_LINE = re.compile(r'^[ \t]*(\d{1,9})(?:[ \t]+[\d.,]+){6}[ \t]+"(.*)"[ \t]*$', re.M)


def stem(path: Path) -> str:
    return FILE_SUFFIX.sub("", path.name)


def sidecars(mask: Path) -> list[Path]:
    """Those that exist, ours first."""
    endings = (".json", *SNAP_ENDINGS)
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
            lines = SNAP_LINE.findall(read_text(path))
            names = {int(label): tidy(name) for label, name in lines if int(label) and tidy(name)}
    notes = tuple(misread("The text of the label names", names.values()))
    return replace(volume, label_names=names, automatic=automatic, notes=notes)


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
