"""Sending DICOM objects by C-STORE, from a queue on disk that outlives the process.

An object stays in `pending/` until the peer has confirmed it, so a crash can repeat an object but not lose
one. One that the peer will never take moves to `rejected/`. Names and logs hold nothing from an object.

Segmentations go after all else, in an association of their own, so that a peer's trouble with them holds up
no spectra. One whose SOP class the peer does not take leaves the queue: the mask has gone as images too.
"""

import logging
import re
import threading
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import Any
from weakref import WeakSet

from filelock import FileLock, Timeout

from protocols.dicom.queue import DicomQueue, Trouble
from recon_core.errors import InputError

log = logging.getLogger("mrsinode.cstore")

POLL_S = 2.0  # for objects that another process queues
FIRST_RETRY_S, LONGEST_RETRY_S = 1.0, 60.0
CONNECT_TIMEOUT_S, REPLY_TIMEOUT_S = 10.0, 60.0
MAX_CLASSES = 128  # presentation contexts in one association
STORED = {0x0000, 0x0001, 0x0107, 0x0116, *range(0xB000, 0xC000)}  # statuses: success, or a warning
TRY_LATER = {0x0110, 0x0213, *range(0xA700, 0xA800)}  # failed for now, or out of resources
UNUSABLE = -1  # in place of a status, for an object that could not be offered
UNREADABLE = "it is not a readable DICOM file"
SEGMENTATION = "1.2.840.10008.5.1.4.1.1.66.4"
NO_ANSWER, BROKE_OFF = "no answer", "the peer broke off"
NO_SEGMENTATIONS = "the peer does not take DICOM SEG"
# MR images and spectra. Offered nothing that it takes, a peer may reject the whole association.
_COMPANIONS = ["1.2.840.10008.5.1.4.1.1.4", "1.2.840.10008.5.1.4.1.1.4.2"]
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


class Sender:
    """Associations with one destination. Threads may share it: each association is its caller's own.

    `patience_s` replaces the usual waits for the peer's answers.
    """

    def __init__(
        self, destination: Destination, calling_ae: str = "MRSINODE", patience_s: float | None = None
    ) -> None:
        self.destination, self.calling_ae = destination, _checked_title(calling_ae)
        self.patience_s = patience_s
        self.halted = threading.Event()
        self._associations: WeakSet[Any] = WeakSet()
        self._lock = threading.Lock()

    def connect(self, classes: list[str]) -> Any:
        from pynetdicom import AE, evt

        # pynetdicom's log quotes UIDs and the peer's comments.
        logging.getLogger("pynetdicom").setLevel(logging.CRITICAL)
        entity = AE(self.calling_ae)
        entity.connection_timeout = entity.acse_timeout = self.patience_s or CONNECT_TIMEOUT_S
        entity.dimse_timeout = entity.network_timeout = self.patience_s or REPLY_TIMEOUT_S
        for kind in [*classes, *_COMPANIONS] if classes == [SEGMENTATION] else classes:
            entity.add_requested_context(kind, _SYNTAXES)
        to, remember = self.destination, (evt.EVT_REQUESTED, self._remember)
        association = entity.associate(to.host, to.port, ae_title=to.ae_title, evt_handlers=[remember])
        _keep_replies_for_sender(association)
        return association

    def _remember(self, event: Any) -> None:
        with self._lock:
            self._associations.add(event.assoc)
        if self.halted.is_set():
            self.halt()

    def halt(self) -> None:
        """Break off every association, since pynetdicom's threads keep the process until the peer answers."""
        self.halted.set()
        with self._lock:
            for association in self._associations:
                association.dul.kill_dul()
                association.dimse.msg_queue.put((None, None))  # or its caller would wait on for a reply

    def store(self, association: Any, dataset: Any) -> tuple[int | None, str]:
        """The peer's status, or None if it broke off; and why the object is not stored, if it is not."""
        try:
            status = association.send_c_store(dataset).get("Status")
        except RuntimeError:  # the association has just ended
            status = None
        except Exception as error:
            return UNUSABLE, f"it cannot be encoded for the peer ({type(error).__name__})"
        if status is None:
            if not self.halted.is_set():
                association.abort()
            return None, BROKE_OFF
        return status, "" if status in STORED else f"the peer answered with status {status:04X}"

    def release(self, association: Any) -> None:
        if not self.halted.is_set():
            association.release()

    def offer(self, objects: Sequence[bytes]) -> list[str]:
        """Offer Part 10 bytes once, with no queue. Returns for each why it is not stored, or "" if it is."""
        datasets = [_dataset(content) for content in objects]
        causes = dict.fromkeys(range(len(objects)), UNREADABLE)
        for last in (False, True):
            turn = {
                n: own for n, own in enumerate(datasets) if own and (own.SOPClassUID == SEGMENTATION) == last
            }
            causes.update(zip(turn, self._offer(list(turn.values())), strict=True))
        return list(causes.values())

    def _offer(self, datasets: list[Any]) -> list[str]:
        if not datasets or self.halted.is_set():
            return ["sending was stopped"] * len(datasets)
        classes = sorted({dataset.SOPClassUID for dataset in datasets})[:MAX_CLASSES]
        try:
            association = self.connect(classes)
        except (OSError, ValueError) as error:  # the host's name is unknown
            return [_cause(error)] * len(datasets)
        if failure := _failure(association, classes):
            return [failure] * len(datasets)
        refused, causes = _refused(association), []
        try:
            for dataset in datasets:
                if dataset.SOPClassUID in refused:
                    causes.append(_not_taken(dataset.SOPClassUID))
                elif self.halted.is_set():
                    causes.append("sending was stopped")
                else:
                    causes.append(self.store(association, dataset)[1])
        finally:
            self.release(association)
        return causes


