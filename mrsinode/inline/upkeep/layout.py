"""What in an output folder is the node's own. Users may keep other files there."""

import json
import os
import re
from pathlib import Path
from typing import Any

from mrsinode.inline.journal import Entry
from mrsinode.results.staging import SUMMARY
from recon_core.errors import InputError

SESSION = re.compile(r"[0-9]{8}-[0-9]{6}-[0-9a-f]{6}")
FOLDERS = ("spool", "journal", "examinations", "outbox", "received", "planned")
DICOM_FOLDERS = ("dicom", "dicom-water")  # of a result
HIDDEN = re.compile(r"\.claims-[0-9]+|\.mrsinode-.*|earlier-results-[0-9a-f]{12}")


def names_in(folder: Path, suffix: str = "") -> list[str]:
    """Those that end so, without the suffix. None if the folder cannot be read."""
    try:
        return [name.removesuffix(suffix) for name in os.listdir(folder) if name.endswith(suffix)]
    except OSError:
        return []


def nearest(path: Path) -> Path:
    """The path if it exists, or else the parent in which it would be made."""
    return next((each for each in (path, *path.absolute().parents) if os.path.lexists(each)), path)


def made_by_the_node(output: Path) -> Path:
    """A folder whose owner is the node's user. Somebody else may have made `output` for it."""
    return next((output / name for name in FOLDERS if (output / name).is_dir()), output)


def is_recognisable(output: Path) -> bool:
    """Whether the folder holds something of a node's, or nothing at all, as before the first scan."""
    names = [name for name in names_in(output) if name[0] != "." and name != "lost+found"]
    return not names or any(name in FOLDERS or SESSION.fullmatch(name) for name in names)


def require_node(output: Path) -> None:
    try:
        for folder in (output, *(output / name for name in FOLDERS if (output / name).is_dir())):
            os.scandir(folder).close()
    except PermissionError:
        raise InputError(f"{output} cannot be read. Run this as the node's user.") from None
    except OSError:
        raise InputError(f"{output} is not a folder. Give the one that `serve -o` names.") from None
    if not is_recognisable(output):
        raise InputError(f"{output} is not a node's folder. Give the one that `serve -o` names.")


def summary_of(folder: Path) -> dict[str, Any]:
    """Empty unless the folder has a readable one."""
    try:
        summary = json.loads((folder / SUMMARY).read_bytes())
    except (OSError, ValueError):
        return {}
    return summary if isinstance(summary, dict) else {}


def dicom_files(folder: Path) -> list[Path]:
    return sorted(path for name in DICOM_FOLDERS for path in (folder / name).glob("*.dcm"))


def result_files(folder: Path, entry: Entry | None) -> list[Path]:
    """What the node saved for a session and is still there, with the summary last."""
    if folder.is_symlink() or not (entry.has_result if entry else SESSION.fullmatch(folder.name)):
        return []
    if not (folder / SUMMARY).exists():  # the report failed
        files = dicom_files(folder)
    elif isinstance(listed := summary_of(folder).get("outputs"), list):
        files = [folder / str(name) for name in listed if name != SUMMARY] + [folder / SUMMARY]
    else:
        return []
    inside = folder.resolve()
    return [file for file in files if file.is_file() and file.parent.resolve().is_relative_to(inside)]
