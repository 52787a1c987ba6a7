"""Sending DICOM objects by C-STORE, from a queue on disk that outlives the process.

An object stays in `pending/` until the peer has confirmed it, so a crash can repeat an object but not lose
one. One that the peer will never take moves to `rejected/`. Names and logs hold nothing from an object.
"""

import logging
import re
import shutil
import threading
import time
import uuid
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from protocols.disk import move, sync_file, sync_folder
from recon_core.errors import InputError

log = logging.getLogger("mrsinode.cstore")

FORMAT = "mrsinode outbox 1"
FIRST_RETRY_S, LONGEST_RETRY_S = 1.0, 60.0
CONNECT_TIMEOUT_S, REPLY_TIMEOUT_S = 10.0, 60.0
ABANDONED_AFTER_S = 3600.0  # a half-made copy this old belongs to no living process
MAX_CLASSES = 128  # presentation contexts in one association
STORED = {0x0000, 0x0001, 0x0107, 0x0116, *range(0xB000, 0xC000)}  # statuses: success, or a warning
TRY_LATER = {0x0110, 0x0213, *range(0xA700, 0xA800)}  # failed for now, or out of resources
_SYNTAXES = ["1.2.840.10008.1.2.1", "1.2.840.10008.1.2"]  # explicit and implicit VR, little-endian
_ADDRESS = re.compile(r"(.+)@(?:\[([0-9A-Fa-f:.]+)\]|([\w.-]+)):([0-9]{1,5})", re.ASCII)


def _checked_title(title: str) -> str:
    if not re.fullmatch(r"[ -\[\]-~]{1,16}", title.strip()):
        raise InputError(f"{title!r} is not an AE title. Use 1 to 16 ASCII characters, without a backslash.")
    return title.strip()


@dataclass(frozen=True)
class Destination:
    """A DICOM storage service."""

    ae_title: str
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Destination":
        """From `AET@host:port`; an IPv6 address goes in square brackets."""
        match = _ADDRESS.fullmatch(text.strip())
        if not match or not 0 < int(match[4]) < 65536:
            raise InputError(
                f"{text!r} is not a DICOM destination. Write AET@host:port, as in PACS@pacs:104."
            )
        return cls(_checked_title(match[1]), match[2] or match[3], int(match[4]))

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.ae_title}@{host}:{self.port}"


