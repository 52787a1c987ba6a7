"""The journal's locks, for those who come from outside a session."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from time import monotonic

from filelock import FileLock, Timeout

from mrsinode.inline.journal import LOCK, Journal


def is_locked(path: Path) -> bool:
    """This creates nothing, never waits, and has a free lock for an instant only."""
    try:
        import fcntl
    except ImportError:
        return path.exists() and _is_taken(path)
    try:
        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _is_taken(path: Path) -> bool:
    try:
        with FileLock(path, timeout=0):
            return False
    except OSError as error:
        return isinstance(error, Timeout)


def is_in_hand(journal: Journal, name: str) -> bool:
    """Whether a living process is working on the session."""
    return is_locked(journal.todo / f"{name}{LOCK}")


def is_unfinished(journal: Journal, name: str) -> bool:
    return (journal.todo / name).exists() or journal.is_asked_again(name)


@contextmanager
def holding(journal: Journal, name: str, wait_s: float = 0.0) -> Iterator[bool]:
    """Gives whether the session's lock was had. Work that is listed for it stays listed."""
    deadline = monotonic() + wait_s
    while not (lock := journal.hold(name)) and monotonic() < deadline:
        pass  # each attempt waits a little
    try:
        yield lock is not None
    finally:
        if lock:
            journal.release(name, lock, done=not (journal.todo / name).exists())
