"""`batch.json`: the folders that belong to the study, and the fingerprint of what each holds."""

import json
from collections.abc import Mapping
from pathlib import Path

from mrsinode.results.staging import require_free, staged_file
from mrsinode.results.summary import write_json
from recon_core.errors import InputError

STATE = "batch.json"
FORMAT, FORMAT_VERSION = "mrsinode-batch", 1
TABLES = ("results.csv", "status.csv", "repeatability.csv", "index.html")


def read_state(folder: Path, overwrite: bool) -> dict[str, str]:
    """Fingerprints by id; an empty one marks a scan that is not finished."""
    path = folder / STATE
    require_free(folder, overwrite or path.is_file(), TABLES)
    if not path.is_file():
        return {}
    try:
        content = json.loads(path.read_bytes())
        if (content["format"], content["format_version"]) == (FORMAT, FORMAT_VERSION):
            return dict(content["scans"])
    except (ValueError, KeyError, TypeError):
        pass
    if overwrite:
        return {}
    raise InputError(f"{path} is damaged or from a later mrsinode. Add --overwrite to redo every scan.")


def write_state(folder: Path, scans: Mapping[str, str]) -> None:
    with staged_file(folder / STATE, True) as stage:
        write_json(stage, {"format": FORMAT, "format_version": FORMAT_VERSION, "scans": dict(scans)})