class Outbox:
    """The queue in `folder` and the thread that empties it. Processes may share a folder."""

    def __init__(self, folder: Path, destination: Destination, calling_ae: str = "MRSINODE") -> None:
        self.folder, self.destination = Path(folder), destination
        self.calling_ae = _checked_title(calling_ae)
        self._wake, self._last_round, self._halt = threading.Event(), threading.Event(), threading.Event()
        self._thread: threading.Thread | None = None
        self._association: Any = None
        self._stamp = 0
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
        return sorted((self.folder / "pending").glob("*.dcm"))

    def add(self, files: Iterable[Path]) -> None:
        """Queue copies of Part 10 files, on disk when this returns.

        OSError means that some are not queued.
        """
        pending = self.folder / "pending"
        try:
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
        finally:
            self._wake.set()

    def send_now(self, objects: list[bytes]) -> list[bytes]:
        """Offer Part 10 bytes once without touching the disk, which may be full. Returns those not stored."""
        from pydicom import dcmread

        datasets = [dcmread(BytesIO(content)) for content in objects]
        if not datasets:
            return []
        association = self._connect(sorted({dataset.SOPClassUID for dataset in datasets}))
        left = []
        for content, dataset in zip(objects, datasets, strict=True):
            status = None
            with suppress(RuntimeError, ValueError):  # no association, or none for this class
                status = association.send_c_store(dataset).get("Status")
            left += [content] * (status not in STORED)
        association.release()
        return left

    def start(self) -> None:
        """Begin sending, with whatever an earlier process left."""
        if self._thread is None:
            # pynetdicom's log quotes UIDs and the peer's comments.
            logging.getLogger("pynetdicom").setLevel(logging.CRITICAL)
            self._last_round.clear()
            self._halt.clear()
            self._thread = threading.Thread(target=self._run, name="c-store", daemon=True)
            self._thread.start()

    def stop(self, wait_s: float = 5.0) -> None:
        """Try once more, for at most `wait_s`. What is left stays queued for the next start."""
        if self._thread is None:
            return
        self._last_round.set()
        self._wake.set()
        self._thread.join(wait_s)
        self._halt.set()
        if self._thread.is_alive() and (association := self._association) is not None:
            association.dul.kill_dul()  # pynetdicom's thread would keep the process until the peer answers
        self._thread = None
        if left := len(self.pending()):
            log.warning("%d DICOM objects stay queued for %s.", left, self.destination)

    def _run(self) -> None:
        delay_s = FIRST_RETRY_S
        while True:
            self._wake.clear()
            last = self._last_round.is_set()
            try:
                trouble = self._round()
            except OSError as error:
                trouble = error.strerror or type(error).__name__
            except Exception as error:  # the thread must live on; the error's text might quote an object
                trouble = type(error).__name__
            if last or self._halt.is_set():
                return
            if trouble:
                log.warning("C-STORE to %s: %s. Next try in %g s.", self.destination, trouble, delay_s)
            self._wake.wait(delay_s if trouble else LONGEST_RETRY_S)
            delay_s = min(2 * delay_s, LONGEST_RETRY_S) if trouble else FIRST_RETRY_S

    def _round(self) -> str | None:
        """Offer every pending object once. Returns why some must wait, if any must."""
        if not self.pending():
            return None
        lock = FileLock(self.folder / "lock")
        while True:
            with suppress(Timeout):
                held = lock.acquire(timeout=0)
                break
            if self._halt.wait(0.1):
                return None
        with held:
            queue = {path: kind for path in self.pending() if (kind := self._sop_class(path))}
            trouble = None
            while queue and not self._halt.is_set():
                trouble = self._associate(queue) or trouble
            return trouble

    def _sop_class(self, path: Path) -> str | None:
        from pydicom.filereader import read_file_meta_info

        try:
            kind = read_file_meta_info(path).MediaStorageSOPClassUID
            if kind.is_valid:
                return kind
        except Exception:  # pydicom has no one error for a malformed file
            pass
        self._reject(path, "it is not a readable DICOM file")
        return None

    def _connect(self, classes: list[str]) -> Any:
        from pynetdicom import AE, evt

        entity = AE(self.calling_ae)
        entity.connection_timeout = entity.acse_timeout = CONNECT_TIMEOUT_S
        entity.dimse_timeout = entity.network_timeout = REPLY_TIMEOUT_S
        for kind in classes:
            entity.add_requested_context(kind, _SYNTAXES)
        to = self.destination
        remember = (evt.EVT_REQUESTED, lambda event: setattr(self, "_association", event.assoc))
        return entity.associate(to.host, to.port, ae_title=to.ae_title, evt_handlers=[remember])

    def _associate(self, queue: dict[Path, str]) -> str | None:
        """One association. Takes from `queue` what it tried, or everything if the peer is out of reach."""
        classes = sorted(set(queue.values()))[:MAX_CLASSES]
        association = self._connect(classes)
        refused = {context.abstract_syntax for context in association.rejected_contexts}
        if not association.is_established and refused != set(classes):
            queue.clear()
            if association.is_rejected:
                return "the association was rejected; check both AE titles"
            return "no answer"
        trouble = None
        try:
            for path in [path for path, kind in queue.items() if kind in classes]:
                if self._halt.is_set():
                    break
                if (kind := queue.pop(path)) in refused:
                    self._reject(path, f"the peer does not take SOP class {kind}")
                    continue
                trouble = self._store(association, path) or trouble
                if not association.is_established:
                    break
        finally:
            if not self._halt.is_set():
                association.release()
        return trouble

    def _store(self, association: Any, path: Path) -> str | None:
        try:
            status = association.send_c_store(path).get("Status")
        except RuntimeError:  # the association has just ended
            status = None
        except Exception as error:
            self._reject(path, f"it cannot be encoded for the peer ({type(error).__name__})")
            return None
        if status is None:
            if not self._halt.is_set():
                association.abort()
            return "the peer broke off"
        if status in TRY_LATER:
            return f"the peer answered with status {status:04X}"
        if status in STORED:
            path.unlink(missing_ok=True)
            log.info("Sent %s to %s, status %04X.", path.name, self.destination, status)
        else:
            self._reject(path, f"the peer answered with status {status:04X}")
        return None

    def _reject(self, path: Path, reason: str) -> None:
        with suppress(FileNotFoundError):
            move(path, self.folder / "rejected" / path.name)
            log.error("Not sent to %s, and kept as rejected/%s: %s.", self.destination, path.name, reason)
