"""The whole journal in brief, read quickly and again only where it has changed."""

import os
import threading
from contextlib import suppress
from dataclasses import dataclass
from time import time

from pydantic import TypeAdapter

from mrsinode.inline.examination.record import COARSEST_CLOCK_S
from mrsinode.inline.journal import Journal, Outcome


@dataclass(frozen=True, slots=True)
class Brief:
    """The fields of an `Entry` that `status` shows."""

    name: str
    began: float
    ended: float = 0.0
    client: str = ""
    protocol: str = ""
    outcome: Outcome = "open"
    error: str = ""
    trouble: str = ""
    readouts: int = 0
    latency_s: float | None = None
    owed: bool = False
    held: bool = False
    source: str = ""
    examination: str = ""  # for the console alone


_parse = TypeAdapter(Brief).validate_json


class Ledger:
    """Entries are replaced by renaming, so the folder's time of change tells whether any has changed."""

    def __init__(self, journal: Journal) -> None:
        self.journal = journal
        self._lock = threading.Lock()
        self._files: dict[str, tuple[tuple[int, int, int], Brief]] = {}
        self._briefs: list[Brief] = []
        self._folder_stamp: int | None = None

    def briefs(self) -> list[Brief]:
        """Oldest first. Damaged entries are left out."""
        with self._lock:
            try:
                folder = self.journal.folder.stat()
                if folder.st_mtime_ns != self._folder_stamp:
                    settled = time() - folder.st_mtime > COARSEST_CLOCK_S
                    self._read()
                    self._folder_stamp = folder.st_mtime_ns if settled else None
            except OSError:
                return []
            return self._briefs

    def _read(self) -> None:
        files = {}
        with os.scandir(self.journal.folder) as listing:
            for file in (file for file in listing if file.name.endswith(".json")):
                with suppress(OSError, ValueError):
                    status, known = file.stat(), self._files.get(file.name)
                    stamp = status.st_mtime_ns, status.st_size, status.st_ino
                    if not known or known[0] != stamp:
                        with open(file.path, "rb", buffering=0) as content:
                            known = stamp, _parse(content.read())
                    files[file.name] = known
        self._files = files
        self._briefs = sorted((brief for _, brief in files.values()), key=lambda brief: brief.began)
