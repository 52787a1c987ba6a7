"""Why the work in the background is slow, for the page to say. It is measured from the processes' times."""

import os
import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from time import monotonic

import psutil

from mrsinode.inline.receiving.worker import processor_s

SHORTEST_S, LONGEST_S = 1.5, 15.0  # between two looks that are compared
FAIR_SHARE = 0.5  # of a core: a job that gets less is waiting, and a process that takes more is in its way
NODE = "The node's other work, such as a scan, goes first."
OTHERS = "Other programs keep the node's machine busy."


@dataclass(frozen=True)
class Busy:
    """A process with work in hand."""

    pid: int
    jobs: tuple[str, ...]  # in the page's words
    since: float  # by `monotonic`


class Waits:
    """Threads may share it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._looked_at, self._text = -LONGEST_S, ""
        self._times_s: dict[int, float] = {}  # by process, at that look

    def text(self, busy: Sequence[Busy]) -> str:
        """What is waiting for a core, and for whom; or "" if nothing is."""
        with self._lock:
            if not busy or monotonic() - self._looked_at >= SHORTEST_S:
                self._text = self._look(busy)
            return self._text

    def _look(self, busy: Sequence[Busy]) -> str:
        then, before = self._looked_at, self._times_s
        self._looked_at = monotonic()
        self._times_s = {pid: processor_s(pid) for pid in (os.getpid(), *(own.pid for own in busy))}
        if (span_s := self._looked_at - then) > LONGEST_S:
            return ""
        both = before.keys() & self._times_s.keys()
        has_core = {pid: self._times_s[pid] - before[pid] >= FAIR_SHARE * span_s for pid in both}
        watched = [own for own in busy if own.pid in both and own.since <= then]
        waiting = [
            job for own in watched if not has_core[own.pid] and _wants_core(own.pid) for job in own.jobs
        ]
        if not waiting:
            return ""
        cause = NODE if any(has_core.values()) else OTHERS
        return f"Waiting for a free processor core: {', '.join(dict.fromkeys(waiting))}. {cause}"


def _wants_core(pid: int) -> bool:
    """And is not waiting for something else, such as the disk."""
    with suppress(psutil.Error):
        return bool(psutil.Process(pid).status() == psutil.STATUS_RUNNING)
    return False
