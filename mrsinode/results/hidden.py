"""The hidden files of work in progress, and clearing up those of a process that died.

They share a stem, `.mrsinode-MACHINE-ID`, and exist only while their owner holds the lock `STEM.lock`,
which the system frees however the process ends.

    STEM           what is being written, or is to be deleted
    STEM.earlier   results that are being replaced: their only copy, until the last new file is in place
    STEM.moves     the names in that exchange, from which it can be undone
"""

import json
import os
import re
import shutil
import socket
import uuid
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from time import time

from protocols.disk import move

LOCK, EARLIER, MOVES = ".lock", ".earlier", ".moves"
NAME = re.compile(r"(\.mrsinode-(?:[0-9a-f]{8}-)?[0-9a-f]{12})(?:\.lock|\.earlier|\.moves)?")
PATIENCE_S = 86400.0  # before a free lock is believed, if it may be another machine's or not yet taken


def _prefix() -> str:
    return f".mrsinode-{zlib.crc32(ascii(socket.gethostname()).encode()):08x}-"


def _part(stem: Path, suffix: str) -> Path:
    return stem.with_name(stem.name + suffix)


def _parts(stem: Path) -> list[Path]:
    return [path for suffix in ("", EARLIER, MOVES) if os.path.lexists(path := _part(stem, suffix))]


@contextmanager
def _holding(stem: Path) -> Iterator[None]:
    """Raises OSError if the lock is taken. Its file stays for as long as there is anything to clear up."""
    from filelock import FileLock

    path = _part(stem, LOCK)
    lock = FileLock(path)
    lock.acquire(timeout=0)
    try:
        yield
    finally:
        with suppress(OSError):
            lock.release()
            if _parts(stem):
                path.touch()  # on Windows, releasing removes it
            else:
                path.unlink()


@contextmanager
def hidden(folder: Path) -> Iterator[Path]:
    """A free name in the folder. What is made under it goes when the block ends, or the process has."""
    stem = folder.absolute() / f"{_prefix()}{uuid.uuid4().hex[:12]}"
    with ExitStack() as stack:
        try:
            stack.enter_context(_holding(stem))
        except (OSError, NotImplementedError):  # a file system without locks: nobody may judge this one
            with suppress(OSError):
                _part(stem, LOCK).unlink()
        try:
            yield stem
        finally:
            with suppress(OSError):
                _clear(stem)


def exchange(folder: Path, old: list[str], stage: Path, new: list[str]) -> None:
    """Take the old files out of the folder and move the new ones in, in that order: all, or none."""
    with hidden(folder) as stem:
        record = {"old": old, "new": {name: _stamp(stage / name) for name in new}}
        _part(stem, MOVES).write_bytes(json.dumps(record).encode())
        (backup := _part(stem, EARLIER)).mkdir()
        for name in old:
            if (folder / name).is_file():  # two names may be one file, where letter case does not count
                _place(folder / name, backup / name)
        for name in new:
            _place(stage / name, folder / name)
        with suppress(OSError):
            move(backup, stem)


def _place(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    move(source, target)


def _stamp(path: Path) -> list[int] | None:
    if not os.path.lexists(path):
        return None
    status = path.lstat()
    return [status.st_size, status.st_mtime_ns]


def _clear(stem: Path) -> None:
    if (backup := _part(stem, EARLIER)).is_dir() and not backup.is_symlink():
        # In one step, since half a backup must never be put back.
        shown = stem.with_name(f"earlier-results-{stem.name[-12:]}")
        move(backup, stem if _settle(stem) or not any(backup.iterdir()) else shown)
    _part(stem, MOVES).unlink(missing_ok=True)
    if stem.is_dir() and not stem.is_symlink():
        shutil.rmtree(stem, ignore_errors=True)
    else:
        stem.unlink(missing_ok=True)


def _settle(stem: Path) -> bool:
    """Undo an exchange that did not end. False if the folder has changed since, and the backup must stay."""
    folder, backup = stem.parent, _part(stem, EARLIER)
    try:
        record = json.loads(_part(stem, MOVES).read_bytes())
        old, new = list(record["old"]), dict(record["new"])
        if not all(
            (folder / name).parent.resolve().is_relative_to(folder.resolve()) for name in (*old, *new)
        ):
            return False
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return False
    saved = [name for name in old if os.path.lexists(backup / name)]
    arrived = [
        name for name in new if _stamp(folder / name) == new[name] and (name in saved or name not in old)
    ]
    if len(arrived) == len(new):
        return True
    if any(os.path.lexists(folder / name) for name in saved if name not in arrived):
        return False
    for name in arrived:
        (folder / name).unlink()
    for name in reversed(saved):
        if os.path.lexists(backup / name):
            _place(backup / name, folder / name)
    return True


def clear_abandoned(folder: Path, *, any_machine: bool = False) -> list[Path]:
    """Clear up after dead processes in this folder. Returns what has no lock to judge it by, and so stays.

    Some network file systems keep locks to each machine. So another machine's files wait for a day, unless
    the caller knows that work there has ended.
    """
    try:
        stems = {folder / found[1] for name in os.listdir(folder) if (found := NAME.fullmatch(name))}
    except OSError:
        return []
    unknown = []
    for stem in sorted(stems):
        with suppress(OSError, NotImplementedError):  # it is alive, or not ours to remove
            if not (lock := _part(stem, LOCK)).is_file() or lock.is_symlink():
                unknown += _parts(stem)
                continue
            trusted = _parts(stem) and (any_machine or stem.name.startswith(_prefix()))
            if trusted or time() - lock.stat().st_mtime > PATIENCE_S:
                with _holding(stem):
                    _clear(stem)
    return unknown


def clear_collection(folder: Path, *, any_machine: bool = False) -> list[str]:
    """The same for a study or a server's output, and each folder of results in it. Returns warnings."""
    folders = [folder]
    with suppress(OSError), os.scandir(folder) as entries:
        folders += [
            Path(entry) for entry in entries if entry.is_dir(follow_symlinks=False) and entry.name[0] != "."
        ]
    return [
        f"{path} is left from an unfinished run, unless that is still going, and may hold patient data. "
        "Look into it and delete it."
        for each in folders
        for path in clear_abandoned(each, any_machine=any_machine)
    ]
