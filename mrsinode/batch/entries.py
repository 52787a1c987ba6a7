"""One scan of a study, and its options in the form that `recon` takes."""

import os
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gadgets.quantify.settings import prior_file
from mrsinode.inputs import as_paths, means_auto, means_water
from mrsinode.options import CONFIG, INPUT, RECON, SIDE_SCANS, Kind
from readers.text import number
from recon_core.errors import InputError

COLUMNS: dict[str, Kind] = {option.name: option.kind for option in RECON if option.kind is not Kind.SETTINGS}
COLUMNS |= {"scan": Kind.FILE, "set": Kind.SETTINGS, "no_ecc": Kind.FLAG, "overwrite": Kind.FLAG}
SCANS = ("scan", *SIDE_SCANS)
FILES = (*SCANS, *INPUT, CONFIG.name)
YES = ("yes", "y", "true", "1", "x", "on", "ja", "oui", "wahr", "vrai")
NO = ("no", "n", "false", "0", "off", "nein", "non", "falsch", "faux")
# An id names a folder of results, beside the study's own files.
STATE = "batch.json"
TABLES = ("results.csv", "status.csv", "repeatability.csv", "index.html")
RESERVED = re.compile(
    r"(?i)(results|status|repeatability)\.csv|index\.html|batch\.json|(con|prn|aux|nul|com\d|lpt\d)(\..*)?"
)
UNSAFE = re.compile(r'[\x00-\x1f\x7f/\\:*?"<>|\ud800-\udfff]|^\.|[. ]$')


@dataclass(frozen=True)
class Entry:
    """`problem` says why the row cannot run. `own` holds the user's own columns."""

    id: str
    options: dict[str, Any]
    subject: str = ""
    technique: str = ""
    own: dict[str, str] = field(default_factory=dict)
    problem: str = ""


def folded(name: str) -> str:
    """Equal for names that some file system takes for the same."""
    return unicodedata.normalize("NFC", name).casefold()


def parse_cell(column: str, text: str, base: Path) -> dict[str, Any]:
    """The arguments of `recon` that a cell stands for."""
    kind = COLUMNS[column]
    if kind in (Kind.FLAG, Kind.SWITCH):
        if text.lower() not in YES + NO:
            raise InputError(f"{column} must be yes or no, not {text[:40]!r}.")
        on = text.lower() in YES
        return {"ecc": False if on else None} if column == "no_ecc" else {column: on}
    if kind in (Kind.WHOLE, Kind.NUMBER):
        value = number(text, column)
        if kind is Kind.WHOLE and not value.is_integer():
            raise InputError(f"{column} must be a whole number, not {text[:40]!r}.")
        return {column: int(value) if kind is Kind.WHOLE else value}
    if kind is Kind.SETTINGS:
        parts = re.split(r"(?:^|[;,|\s]+)(?:--set\s+)?([A-Za-z][\w-]*\.[\w-]+)\s*=", text)
        if parts[0]:
            raise InputError(f"set must be GADGET.KEY=VALUE, several joined by ';', not {text[:40]!r}.")
        values = (part.strip(" ;\"'") for part in parts[2::2])
        return {"settings": dict(zip(parts[1::2], values, strict=True))}
    if kind is Kind.FILES and not os.path.lexists(base / text):
        return {column: [part.strip() for part in re.split(r"[;|\n]", text) if part.strip()]}
    return {column: text}


def anchored(options: Mapping[str, Any], base: Path) -> dict[str, Any]:
    """The options that were given, with paths made absolute from `base`."""

    def place(file: Any) -> str:
        path = base / os.path.expanduser(file)
        if not os.path.lexists(path):
            path = base / os.path.expanduser(str(file).replace("\\", "/"))
        return str(path.absolute())

    result = {key: value for key, value in options.items() if value is not None}
    for key, value in result.items():
        if COLUMNS.get(key) is Kind.FILES:
            result[key] = [
                "auto" if means_auto(key, file, base) else place(file) for file in as_paths(value)
            ] or None
        elif key == "sens" and means_water(value, base):
            continue
        elif key in FILES or (key == "fit" and prior_file(str(value))):
            result[key] = place(value)
    given = result.get("settings", {})
    settings = {key.strip().lower().replace("-", "_"): value for key, value in given.items()}
    if prior_file(settings.get("fit.preset")):
        settings["fit.preset"] = place(settings["fit.preset"])
    return result | {"settings": settings}


def merged(defaults: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    """Settings merge key by key. Nothing undoes `anonymize`."""
    result = {**defaults, **own, "settings": {**defaults.get("settings", {}), **own.get("settings", {})}}
    result["anonymize"] = bool(defaults.get("anonymize") or own.get("anonymize"))
    return result
