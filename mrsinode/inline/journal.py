"""What became of each session, and what is still to be done for it. It names no patient.

NAME.json        the entry
todo/NAME        its work may be unfinished
todo/NAME.again  a later scan may have something for it
todo/NAME.lock   held by the process that works on it, and freed however that process ends
"""

import os
import uuid
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Literal

from filelock import BaseFileLock, FileLock, Timeout
from pydantic import Field

from gadgets.chain.config import Config
from mrsinode.inline.examination.sketch import MaskSource
from mrsinode.inline.stored import Stored

Outcome = Literal["open", "complete", "partial", "noise", "reference", "images", "failed"]
AGAIN, LOCK = ".again", ".lock"


def new_name() -> str:
    return f"{datetime.now():%Y%m%d-%H%M%S}-{uuid.uuid4().hex[:6]}"


class Entry(Stored):
    """Times are in seconds since 1970."""

    name: str
    began: float
    ended: float = 0.0
    client: str = ""
    protocol: str = ""
    examination: str = ""  # its key
    outcome: Outcome = "open"
    error: str = ""
    readouts: int = 0
    latency_s: float | None = None  # from the last readout to the spectra

    # What it takes to reconstruct the spool as the session did
    config: Config | None = None  # the server's, before the client's changes
    cause: str = ""  # why the stream ended early
    volumes: dict[str, str] = Field(default_factory=dict)  # the digests of its mask and maps
    reserved: dict[str, list[str]] = Field(default_factory=dict)  # its claims, should it succeed
    mask_source: MaskSource | None = None

    # Of a repeat
    source: str = ""  # the scan whose spool it is made from
    method: str = ""  # in place of the one that the scan asked for

    # What is left
    spool_bytes: int = 0  # that the outcome covers
    attempts: int = 0  # at its spool that have not ended
    outdated: bool = False
    revision: int = 0
    forwards: bool = False  # whether the server had a DICOM destination
    owed: bool = False  # whether saved results are still to be queued for it
    held: bool = False  # whether they are kept from it for want of a patient
    trouble: str = ""  # why they are not saved or queued yet
    expired: bool = False  # whether retention has deleted its results

    @property
    def has_result(self) -> bool:
        return self.outcome in ("complete", "partial")


class Journal:
    """Processes may share one. Whoever writes an entry holds its lock."""

    def __init__(self, output: Path) -> None:
        self.folder = output / "journal"
        self.todo = self.folder / "todo"

    def path(self, name: str) -> Path:
        return self.folder / f"{name}.json"

    def read(self, name: str) -> Entry | None:
        return Entry.read(self.path(name))

    def write(self, entry: Entry) -> None:
        entry.write(self.path(entry.name))

    def entries(self) -> Iterator[Entry]:
        """Oldest first."""
        return filter(None, map(Entry.read, sorted(self.folder.glob("*.json"))))

    def unfinished(self) -> list[str]:
        """The names of the sessions that are running or have work left, oldest first."""
        try:
            names = os.listdir(self.todo)
        except OSError:
            return []
        return sorted({name.removesuffix(AGAIN) for name in names if not name.endswith(LOCK)})

    def hold(self, name: str) -> BaseFileLock | None:
        """The session's lock, or None if somebody is working on it."""
        self.todo.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.todo / f"{name}{LOCK}", thread_local=False)
        try:
            lock.acquire(timeout=0.05, poll_interval=0.01)  # longer than `status` takes to look at it
        except Timeout:
            return None
        return lock

    def release(self, name: str, lock: BaseFileLock, *, done: bool) -> None:
        if done:
            for path in (self.todo / name, self.todo / f"{name}{LOCK}"):
                with suppress(OSError):  # Windows removes the lock's file itself
                    path.unlink()
        lock.release()

    def mark(self, name: str) -> None:
        self.todo.mkdir(parents=True, exist_ok=True)
        (self.todo / name).touch()

    def ask_again(self, name: str) -> None:
        """This needs no lock."""
        self.mark(name + AGAIN)

    def is_asked_again(self, name: str) -> bool:
        return (self.todo / f"{name}{AGAIN}").exists()

    def take_request(self, name: str) -> None:
        (self.todo / f"{name}{AGAIN}").unlink(missing_ok=True)
