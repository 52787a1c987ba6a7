"""Results appear whole or not at all, and replace others only when asked to."""

import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mrsinode.results.hidden import clear_abandoned, exchange, hidden
from protocols.disk import is_writable, move
from recon_core.errors import InputError

SUMMARY = "summary.json"
MARKS = (SUMMARY, "spectra.nii", "report.html")  # of a folder that holds results


def require_free(folder: Path, overwrite: bool, names: Iterable[str] = MARKS) -> None:
    """Refuse a folder that cannot take results. Called before the work, too, so that none is wasted.

    What a killed run left in or beside it is cleared up first, as that may bring earlier results back.
    """
    for place in (folder.absolute().parent, folder):
        clear_abandoned(place)
    existing = next((path for path in (folder, *folder.absolute().parents) if os.path.lexists(path)), None)
    if existing is None:
        raise InputError(f"{folder} is on a drive that is not there. Choose another folder with -o.")
    if not existing.is_dir():
        raise InputError(f"{existing} is a file, not a folder. Choose another with -o.")
    if not is_writable(existing):
        raise InputError(f"{existing} is not writable. Choose another folder with -o.")
    if not overwrite and (taken := next((name for name in names if os.path.lexists(folder / name)), None)):
        raise InputError(
            f"{folder} already holds results ({taken}). Choose another folder, or add --overwrite."
        )


def files_under(folder: Path) -> list[str]:
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())


@contextmanager
def staged_folder(folder: Path, overwrite: bool, keep: Iterable[Path] = ()) -> Iterator[Path]:
    """A hidden folder to write into, whose files move to `folder` if the block ends well.

    Earlier results there are replaced as a whole; other files, and the inputs in `keep`, are never touched.
    """
    require_free(folder, overwrite, ())
    fresh = not folder.exists()
    folder.absolute().parent.mkdir(parents=True, exist_ok=True)
    with hidden(folder.absolute().parent if fresh else folder) as stage:
        stage.mkdir()
        yield stage
        if fresh and not folder.exists():
            move(stage, folder)
        else:
            _merge(stage, folder, overwrite, {path.resolve() for path in keep})


def _earlier_files(folder: Path) -> list[str]:
    """What the summary in the folder lists as its own."""
    try:
        listed = [str(name) for name in json.loads((folder / SUMMARY).read_bytes())["outputs"]]
        return [name for name in listed if (folder / name).parent.resolve().is_relative_to(folder.resolve())]
    except (OSError, ValueError, KeyError, TypeError):
        return []


def _merge(stage: Path, folder: Path, overwrite: bool, keep: set[Path]) -> None:
    """The summary leaves first and arrives last, so a folder that has one is whole."""
    new = sorted(files_under(stage), key=lambda name: name == SUMMARY)
    require_free(folder, overwrite, new)
    clashes = (name for name in new if (folder / name).resolve() in keep or (folder / name).is_dir())
    if clash := next(clashes, None):
        raise InputError(
            f"{folder / clash} is an input or a folder, and would be replaced. Choose another folder with -o."
        )
    earlier = _earlier_files(folder) if SUMMARY in new else []
    present = [name for name in {*new, *earlier} if (folder / name).is_file()]
    old = [name for name in present if (folder / name).resolve() not in keep]
    exchange(folder, sorted(old, key=lambda name: name != SUMMARY), stage, new)
    for parent in {(folder / name).parent for name in old} - {folder}:
        with suppress(OSError):
            parent.rmdir()


@contextmanager
def staged_file(path: Path, overwrite: bool) -> Iterator[Path]:
    """The same for one file."""
    require_free(path.parent, True)
    if path.is_dir() or (path.exists() and not overwrite):
        raise InputError(
            f"{path} already exists. Choose another name{'' if path.is_dir() else ', or add --overwrite'}."
        )
    path.parent.mkdir(parents=True, exist_ok=True)
    with hidden(path.parent) as stage:
        yield stage
        move(stage, path)
