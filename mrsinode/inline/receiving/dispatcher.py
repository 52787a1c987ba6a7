"""Which of the inbox's work is done next, and when. The list is on disk, so a restart loses none of it."""

import logging
import threading
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from time import monotonic, time

from filelock import FileLock, Timeout

from mrsinode.inline.examination.gallery import Gallery, Series, Verdict
from mrsinode.inline.examination.inbox import PROPOSALS, Inbox
from mrsinode.inline.examination.record import find
from mrsinode.inline.receiving.worker import DISK, DONE, Worker
from mrsinode.inline.site import Site

# No message says that a series is whole. It is taken up when nothing has come for it for so long: while its
# association is open, and after that, since some senders open one for each image.
OPEN_QUIET_S, ENDED_QUIET_S = 2.0, 0.25
BUSY_POLL_S, IDLE_POLL_S = 0.05, 2.0
KEEP_WORKER_S = 900.0
RETRY_S = 5.0
MAX_ATTEMPTS = 2
log = logging.getLogger("mrsinode")


class Dispatcher:
    """One thread. `outdated` is called when finished scans are to be reconstructed again."""

    def __init__(self, site: Site, outdated: Callable[[], None]) -> None:
        self.site, self.outdated, self.output = site, outdated, site.settings.output
        self.inbox, self.worker = Inbox(self.output), Worker(self.output)
        self._open: dict[str, int] = {}  # series, each with the thread of the association that is sending it
        self._attempts: Counter[tuple[str, str]] = Counter()
        self._not_before: dict[str, float] = {}
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="gallery", daemon=True)

    def start(self) -> None:
        if self.site.proposes:
            self._thread.start()

    def stop(self) -> None:
        """What is cut off is taken up at the next start."""
        self._stopping.set()
        self.site.inbox_changed.set()
        while self._thread.is_alive():
            self.worker.stop()
            self._thread.join(BUSY_POLL_S)
        self.worker.stop()

    def arrived(self, series: str) -> None:
        self._open[series] = threading.get_ident()
        self.site.inbox_changed.set()

    def association_ended(self) -> None:
        for series, sender in self._open.copy().items():
            if sender == threading.get_ident():
                self._open.pop(series, None)

    def waits_for_disk(self) -> bool:
        return any(monotonic() < then + RETRY_S for then in self._not_before.copy().values())

    def _run(self) -> None:
        needed_at = monotonic()
        while not self._stopping.is_set():
            self.site.inbox_changed.clear()
            if not (work := self.inbox.work()):
                if monotonic() > needed_at + KEEP_WORKER_S:
                    self.worker.stop()
                self.site.inbox_changed.wait(IDLE_POLL_S)
                continue
            needed_at = monotonic()
            try:
                self._step(work)
            except Exception as error:  # the thread must live on; the error's text might name a patient
                cause = getattr(error, "strerror", type(error).__name__)
                log.error("Received images could not be worked on: %s", cause)
                self._stopping.wait(RETRY_S)

    def _step(self, work: list[str]) -> None:
        """Series go first, as they are quick and may bring a better anatomy. Then the latest examination."""
        self.worker.start()
        ages = {name: self.inbox.age_s(name) for name in work}
        if due := [name for name in work if self._is_due(name, ages[name])]:
            name = min(due, key=lambda name: (name.endswith(PROPOSALS), ages[name]))
            with suppress(Timeout), FileLock(self.inbox.folder / "lock", timeout=0):  # nodes may share it
                self._take_up(name)
                return
        self._stopping.wait(BUSY_POLL_S)

    def _is_due(self, name: str, age_s: float) -> bool:
        quiet_s = 0 if name.endswith(PROPOSALS) else OPEN_QUIET_S if name in self._open else ENDED_QUIET_S
        return age_s >= quiet_s and monotonic() >= self._not_before.get(name, 0)

    def _take_up(self, name: str) -> None:
        home, _, part = name.partition(".")
        if not (examination := find(self.output, home)):
            self.inbox.strike(name)
        elif part == PROPOSALS:
            self._propose(Gallery(examination), name)
        else:
            self._file(Gallery(examination), name)

    def _file(self, gallery: Gallery, name: str) -> None:
        home, _, part = name.partition(".")
        before = self.inbox.stamp(name)
        if (failure := self._do(name)) is None:
            return
        if failure:
            series = gallery.series(part) or Series(time=time())
            series.problems = [f"A received series could not be read ({failure}). Send it uncompressed."]
            gallery.file_series(part, series)
        self.inbox.mark(f"{home}.{PROPOSALS}")
        self._strike(name, lambda: self.inbox.stamp(name) == before)
        if filed := gallery.series(part):
            counts = filed.objects, len(filed.anatomies) + bool(filed.mask), len(filed.problems)
            log.info("Examination %s received a series: objects %d, volumes %d, problems %d.", home, *counts)
        if unnamed := gallery.examination.unnamed_in_frame():  # they may now learn their patient
            for scan in unnamed:
                self.site.journal.ask_again(scan)
            self.outdated()

    def _propose(self, gallery: Gallery, name: str) -> None:
        tissues = "tissues" in self.site.automatic
        if anatomy := gallery.unjudged(tissues=tissues):
            if (failure := self._do(name, anatomy)) is None:
                return
            verdict = gallery.verdict(anatomy) or Verdict()
            if failure:
                verdict.refuse(f"Its segmentation failed ({failure}). Draw the mask, or send one.")
                gallery.file_verdict(anatomy, verdict)
            outcome = "was proposed" if verdict.mask else "could not be proposed"
            if not (verdict.tissues or verdict.tissues_refusal):
                log.info("A mask %s for examination %s.", outcome, name.partition(".")[0])
        self._strike(name, lambda: not gallery.unjudged(tissues=tissues))

    def _do(self, name: str, anatomy: str = "") -> str | None:
        """Returns "" when it is done, None when it is to be tried again, or else what went wrong."""
        answer = self.worker.do(name, anatomy)
        self._not_before.pop(name, None)
        if answer != DONE and self._stopping.is_set():
            return None
        if answer == DISK:
            if not self._attempts[name, DISK]:
                log.error("Received images wait, as the disk did not take them. Make room.")
            self._attempts[name, DISK], self._not_before[name] = 1, monotonic() + RETRY_S
            return None
        self._attempts[name, anatomy] += 1
        if not answer and self._attempts[name, anatomy] < MAX_ATTEMPTS:
            return None
        del self._attempts[name, anatomy], self._attempts[name, DISK]
        return "" if answer == DONE else answer or "the process crashed, or took too long"

    def _strike(self, name: str, is_done: Callable[[], bool]) -> None:
        """More may arrive at any moment, so it is asked again afterwards."""
        if is_done():
            self.inbox.strike(name)
            if not is_done():
                self.inbox.mark(name)
