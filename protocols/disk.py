"""Files and folders, where Windows and POSIX systems differ."""

import os
import time
import uuid
from contextlib import suppress
from pathlib import Path

BUSY = (5, 32)  # Windows: access denied, sharing violation
BUSY_WAITS_S = (0.05, 0.1, 0.25, 0.5, 1.0)


def move(source: Path, target: Path) -> None:
    """Rename, replacing a file. Windows refuses while either is open, as by a virus scanner: wait a while."""
    for wait_s in BUSY_WAITS_S:
        try:
            os.replace(source, target)
            return
        except PermissionError as error:
            if getattr(error, "winerror", None) not in BUSY:
                raise
        time.sleep(wait_s)
    os.replace(source, target)


def sync_file(path: Path) -> None:
    with path.open("rb+") as file:  # Windows flushes only what is open for writing
        os.fsync(file.fileno())


def sync_folder(path: Path) -> None:
    """Put the folder's list of names on disk. Windows opens no folder, and leaves this to NTFS's journal."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except PermissionError:
        return
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_whole(path: Path, content: bytes, *, sync: bool = False) -> None:
    """Replace a small file, so that a reader or a kill finds the old content or the new."""
    path.parent.mkdir(parents=True, exist_ok=True)
    part = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        part.write_bytes(content)
        if sync:
            sync_file(part)
        move(part, path)
    finally:
        part.unlink(missing_ok=True)


def is_writable(folder: Path) -> bool:
    """By trying too, since `os.access` passes every folder on Windows. A full disk counts as writable."""
    if not os.access(folder, os.W_OK):
        return False
    probe = folder / f".mrsinode-{uuid.uuid4().hex[:12]}.probe"
    try:
        probe.touch(exist_ok=False)
    except OSError as error:
        return not isinstance(error, PermissionError)
    with suppress(OSError):
        probe.unlink()
    return True
