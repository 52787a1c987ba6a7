"""Sending saved DICOM objects again, as they are: through the node's queue, or at once to a given peer."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from mrsinode.inline.journal import Journal
from mrsinode.inline.upkeep.health import try_writing
from mrsinode.inline.upkeep.layout import SESSION, dicom_files, made_by_the_node, names_in, require_node
from mrsinode.inline.upkeep.ledger import Ledger
from mrsinode.inline.upkeep.locks import holding
from mrsinode.inline.upkeep.privacy import private_files
from protocols.cstore import NO_SEGMENTATIONS, Sender
from protocols.dicom.queue import DicomQueue
from recon_core.errors import InputError

BUSY_S = 5.0  # how long to wait for a session that the node is working on
BATCH = 64  # rejected objects in memory at once
REJECTED = "rejected"


class Sent(NamedTuple):
    name: str  # a session's, or REJECTED
    done: int  # the objects that were queued, or stored
    total: int
    causes: list[str]  # why the others were not

    @property
    def failed(self) -> bool:
        """A peer that takes no SEG has the mask as images."""
        return any(cause != NO_SEGMENTATIONS for cause in self.causes)


class Resending:
    """With a `sender`, the queue's pending objects are left alone: they are meant for the node's archive."""

    def __init__(self, output: Path, sender: Sender | None) -> None:
        require_node(output)
        self.output, self.sender = output, sender
        self.journal, self.queue = Journal(output), DicomQueue(output / "outbox")

    def run(self, names: Sequence[str], *, held: bool, rejected: bool) -> Iterator[Sent]:
        """Nothing is sent unless all the names are known."""
        chosen = list(dict.fromkeys(self._checked(names) + (self._held() if held else [])))
        rejected = rejected and bool(self.queue.rejected())
        if not (chosen or rejected):
            return
        with private_files():
            self._require_owner()
            if not self.sender:
                self.queue.prepare()
            yield from map(self._session, chosen)
            if rejected:
                yield self._rejected()

    def _checked(self, names: Sequence[str]) -> list[str]:
        """A name is looked up in the folder's lists, and never joined to a path before that."""
        known = {*names_in(self.journal.folder, ".json"), *filter(SESSION.fullmatch, names_in(self.output))}
        for name in names:
            if name not in known:
                raise InputError(
                    f"{self.output} has no session named {name[:80]!r}. "
                    "Give the name of its folder of results, without a path."
                )
            if not dicom_files(self.output / name):
                raise InputError(
                    f"Session {name} has no saved DICOM objects: it made none, or they are deleted."
                )
        return list(names)

    def _held(self) -> list[str]:
        return [brief.name for brief in Ledger(self.journal).briefs() if brief.held]

    def _require_owner(self) -> None:
        """The node could not read what another user wrote, even root."""
        own = made_by_the_node(self.output)
        with suppress(OSError):  # a full disk is no reason not to send
            try:
                if try_writing(own).st_uid == own.stat().st_uid:
                    return
            except PermissionError:
                pass
            raise InputError(
                f"{own} belongs to another user, or is not writable. Run this as the node's user."
            )

    def _session(self, name: str) -> Sent:
        with holding(self.journal, name, BUSY_S) as ours:
            files = dicom_files(self.output / name)
            if not (ours and files):
                cause = "its results are deleted" if ours else "the node is working on it; try again"
                return Sent(name, 0, len(files), [cause])
            try:
                sent = _sent(name, self._pass_on(files))
            except OSError as error:
                cause = "it could not be read" if self.sender else "it could not be queued in full"
                return Sent(name, 0, len(files), [f"{cause} ({error.strerror})"])
            if not sent.failed and (entry := self.journal.read(name)) and (entry.held or entry.owed):
                entry.trouble = "" if entry.owed else entry.trouble
                entry.held = entry.owed = False
                try:
                    self.journal.write(entry)
                except OSError as error:
                    sent.causes.append(f"the journal still lists it as unsent ({error.strerror})")
        return sent

    def _pass_on(self, files: list[Path]) -> list[str]:
        if self.sender:
            return self.sender.offer([file.read_bytes() for file in files])
        self.queue.add(files)
        return [""] * len(files)

    def _rejected(self) -> Sent:
        if not self.sender:
            return _sent(REJECTED, [""] * self.queue.restore())
        paths, causes = self.queue.rejected(), []
        for start in range(0, len(paths), BATCH):
            batch = paths[start : start + BATCH]
            causes += self.sender.offer([path.read_bytes() for path in batch])
            for path, cause in zip(batch, causes[start:], strict=True):
                if not cause:
                    path.unlink(missing_ok=True)
        return _sent(REJECTED, causes)


def _sent(name: str, causes: list[str]) -> Sent:
    return Sent(name, causes.count(""), len(causes), list(dict.fromkeys(filter(None, causes))))
