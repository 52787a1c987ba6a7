"""Which examination a mask or map belongs to: the first whose scan succeeded with it."""

from contextlib import suppress
from pathlib import Path

from filelock import FileLock

from mrsinode.inline.journal import Journal
from protocols.disk import sync_file, sync_folder, write_whole

FOLDER = ".claims-2"  # a file for each content, holding the examination's key; the number is the version
BY_STAMP = ".claims-1"  # a file for each path and time of change


class Claims:
    def __init__(self, output: Path, journal: Journal) -> None:
        self.folder, self.by_stamp, self.journal = output / FOLDER, output / BY_STAMP, journal
        self._lock = FileLock(self.folder / "lock")
        self._unsynced: set[Path] = set()

    def owner(self, claim: str, stamp: str = "") -> str:
        """The examination that owns it, if one does."""
        if not (owner := _read(self.folder / claim)) and stamp and (owner := _read(self.by_stamp / stamp)):
            with suppress(OSError):
                self.make(claim, owner)
        return owner

    def reserver(self, claim: str) -> str:
        """The examination of the first scan that is using it, or was when its process was killed."""
        entries = filter(None, map(self.journal.read, self.journal.unfinished()))
        using = [
            e for e in entries if e.outcome == "open" and any(claim in own for own in e.reserved.values())
        ]
        return min(using, key=lambda entry: entry.began).examination if using else ""

    def make(self, claim: str, examination: str) -> bool:
        """Whether it is that examination's, which it becomes if it was nobody's."""
        if not (owner := _read(path := self.folder / claim)):
            self.folder.mkdir(parents=True, exist_ok=True)
            with self._lock:
                if not (owner := _read(path)):
                    write_whole(path, (owner := examination).encode())
                    self._unsynced.add(path)
        return owner == examination

    def sync(self) -> None:
        """Put new claims on disk. They hold from `make` on, so a scan's spectra need not wait for this."""
        for path in self._unsynced.copy():
            with suppress(FileNotFoundError):
                sync_file(path)
                sync_folder(self.folder)
            self._unsynced.discard(path)  # not before, so that a failure is tried again


def _read(path: Path) -> str:
    try:
        return path.read_text("ascii", errors="replace")
    except FileNotFoundError:
        return ""
