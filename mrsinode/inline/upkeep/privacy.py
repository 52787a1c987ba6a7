"""Keeping a node's files from other users.

Libraries create many of them, some from their own threads, and only the umask reaches those before they hold
anything. So it is narrowed while a node is open. The group's bits are left as they are.
"""

import os
import stat
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mrsinode.inline.journal import Journal
from mrsinode.inline.upkeep.layout import FOLDERS, HIDDEN, SESSION, names_in

OTHERS = stat.S_IRWXO
_lock = threading.Lock()
_holders = _before = 0


def keep_private() -> None:
    """For the rest of the process, which suits one that is a node and nothing else."""
    global _holders, _before
    with _lock:
        found = os.umask(0o077)  # it can be read only by setting it
        os.umask(found | OTHERS)
        _before = _before if _holders else found
        _holders += 1


@contextmanager
def private_files() -> Iterator[None]:
    """The caller's umask is back when the last such block ends."""
    global _holders
    keep_private()
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                os.umask(_before)


def tighten(output: Path) -> list[str]:
    """Close the node's own folders to other users, with what is in them. Returns warnings."""
    if os.name == "nt":  # where access is by the folder's ACL
        return []
    with_entry, failed = set(names_in(Journal(output).folder, ".json")), []
    for name in names_in(output):
        if name in FOLDERS or name in with_entry or SESSION.fullmatch(name) or HIDDEN.fullmatch(name):
            try:
                _close(output / name)
            except OSError:
                failed.append(name)
    if not failed:
        return []
    return [
        f"Every user can read {len(failed)} of the node's folders, such as {output / min(failed)}, "
        "and it cannot change that. Run chmod -R o= on them as their owner."
    ]


def _close(path: Path) -> None:
    """A folder comes after its content, so a closed one needs no second look. Links are not followed."""
    with suppress(FileNotFoundError):
        mode = path.lstat().st_mode
        if mode & OTHERS and not stat.S_ISLNK(mode):
            for name in names_in(path) if stat.S_ISDIR(mode) else ():
                with suppress(PermissionError):  # another's file is still behind this folder
                    _close(path / name)
            path.chmod(stat.S_IMODE(mode) & ~OTHERS)