def _keep_replies_for_sender(association: Any) -> None:
    """pynetdicom's reactor thread polls the queue of replies, and drops any that it finds.

    It is paused for each request, but without a lock: if it wakes late, as on a busy machine, it polls once
    more, and the sender waits in vain for its reply. Only the sender blocks, so polls are given nothing.
    """
    take = association.dimse.get_msg
    association.dimse.get_msg = lambda block=False: take(block=True) if block else (None, None)


def _dataset(content: bytes) -> Any:
    from pydicom import dcmread

    with suppress(Exception):  # pydicom has no one error for a malformed file
        if (dataset := dcmread(BytesIO(content))).SOPClassUID.is_valid:
            return dataset
    return None


def _cause(error: Exception) -> str:
    """Not the error's text, which might quote an object."""
    return getattr(error, "strerror", None) or type(error).__name__


def _not_taken(kind: str) -> str:
    return NO_SEGMENTATIONS if kind == SEGMENTATION else f"the peer does not take SOP class {kind}"


def _refused(association: Any) -> set[str]:
    return {context.abstract_syntax for context in association.rejected_contexts}


def _failure(association: Any, classes: list[str]) -> str:
    """Why the peer is out of reach, if it is. One that takes none of the classes has answered."""
    if association.is_established or _refused(association) >= set(classes):
        return ""
    return "the association was rejected; check both AE titles" if association.is_rejected else NO_ANSWER


