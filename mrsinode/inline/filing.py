"""What one session leaves on disk, in an order that a kill at any point can be recovered from.

The entry comes before the spool. Then come the examination's record, the results, the outcome in the entry,
and the queue for the archive. Only after all of them is the session struck off the journal's list.
"""

import logging
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from time import time

from filelock import BaseFileLock

from gadgets.chain.run import Run
from mrsinode.inline.examination.record import Examination
from mrsinode.inline.examination.sketch import Sketch
from mrsinode.inline.journal import Entry, Outcome
from mrsinode.inline.site import Site
from mrsinode.results.checksums import describe_input
from mrsinode.results.dicom import DicomExport
from mrsinode.results.result import Result
from mrsinode.results.staging import staged_folder
from protocols.spool import SUFFIX, Spool
from recon_core.errors import InputError
from recon_core.model.header import Exam
from recon_core.model.spectra import Spectra

log = logging.getLogger("mrsinode")


@dataclass(frozen=True, eq=False)
class Finished:
    run: Run
    spectra: Spectra
    sketch: Sketch
    files: list[tuple[str, Path]]  # the inputs besides its own spool, each with its role


def describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}."
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


class Filing:
    """With a `lock`, the session is being taken up again from its spool."""

    def __init__(self, site: Site, entry: Entry, lock: BaseFileLock | None = None) -> None:
        self.site, self.entry, self.lock, self.resumed = site, entry, lock, lock is not None
        self.folder = site.settings.output / entry.name
        self.spool = Spool(site.spools / f"{entry.source or entry.name}{SUFFIX}")
        self.examination: Examination | None = None
        self.outdates = False  # whether it has something for other scans
        self.unsaved: tuple[Finished, DicomExport] | None = None
        self.unsent: list[bytes] | None = None  # of the unsaved objects, once sending them has been tried
        self._sketch: Sketch | None = None  # that is not yet in the record

    def join(self, exam: Exam) -> Examination:
        self.examination = Examination(self.site.settings.output, exam)
        self.entry.examination, protocol = self.examination.key, self.for_log(exam.protocol_name)
        for word in (exam.patient_id, *re.findall(r"[^\W_]+", exam.patient_name)[:16]):  # sites type them in
            protocol = re.sub(re.escape(word), "…", protocol, flags=re.I) if 2 < len(word) < 65 else protocol
        self.entry.protocol = protocol[:64]
        return self.examination

    def note(self) -> bool:
        """Write the entry, if the disk allows."""
        journal = self.site.journal
        try:
            self.lock = self.lock or journal.hold(self.entry.name)
            journal.mark(self.entry.name)
            journal.write(self.entry)
        except OSError:
            return False
        return True

    def served(self, sketch: Sketch, outcome: Outcome, readouts: int) -> None:
        """File a session that has no result of its own."""
        self._sketch, self.entry.readouts = sketch, readouts
        self._ended(outcome)
        what = "the header of a noise scan" if sketch.kind == "header" else f"only {outcome}"
        self.say(logging.INFO, f"{what}, {readouts} readouts")

    def failed(self, error: str, sketch: Sketch | None) -> None:
        """Results that were saved earlier stay."""
        self.entry.error = self.for_log(error)
        if not (self.entry.has_result or self.unsaved):
            self._sketch = sketch
        self._ended(self.entry.outcome if self.entry.has_result else "failed")

    def save(self, finished: Finished, export: DicomExport, readouts: int) -> None:
        """After an OSError the results stay in `unsaved`, for `flush`."""
        self._sketch, self.unsaved, self.unsent = finished.sketch, (finished, export), None
        self.entry.readouts = readouts
        try:
            self._save(finished, export)
        finally:
            state = f"{finished.spectra.method}, {'partial' if finished.run.header.partial else 'complete'}"
            how = " updated:" if self.entry.revision else " recovered:" if self.resumed else ""
            how = f" repeat of {self.entry.source}:" if self.entry.source else how
            warnings = len(finished.run.warnings)
            self.say(logging.INFO, f"{how} {state}, {readouts} readouts, warnings: {warnings}".lstrip())

    def _save(self, finished: Finished, export: DicomExport) -> None:
        try:
            self.site.claims.sync()
            self._record()
            mishap = self._write(finished, export)
        except (OSError, InputError) as error:
            self.entry.trouble = f"Its results could not be saved. {self.for_log(describe(error))}"
            self.note()
            raise
        except Exception as error:  # which trying again would not cure
            self.unsaved = None
            self.failed(describe(error), None)
            raise
        self._saved(finished)
        if mishap:
            raise mishap

    def _write(self, finished: Finished, export: DicomExport) -> Exception | None:
        """Returns the error that left only the spectra's DICOM objects to be written, if one did."""
        files = [("scan", self.spool.path)] * (not self.spool.failed) + finished.files
        inputs = [describe_input(role, path) for role, path in files if path.is_file()]
        result = Result(finished.run, finished.spectra, inputs, [path for _, path in files], export=export)
        try:
            with self.site.saving:
                result.save(self.folder, overwrite=True)
        except OSError:
            raise
        except Exception as error:  # the report, most likely
            with staged_folder(self.folder, overwrite=True) as stage:
                (stage / "dicom").mkdir()
                for name, content in export.spectra():
                    (stage / "dicom" / name).write_bytes(content)
            return error
        return None

    def _saved(self, finished: Finished) -> None:
        entry, header = self.entry, finished.run.header
        entry.held = self._holds(finished)
        entry.owed = entry.forwards and not entry.held and self.unsent != []
        entry.revision, entry.error, entry.trouble, self.unsaved = header.revision, "", "", None
        self._ended("partial" if header.partial else "complete")

    def _holds(self, finished: Finished) -> bool:
        return self.entry.forwards and finished.sketch.unnamed and self.site.settings.hold_unnamed

    def _ended(self, outcome: Outcome) -> None:
        entry = self.entry
        with suppress(OSError):
            self._record()
        with suppress(OSError):
            entry.spool_bytes = self.spool.path.stat().st_size
        entry.outcome, entry.ended = outcome, entry.ended or time()
        entry.attempts, entry.outdated = 0, False
        self.note()

    def _record(self) -> None:
        """A repeat stays out of the record, where it would count as a scan."""
        if self._sketch and self.examination and not self.entry.source:
            if self.spool.failed:  # what is left of it must neither serve others nor replace its result
                self._sketch.whole, self._sketch.method = False, ""
            self.examination.add(self._sketch)
            for name in self.examination.outdated_by(self._sketch):
                self.site.journal.ask_again(name)
                self.outdates = True
        self._sketch = None

    def flush(self) -> bool:
        """Do what is left, as far as the disk allows. Returns whether nothing more is held in memory."""
        if self.unsaved:
            with suppress(Exception):
                self._save(*self.unsaved)
        if self.unsaved:
            self._send_unsaved(*self.unsaved)
            return False
        self._queue()
        try:
            self._record()
        except OSError:
            return False
        return not (self.lock or self.entry.outcome != "open") or self.note()

    def _send_unsaved(self, finished: Finished, export: DicomExport) -> None:
        if not self.site.outbox or self._holds(finished):
            return
        if self.unsent is None:
            objects = (*export.spectra(), *export.images(), *export.water(), *export.segmentation())
            self.unsent = [content for _, content in objects]
        self.unsent = self.site.outbox.send_now(self.unsent)

    def _queue(self) -> None:
        entry = self.entry
        if not (entry.owed and self.site.outbox):
            return
        try:
            self.site.outbox.add(sorted(self.folder.glob("dicom*/*.dcm")))
        except OSError as error:
            if not entry.trouble:
                self.say(logging.ERROR, f"the DICOM objects could not be queued ({error.strerror}).")
            entry.trouble = f"Its results could not be queued. {describe(error)}"
        else:
            entry.owed, entry.trouble = False, ""

    def release(self) -> None:
        """Whatever is still undone is left to the backlog."""
        entry = self.entry
        if self.lock:
            done = not (entry.outcome == "open" or entry.outdated or entry.owed or self.unsaved)
            self.site.journal.release(entry.name, self.lock, done=done)
            self.lock = None

    def say(self, level: int, text: str) -> None:
        entry = self.entry
        log.log(level, "%s: %s (protocol %s, client %s)", entry.name, self.for_log(text),
                entry.protocol or "not stated", entry.client or "not known")  # fmt: skip

    def for_log(self, text: str) -> str:
        """One line, without quoted input or anything that identifies the patient."""
        text = re.sub(r"""(?<!\w)('[^']*'|"[^"]*")""", "'…'", text[:1000])
        exam = self.examination.exam if self.examination else Exam()
        values = [exam.patient_name, exam.patient_id, exam.birth_date, exam.frame_of_reference_uid]
        for value in values:
            text = text.replace(value, "…") if len(value) > 2 else text
        return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)
