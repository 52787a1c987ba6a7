"""DICOM objects on disk that wait for an archive. Names hold nothing from an object.

pending/      what the archive has not confirmed yet
rejected/     what it will never take
trouble.json  why the last attempt left objects waiting
lock          held by the process that is sending
"""

import json
import os
import shutil
import time
import uuid
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from protocols.disk import move, sync_file, sync_folder, write_whole
from recon_core.errors import InputError

FORMAT = "mrsinode outbox 1"
ABANDONED_AFTER_S = 3600.0  # a half-made copy this old belongs to no living process


class Trouble(NamedTuple):
    destination: str
    cause: str
    since: float


class DicomQueue:
    """Processes may share a folder. Looking at it writes nothing; `prepare` it before adding."""

    def __init__(self, folder: Path) -> None:
        self.folder = Path(folder)
        self.lock_path = self.folder / "lock"
        self._stamp = 0

    def prepare(self) -> None:
        try:
            self._prepare()
        except OSError as error:
            raise InputError(
                f"{self.folder}: cannot keep the DICOM queue here ({error.strerror}). Choose another folder."
            ) from None

    def _prepare(self) -> None:
        marker = self.folder / "FORMAT"
        found = marker.read_text("ascii", errors="replace").strip() if marker.exists() else ""
        if found not in ("", FORMAT):
            raise InputError(
                f"{self.folder}: this DICOM queue is not in the format '{FORMAT}'. "
                "Empty it with the version that wrote it, or move it away."
            )
        for name in ("pending", "rejected"):
            (self.folder / name).mkdir(parents=True, exist_ok=True)
        if not found:
            marker.write_text(FORMAT + "\n", "ascii", newline="\n")
        for path in (self.folder / "pending").glob("*.part"):
            with suppress(FileNotFoundError, PermissionError):
                if time.time() - path.stat().st_mtime > ABANDONED_AFTER_S:
                    path.unlink()

    def pending(self) -> list[Path]:
        """What is still to be sent, oldest first."""
        return self._objects("pending")

    def rejected(self) -> list[Path]:
        return self._objects("rejected")

    def _objects(self, name: str) -> list[Path]:
        try:
            names = os.listdir(folder := self.folder / name)
        except OSError:
            return []
        return [folder / name for name in sorted(names) if name.endswith(".dcm")]

    def add(self, files: Iterable[Path]) -> None:
        """Queue copies of Part 10 files, on disk when this returns.

        OSError means that some are not queued.
        """
        (pending := self.folder / "pending").mkdir(parents=True, exist_ok=True)
        for file in files:
            self._stamp = max(time.time_ns(), self._stamp + 1)  # Windows' clock ticks every 16 ms
            part = pending / f"{self._stamp:020d}-{uuid.uuid4().hex[:8]}.part"
            try:
                shutil.copyfile(file, part)
                sync_file(part)
                move(part, part.with_suffix(".dcm"))
            finally:
                part.unlink(missing_ok=True)
        sync_folder(pending)

    def reject(self, path: Path) -> None:
        (self.folder / "rejected").mkdir(exist_ok=True)
        move(path, self.folder / "rejected" / path.name)

    def restore(self) -> int:
        """Queue the rejected objects again. Returns their number."""
        for path in (paths := self.rejected()):
            os.utime(path)  # it waits from now on
            move(path, self.folder / "pending" / path.name)
        return len(paths)

    def trouble(self) -> Trouble | None:
        try:
            noted = json.loads((self.folder / "trouble.json").read_bytes())
            return Trouble(str(noted["destination"]), str(noted["cause"]), float(noted["since"]))
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def note(self, trouble: Trouble | None) -> None:
        """Tell other processes, if the disk allows."""
        with suppress(OSError):
            if trouble:
                write_whole(self.folder / "trouble.json", json.dumps(trouble._asdict()).encode())
            else:
                (self.folder / "trouble.json").unlink()