class Outbox(DicomQueue):
    """The queue in `folder` and the thread that empties it."""

    def __init__(self, folder: Path, destination: Destination, calling_ae: str = "MRSINODE") -> None:
        super().__init__(folder)
        self.destination, self._sender = destination, Sender(destination, calling_ae)
        self._wake, self._last_round, self._halt = threading.Event(), threading.Event(), self._sender.halted
        self._thread: threading.Thread | None = None
        self._trouble: Trouble | None = None
        self.prepare()

    def add(self, files: Iterable[Path]) -> None:
        try:
            super().add(files)
        finally:
            self._wake.set()

    def trouble(self) -> Trouble | None:
        """Known even if the disk is too full to note it."""
        return self._trouble or super().trouble()

    def send_now(self, objects: list[bytes]) -> list[bytes]:
        """Offer Part 10 bytes once without touching the disk, which may be full. Returns those not stored."""
        offered = zip(objects, self._sender.offer(objects), strict=True)
        return [content for content, cause in offered if cause not in ("", NO_SEGMENTATIONS)]

    def start(self) -> None:
        """Begin sending, with whatever an earlier process left."""
        if self._thread is None:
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
        self._sender.halt()
        self._thread = None
        if left := len(self.pending()):
            log.warning("%d DICOM objects stay queued for %s.", left, self.destination)

    def _run(self) -> None:
        delay_s = FIRST_RETRY_S
        while True:
            self._wake.clear()
            last, known = self._last_round.is_set(), set(self.pending())
            try:
                cause = self._round()
            except Exception as error:  # the thread must live on
                cause = _cause(error)
            if self._halt.is_set():
                return
            self._tried(cause)
            if last:
                return
            if cause:
                log.warning("C-STORE to %s: %s. Next try in %g s.", self.destination, cause, delay_s)
                self._rest(delay_s, known)
            else:
                self._wake.wait(POLL_S)
            delay_s = min(2 * delay_s, LONGEST_RETRY_S) if cause else FIRST_RETRY_S

    def _tried(self, cause: str | None) -> None:
        since = earlier.since if (earlier := self.trouble()) else time.time()
        self._trouble = Trouble(str(self.destination), cause, since) if cause else None
        if self._trouble != super().trouble():
            self.note(self._trouble)

    def _rest(self, delay_s: float, known: set[Path]) -> None:
        """Wait that long, or until there is a new object, whichever process queued it."""
        until = time.monotonic() + delay_s
        while (left_s := until - time.monotonic()) > 0:
            if self._wake.wait(min(left_s, POLL_S)) or not known.issuperset(self.pending()):
                return

    def _round(self) -> str | None:
        """Offer every pending object once. Returns why some must wait, if any must."""
        if not self.pending():
            return None
        lock = FileLock(self.lock_path)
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
                if trouble and self._wake.is_set() and set(queue.values()) == {SEGMENTATION}:
                    break  # newer spectra are waiting
            return trouble

    def _sop_class(self, path: Path) -> str | None:
        from pydicom.filereader import read_file_meta_info

        try:
            kind = read_file_meta_info(path).MediaStorageSOPClassUID
            if kind.is_valid:
                return kind
        except Exception:  # pydicom has no one error for a malformed file
            pass
        self._reject(path, UNREADABLE)
        return None

    def _associate(self, queue: dict[Path, str]) -> str | None:
        """One association. Takes from `queue` what it tried, or everything if the peer is out of reach."""
        classes = sorted(set(queue.values()) - {SEGMENTATION})[:MAX_CLASSES] or [SEGMENTATION]
        association = self._sender.connect(classes)
        if failure := _failure(association, classes):
            queue.clear()
            return failure
        refused, trouble = _refused(association), None
        try:
            for path in [path for path, kind in queue.items() if kind in classes]:
                if self._halt.is_set():
                    break
                if (kind := queue.pop(path)) in refused:
                    self._give_up(path, kind)
                    continue
                trouble = self._store(association, path) or trouble
                if not association.is_established:
                    break
        finally:
            self._sender.release(association)
        return trouble

    def _store(self, association: Any, path: Path) -> str | None:
        status, cause = self._sender.store(association, path)
        if status is None or status in TRY_LATER:
            return cause
        if cause:
            self._reject(path, cause)
        else:
            path.unlink(missing_ok=True)
            log.info("Sent %s to %s, status %04X.", path.name, self.destination, status)
        return None

    def _give_up(self, path: Path, kind: str) -> None:
        if kind != SEGMENTATION:
            self._reject(path, _not_taken(kind))
            return
        path.unlink(missing_ok=True)
        log.warning("%s does not take DICOM SEG, so it has the mask only as images.", self.destination)

    def _reject(self, path: Path, reason: str) -> None:
        with suppress(FileNotFoundError):
            self.reject(path)
            log.error("Not sent to %s, and kept as rejected/%s: %s.", self.destination, path.name, reason)
