"""The folder `received/`: DICOM objects as they came, and what is still to be done about them.

EXAMINATION.SERIES/OBJECT.dcm  each name is a hash, so nothing of a sender's becomes a path
todo/EXAMINATION.SERIES        the series has objects that its examination's gallery does not know
todo/EXAMINATION.proposals     the examination may have an anatomy without a proposal
automatic                      the node was last started with `--mask auto`
"""

import os
import re
from pathlib import Path

FOLDER = "received"
PROPOSALS = "proposals"
EXAMINATION = r"[0-9a-f]{16}-[0-9a-f]{16}"
SERIES = re.compile(rf"{EXAMINATION}\.[0-9a-f]{{16}}")
WORK = re.compile(rf"{SERIES.pattern}|{EXAMINATION}\.{PROPOSALS}")


class Inbox:
    def __init__(self, output: Path) -> None:
        self.folder = output / FOLDER
        self.todo = self.folder / "todo"

    def series(self) -> list[str]:
        return _listed(self.folder, SERIES)

    def work(self) -> list[str]:
        return _listed(self.todo, WORK)

    def has_work_for(self, examination: str) -> bool:
        return any(name.startswith(examination) for name in self.work())

    def mark(self, name: str) -> None:
        self.todo.mkdir(parents=True, exist_ok=True)
        (self.todo / name).touch()

    def strike(self, name: str) -> None:
        (self.todo / name).unlink(missing_ok=True)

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
