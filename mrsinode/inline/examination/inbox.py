"""The folder `received/`: DICOM objects as they came, and what is still to be done about them.

EXAMINATION.SERIES/OBJECT.dcm  each name is a hash, so nothing of a sender's becomes a path
EXAMINATION.SERIES/outline.dcm a mask, which is a series of its own
todo/EXAMINATION.SERIES        the series has objects that its examination's gallery does not know
todo/EXAMINATION.proposals     the examination may have an anatomy without a proposal
automatic                      the node was last started with `--mask auto`
refusals.json                  how often a sender was refused, and the latest reason
"""

import os
import re
from contextlib import suppress
from pathlib import Path
from time import time

from mrsinode.inline.stored import Stored

FOLDER = "received"
PROPOSALS = "proposals"
OUTLINE = "outline.dcm"
OBJECT = re.compile(rf"[0-9a-f]{{32}}\.dcm|{re.escape(OUTLINE)}")
EXAMINATION = r"[0-9a-f]{16}-[0-9a-f]{16}"
SERIES = re.compile(rf"{EXAMINATION}\.[0-9a-f]{{16}}")
WORK = re.compile(rf"{SERIES.pattern}|{EXAMINATION}\.{PROPOSALS}")


class Refusals(Stored):
    count: int = 0
    time: float = 0.0
    sender: str = ""
    reason: str = ""


class Inbox:
    def __init__(self, output: Path) -> None:
        self.folder = output / FOLDER
        self.todo = self.folder / "todo"

    def series(self) -> list[str]:
        return _listed(self.folder, SERIES)

    def objects(self, series: str) -> list[Path]:
        return [self.folder / series / name for name in _listed(self.folder / series, OBJECT)]

    def stamp(self, series: str) -> list[tuple[int, int, int]]:
        """The size, time and number of each object's file. It changes when the series does."""
        found = []
        for path in self.objects(series):
            with suppress(OSError):
                status = path.stat()
                found.append((status.st_size, status.st_mtime_ns, status.st_ino))
        return found

    def tally(self, examination: str) -> tuple[int, int]:
        """Its objects, and their bytes."""
        own = [name for name in self.series() if name.startswith(examination)]
        sizes = [size for name in own for size, *_ in self.stamp(name)]
        return len(sizes), sum(sizes)

    def work(self) -> list[str]:
        return _listed(self.todo, WORK)

    def has_work_for(self, examination: str) -> bool:
        return any(name.startswith(examination) for name in self.work())

    def has_outline_for(self, examination: str) -> bool:
        """Whether a mask has been received that the gallery does not know yet."""
        own = (name for name in self.work() if name.startswith(examination))
        return any((self.folder / name / OUTLINE).exists() for name in own)

    def age_s(self, work: str) -> float:
        """Since it was last marked. A clock that was set back makes it old."""
        with suppress(OSError):
            return abs(time() - (self.todo / work).stat().st_mtime)
        return 0.0

    def mark(self, name: str) -> None:
        self.todo.mkdir(parents=True, exist_ok=True)
        (self.todo / name).touch()

    def strike(self, name: str) -> None:
        (self.todo / name).unlink(missing_ok=True)

    def refusals(self) -> Refusals:
        return Refusals.read(self.folder / "refusals.json") or Refusals()

    def note_refusal(self, sender: str, reason: str) -> None:
        latest = Refusals(count=self.refusals().count + 1, time=time(), sender=sender, reason=reason)
        latest.write(self.folder / "refusals.json")

    def is_automatic(self) -> bool:
        return (self.folder / "automatic").exists()

    def publish(self, automatic: bool) -> None:
        if automatic:
            self.folder.mkdir(parents=True, exist_ok=True)
            (self.folder / "automatic").touch()
        else:
            (self.folder / "automatic").unlink(missing_ok=True)


def _listed(folder: Path, pattern: re.Pattern[str]) -> list[str]:
    try:
        return sorted(filter(pattern.fullmatch, os.listdir(folder)))
    except OSError:
        return []
