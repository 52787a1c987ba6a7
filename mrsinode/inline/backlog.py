"""Work without a client: what a killed process or a full disk left, and results that a later scan updates."""

import gc
import logging
import threading
from contextlib import suppress
from time import time

from filelock import BaseFileLock

from mrsinode.inline.examination.record import Examination
from mrsinode.inline.filing import Filing, describe
from mrsinode.inline.intake import Intake
from mrsinode.inline.journal import Entry
from mrsinode.inline.pulseq import translate_spool
from mrsinode.inline.repeats import export_of
from mrsinode.inline.site import Site
from protocols.mrd.wire import Id
from protocols.spool import SUFFIX
from readers.scans import open_scan
from recon_core.errors import InputError

ROUND_EVERY_S = 5.0
MAX_ATTEMPTS = 5  # so that a scan which kills the process cannot keep the node down
MAX_UNSAVED = 8
log = logging.getLogger("mrsinode")


class Backlog:
    """One thread, which goes through the journal's list. It leaves alone what another process holds."""

    def __init__(self, site: Site) -> None:
        self.site, self.journal = site, site.journal
        self.unsaved: list[Filing] = []
        self._orphaned: set[str] = set()  # the examinations that had unfinished scans at the start
        self._changed = threading.Condition()
        self._asked, self._answered, self._stopping = 1, 0, False  # rounds
        self._thread = threading.Thread(target=self._run, name="backlog", daemon=True)

    def start(self) -> None:
        with suppress(OSError):
            self._adopt()
        entries = filter(None, map(self.journal.read, self.journal.unfinished()))
        self._orphaned = {e.examination for e in entries if e.outcome == "open" and not e.source}
        self._thread.start()

    def _adopt(self) -> None:
        """List the spools that have neither an entry nor results."""
        for path in self.site.spools.glob(f"*{SUFFIX}"):
            if not (
                self.journal.path(path.stem).exists() or (self.site.settings.output / path.stem).exists()
            ):
                self.journal.mark(path.stem)

    def keep(self, filing: Filing) -> None:
        """Take over a session whose results or entry the disk has not taken."""
        with self._changed:
            self.unsaved.append(filing)
            self._asked += 1
            self._changed.notify_all()

    def settle(self, timeout_s: float | None) -> None:
        """Have a round made, and wait for its end."""
        with self._changed:
            wanted = self._asked = self._asked + 1
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._answered >= wanted or not self._thread.is_alive(), timeout_s)

    def wait_for(self, examination: str, timeout_s: float) -> None:
        """Let the examination's orphans be finished first, as a new scan may need their noise or water."""
        if examination in self._orphaned:
            with self._changed:
                self._changed.wait_for(lambda: examination not in self._orphaned, timeout_s)

    def stop(self, timeout_s: float) -> None:
        """What is cut off is taken up at the next start."""
        with self._changed:
            self._stopping = True
            self._changed.notify_all()
        if self._thread.is_alive():
            self._thread.join(timeout_s)
        for filing in () if self._thread.is_alive() else self.unsaved:
            if not filing.flush():
                filing.say(logging.ERROR, "stopping with its results not saved; what was spooled remains.")
            filing.release()

    def _run(self) -> None:
        while not self._stopping:
            asked = self._asked
            try:
                self._round()
            except Exception as error:  # the thread must live on; the error's text might name a patient
                log.error("The backlog met an error: %s", getattr(error, "strerror", type(error).__name__))
            with self._changed:
                self._answered, self._orphaned = asked, set()
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._stopping or self._asked > self._answered, ROUND_EVERY_S)

    def _round(self) -> None:
        for filing in list(self.unsaved):
            if (done := filing.flush()) or len(self.unsaved) > MAX_UNSAVED:
                self.unsaved.remove(filing)
                filing.release()
                filing.say(
                    logging.INFO if done else logging.ERROR, "saved." if done else "left to its spool."
                )
        more = True
        while more:  # finishing one may outdate another
            more = False
            for name in self.journal.unfinished():
                if not (self._stopping or self.unsaved) and (lock := self.journal.hold(name)):
                    more |= self._finish(name, lock)

    def _finish(self, name: str, lock: BaseFileLock) -> bool:
        """Returns whether that has made more work."""
        filing = Filing(self.site, self.journal.read(name) or self._blank(name), lock)
        filing.entry.forwards |= self.site.outbox is not None and not filing.entry.source
        try:
            if self._needs_reconstruction(filing):
                self._reconstruct(filing)
                gc.collect()
        finally:
            if filing.flush():
                filing.release()
            else:
                self.unsaved.append(filing)
        return filing.outdates

    def _blank(self, name: str) -> Entry:
        spool = self.site.spools / f"{name}{SUFFIX}"
        return Entry(name=name, began=spool.stat().st_mtime if spool.exists() else time())

    def _needs_reconstruction(self, filing: Filing) -> bool:
        entry, path = filing.entry, filing.spool.path
        if self.journal.is_asked_again(entry.name):
            self.journal.mark(entry.name)
            entry.outdated, was_outdated = True, entry.outdated
            self.journal.write(entry)  # so that a kill does not lose the request
            self.journal.take_request(entry.name)
            with suppress(InputError), open_scan(path) as source:
                examination = Examination(self.site.settings.output, source.header.exam)
                entry.outdated = was_outdated or examination.is_outdated(entry.name)
        grown = path.is_file() and path.stat().st_size != entry.spool_bytes
        return entry.outcome == "open" or entry.outdated or (grown and entry.outcome != "failed")

    def _reconstruct(self, filing: Filing) -> None:
        entry = filing.entry
        intake = Intake(filing, entry.config or self.site.config)
        entry.attempts += 1
        filing.note()
        try:
            if entry.attempts > MAX_ATTEMPTS:
                raise InputError(f"The node ended {MAX_ATTEMPTS} times while reconstructing its spool.")
            self._read(filing, intake)
            if entry.has_result and intake.readouts < entry.readouts:
                raise InputError("Its spool has fewer readouts than its result, which stays as it is.")
            finished = intake.conclude(entry.cause)
            if finished is None and entry.outcome == "open":
                raise InputError("The node ended before the first readout was spooled.")
        except Exception as error:
            filing.say(logging.ERROR, describe(error))
            intake.fail(describe(error), entry.cause)
            return
        try:
            if finished:
                filing.save(finished, export_of(finished, entry), intake.readouts)
        except Exception as error:
            filing.say(logging.WARNING, f"The results could not be saved in full. {describe(error)}")

    def _read(self, filing: Filing, intake: Intake) -> None:
        entry, spool = filing.entry, filing.spool
        if not spool.path.is_file():
            raise InputError("It has no spool to be reconstructed from.")
        translate_spool(spool, self.site.sequences)
        closed = False
        for message in spool.messages(seal=not (entry.cause or entry.source)):
            closed = message.id == Id.CLOSE
            intake.take(message)
        if not closed:
            entry.cause = entry.cause or "its spool ends early"
