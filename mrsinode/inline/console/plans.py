"""The fSLAM plans of an examination, each in `plans/NAME/` of its folder as `mrsinode fslam` writes it."""

import json
import re
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from mrsinode.inline.console.files import served_file
from mrsinode.inline.console.sequences import sequences_in
from mrsinode.inline.examination.record import Examination
from mrsinode.inline.upkeep.layout import SESSION, names_in
from recon_core.errors import InputError

FILES = ("encodes.txt", "encodes.json", "report.html")
SEQUENCE_FILE = re.compile(r"(fid|press|slaser)-[0-9a-f]{8}\.(seq|html)")


def plans_folder(examination: Examination) -> Path:
    if not examination.folder:
        raise InputError("The examination has no record, so it can keep no plan.")
    return examination.folder / "plans"


def plan_file(examination: Examination, name: str, file: str) -> Path:
    offered = (file,) if SEQUENCE_FILE.fullmatch(file) else FILES
    if not (path := served_file(plans_folder(examination), name, file, offered)):
        raise InputError("The examination has no such plan.")
    return path


def plans_of(examination: Examination) -> list[dict[str, Any]]:
    """Newest first."""
    plans = []
    for name in filter(SESSION.fullmatch, names_in(plans_folder(examination))):
        with suppress(InputError, OSError, ValueError, KeyError, TypeError):
            table = plan_file(examination, name, "encodes.json")
            plans.append({"name": name, **_described(table), "sequences": sequences_in(table.parent)})
    return sorted(plans, key=lambda plan: -plan["time"])


@lru_cache(maxsize=256)
def _described(path: Path) -> dict[str, Any]:
    table = json.loads(path.read_bytes())
    planning = table["planning"]
    return {
        "time": path.stat().st_mtime,
        "slab": {
            "matrix": table["matrix"],
            "fov_mm": table["fov_mm"],
            "centre_mm": table["centre_lps_mm"],
            "axes": table["axes_lps"],
            "nucleus": table["nucleus"],
        },
        "method": planning["settings"]["method"],
        "encodes": planning["settings"]["encodes"],
        "targets": [target["name"] for target in planning["figures"]["targets"]],
        "leakage_ratio": planning["figures"]["leakage_ratio"],
        "noise_ratio": planning["figures"]["noise_ratio"],
        "recovery": planning["figures"].get("recovery"),  # older plans have none
        "warnings": planning["warnings"],
    }
