"""Whether results can be stored and sent. It is judged afresh each time, from the work in hand alone."""

import os
import uuid
from contextlib import suppress
from pathlib import Path
from time import time
from typing import TYPE_CHECKING, Literal, NamedTuple

from mrsinode.inline.journal import Journal
from mrsinode.inline.upkeep.layout import FOLDERS, made_by_the_node, nearest
from mrsinode.inline.upkeep.locks import is_in_hand, is_locked
from protocols.dicom.queue import DicomQueue

if TYPE_CHECKING:
    from mrsinode.inline.node import Node

PROBE_BYTES = 16384
UNTRIED_S = 60.0  # an object that has waited this long without an attempt has no sender
NEEDS_SENDER = "Start the node with --dicom-to."


class Reason(NamedTuple):
    check: Literal["store", "send"]
    text: str


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def diagnose(output: Path, node: "Node | None" = None) -> list[Reason]:
    """The `node`, if it is this process's, knows what a full disk keeps it from writing down."""
    reasons = []
    if (node or not is_visitor(output)) and (fault := _write_fault(output)):
        reasons.append(Reason("store", fault))
    if node and (count := len(node.backlog.unsaved)):
        reasons.append(Reason("store", f"The disk has not taken the files of {counted(count, 'session')}."))
    return reasons + _of_sessions(Journal(output), node) + _of_queue(queue_of(output, node), node)


def queue_of(output: Path, node: "Node | None") -> DicomQueue:
    return (node and node.site.outbox) or DicomQueue(output / "outbox")


def is_visitor(output: Path) -> bool:
    """Whether this user may only read another's node, so that a failed write says nothing of it."""
    with suppress(OSError, AttributeError):  # Windows has no user ids
        own = made_by_the_node(output)
        return own.stat().st_uid != os.geteuid() and not (
            os.access(own, os.W_OK) and os.access(output, os.W_OK)
        )
    return False


def try_writing(folder: Path) -> os.stat_result:
    """Write a small file and remove it. Returns what it was."""
    probe = folder / f".mrsinode-{uuid.uuid4().hex[:12]}.probe"
    try:
        probe.write_bytes(os.urandom(PROBE_BYTES))  # which no file system can compress away
        return probe.stat()
    finally:
        with suppress(OSError):
            probe.unlink()


def _write_fault(output: Path) -> str:
    where = "The output folder"
    try:
        device = try_writing(nearest(output)).st_dev
        for name in (*FOLDERS, "journal/todo", "outbox/pending"):
            where = f"The folder {name}"
            if os.path.lexists(folder := output / name) and not (
                folder.is_dir() and os.access(folder, os.W_OK) and folder.stat().st_dev == device
            ):
                try_writing(folder)
    except OSError as error:
        return f"{where} cannot be written ({error.strerror})."
    return ""


def _of_sessions(journal: Journal, node: "Node | None") -> list[Reason]:
    troubled, owed = [], 0
    for name in journal.unfinished():
        if not (entry := journal.read(name)):
            continue
        if entry.trouble:
            troubled.append(entry)
        elif entry.owed and node:
            owed += node.site.outbox is None and not is_in_hand(journal, name)
        elif entry.owed and not is_in_hand(journal, name):  # it may have ended since it was read
            owed += bool((entry := journal.read(name)) and entry.owed)
    reasons = []
    if troubled:
        more = f" Likewise {counted(len(troubled) - 1, 'other session')}." * (len(troubled) > 1)
        reasons.append(Reason("store", f"Session {troubled[-1].name}: {troubled[-1].trouble}{more}"))
    if owed:
        text = f"Nothing is sending {counted(owed, 'result')} owed to the archive. {NEEDS_SENDER}"
        reasons.append(Reason("send", text))
    return reasons


def waited_s(pending: list[Path]) -> float | None:
    """How long the oldest of them has."""
    for path in pending:
        with suppress(OSError):  # it has just been sent
            return max(time() - path.stat().st_mtime, 0.0)
    return None


def _of_queue(queue: DicomQueue, node: "Node | None") -> list[Reason]:
    texts = []
    if pending := queue.pending():
        objects = counted(len(pending), "DICOM object")
        unattended = not node.site.outbox if node else (waited_s(pending) or 0) > UNTRIED_S
        if (trouble := queue.trouble()) and not (node and unattended):
            texts.append(f"{objects} could not be sent to {trouble.destination}: {trouble.cause}.")
        elif unattended and not is_locked(queue.lock_path):
            texts.append(f"Nothing is sending {objects} in the queue. {NEEDS_SENDER}")
    if rejected := queue.rejected():
        texts.append(
            f"The archive rejected {counted(len(rejected), 'DICOM object')}. "
            "Mend the cause in the log, then run `mrsinode resend` with --rejected."
        )
    return [Reason("send", text) for text in texts]
