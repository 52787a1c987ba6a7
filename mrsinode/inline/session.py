"""One client, from its config to the close."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from time import monotonic, time
from typing import NamedTuple

import numpy as np

from mrsinode.inline.backlog import Backlog
from mrsinode.inline.filing import Filing, Finished, describe
from mrsinode.inline.intake import Intake
from mrsinode.inline.journal import Entry, new_name
from mrsinode.inline.live import LiveScan
from mrsinode.inline.pulseq import Translator
from mrsinode.inline.running import PAUSE_S, Pace, Running
from mrsinode.inline.site import Site
from mrsinode.results.replies import Replies, running_images
from protocols.mrd.image import Image
from protocols.mrd.wire import Chunks, Id, Message, encode
from protocols.server import Link
from readers.siemens.converted import table_mm
from recon_core import VERSION
from recon_core.errors import InputError
from recon_core.model.readout import Flag
from recon_core.model.spectra import Spectra

QUIET_S = 0.5
GREETING_S = 60.0  # the silence allowed before the header
ORPHANS_S, UPDATES_S = 60.0, 10.0  # the longest waits for the backlog: before the spectra, and the close
FLUSH_S = 0.1  # the longest that the pictures wait for the spectra to go out
RUNNING_EVERY_S = 1.0
MAX_BACKLOG = 1024
ANSWERS = {
    "ismrmrd::version": "1.15.0",
    "gadgetron::version": f"mrsinode {VERSION}",
    "gadgetron::build": f"mrsinode {VERSION}",
    "gadgetron::info": f"mrsinode {VERSION}",
    "gadgetron::info::python": "1",
    "gadgetron::info::cuda": "0",
    "gadgetron::cuda::devices": "0",
}


class Ending(NamedTuple):
    cause: str = ""  # why the stream ended early, if it did
    error: str = ""  # what to report for it


class Session:
    """After a failure the stream is still spooled to its end, so the scan can be reconstructed later.

    Gadgetron hangs up on an error, so it hears of one only then.
    """

    def __init__(self, site: Site, backlog: Backlog, link: Link, gadgetron: bool) -> None:
        self.site, self.backlog, self.link = site, backlog, link
        self.entry = Entry(
            name=new_name(),
            began=time(),
            client=link.peer,
            config=site.config,
            forwards=site.outbox is not None,
        )
        self.filing = Filing(site, self.entry)
        self.spool, self.intake = self.filing.spool, Intake(self.filing, site.config, gadgetron)
        self.spool.on_failure = self._spool_failed
        self.error, self.logged = "", False
        self.delivered = False  # whether the results cover all that has arrived
        self.at_last = False  # whether the latest readout was flagged as the last
        self.trust_last = True
        self.heard_at = 0.0  # when the latest readout arrived
        self.running_due, self.pace = 0.0, Pace()
        self.told: set[str] = set()
        self.snapshot: tuple[Spectra | None, np.ndarray | None] = None, None  # with its encodes

    def seen(self) -> Running:
        """For other threads: it only reads references."""
        entry, scan, examination = self.entry, self.intake.scan, self.filing.examination
        folder = examination.folder.name if examination and examination.folder else ""
        header = scan.arrivals.reading.header if scan else None
        return Running(
            entry.name, folder, entry.protocol, header, self.intake.readouts, *self.snapshot, entry.began
        )

    def run(self, preamble: Iterable[Message]) -> None:
        """The results are saved and queued for the archive before the client is sent its close."""
        self.link.timeout_s = min(GREETING_S, self.site.settings.timeout_s)
        filing = self.filing
        try:
            ending = self._receive(preamble)
            self.entry.cause = ending.cause
            self._conclude(ending)
        finally:
            self.spool.close()
            if not filing.unsaved and filing.flush():
                filing.release()
            else:
                self.backlog.keep(filing)
            if filing.outdates:
                self.backlog.settle(UPDATES_S)
            if self.error and self.intake.relayed:
                self.link.send(Id.ERROR, self.error)
            self.link.send(Id.CLOSE)

    def fail(self, error: Exception) -> None:
        """The first failure is the one that counts."""
        if not self.error:
            self.error = describe(error)
            self._tell(f"ERROR {self.error}")
        if self.intake.scan:
            self.intake.scan.drop()
            self._log_error()

    def _log_error(self) -> None:
        """Not before the header, if one comes: it names the protocol, and what must be left out."""
        if self.error and not self.logged:
            self.logged = True
            self.filing.say(logging.ERROR, self.error)

    def _receive(self, preamble: Iterable[Message]) -> Ending:
        """Spool each message, and act on it unless the session has failed."""
        translator = Translator(self.site.sequences, self.fail, lambda: self.intake.relayed)
        try:
            for message, raw in translator.over(self._messages(preamble)):
                if message.id == Id.ACQUISITION and not self.heard_at:
                    self.filing.note()
                self.spool.write(message.id, raw)
                if message.id == Id.CLOSE:
                    break
                self._follow(message)
                if not self.error or message.id == Id.HEADER:
                    with self._guarded():
                        self._take(message)
        except (EOFError, TimeoutError, InputError) as interruption:
            return self._ending(interruption)
        return Ending()

    def _ending(self, interruption: Exception) -> Ending:
        """A client that hangs up or falls silent after its results have gone out has done no wrong."""
        if isinstance(interruption, InputError):
            return Ending("the stream became unreadable", str(interruption))
        if self.delivered:
            return Ending()
        if isinstance(interruption, TimeoutError):
            error = f"Nothing arrived for {self.link.timeout_s:g} s. For longer pauses, raise --timeout."
            return Ending("the client fell silent", error)
        if self.link.stopping.is_set():
            return Ending("the server was stopped", "The server was stopped before the scan ended.")
        error = "The stream ended without its close message." if self.intake.scan else ""
        return Ending("the connection was lost", error)

    def _messages(self, preamble: Iterable[Message]) -> Iterator[tuple[Message, Chunks]]:
        for message in preamble:
            if message.id not in (Id.WAVEFORM, Id.ARRAY):
                yield message, encode(message.id, message.value)
        while True:
            if not self.link.readable(QUIET_S):
                self._on_silence()
            message = self.link.decoder.next()
            if message.id == Id.HEADER:  # which the translator may hold back
                self.link.timeout_s = self.site.settings.timeout_s
            yield message, self.link.decoder.raw

    def _follow(self, message: Message) -> None:
        """Keep track of where the stream is, even after a failure."""
        if message.id in (Id.HEADER, Id.ACQUISITION):
            self.link.timeout_s = self.site.settings.timeout_s
        if message.id == Id.ACQUISITION:
            readout, self.heard_at = message.value, monotonic()
            self.at_last = bool(readout.flags & Flag.LAST_IN_MEASUREMENT) and readout.role != "noise"

    def _on_silence(self) -> None:
        scan = self.intake.scan
        if scan and not self.error:
            with self._guarded():
                scan.watch()
                if not self.intake.readouts:
                    self.intake.request.chosen()
        if self.error:
            if not self.intake.relayed and (self.at_last or not self.heard_at):  # it may wait for an answer
                self.link.send(Id.CLOSE)
        elif scan and scan.arrivals.signals and self.at_last and self.trust_last:
            self._finish_early(scan)

    def _finish_early(self, scan: LiveScan) -> None:
        if self.delivered or self.spool.failed:
            return
        self.spool.seal()
        self.backlog.wait_for(self.entry.examination, ORPHANS_S)
        try:
            finished = self.intake.finish(scan)
        except Exception:  # more may come; if not, the same error is reported at the close
            self.trust_last = False
            return
        with self._guarded():
            self._deliver(finished)

    def _take(self, message: Message) -> None:
        if message.id == Id.QUERY and not self.intake.relayed and self.link.backlog < MAX_BACKLOG:
            number, query = message.value
            self.link.send(Id.RESPONSE, (number, ANSWERS.get(query.strip(), "Unknown query")))
        request, is_readout = self.intake.request, message.id == Id.ACQUISITION
        if is_readout and self.delivered:
            self.delivered = self.trust_last = False
            request.note("Readouts followed the one flagged as last, so these results replace earlier ones.")
        is_signal = is_readout and message.value.role == "signal"
        if self.intake.take(message):
            self.delivered = False
        if is_signal and self.intake.scan and not self.at_last:
            self._show_running(self.intake.scan)

    def _show_running(self, scan: LiveScan) -> None:
        """At most a fifth of the time goes on these, and none unless the client or the console looks."""
        sends = "running" in self.intake.request.options and not self.link.backlog
        watched, spectra = self.site.audience.is_present, None
        self.pace.count(self.heard_at)
        if not (sends or watched) or monotonic() < self.running_due or scan.chain is None:
            return
        if not sends and (not self.pace.has_room(scan.chain.run.header) or self.link.readable(PAUSE_S)):
            return  # the console must not delay the result
        started = monotonic()
        with self._optional("Running spectra could not be made") if sends else suppress(Exception):
            spectra = scan.chain.snapshot()
            if spectra and sends:
                self._send(running_images(scan.chain.run, spectra))
            if spectra and watched:
                self.snapshot = spectra, scan.encodes()
        self.pace.cost_s = monotonic() - started
        if spectra or not sends:  # a client gets the first as soon as there are any
            self.running_due = monotonic() + max(RUNNING_EVERY_S, 4 * self.pace.cost_s)

    def _conclude(self, ending: Ending) -> None:
        if not (self.error or self.delivered):
            with self._guarded():
                if self.intake.readouts:
                    self.backlog.wait_for(self.entry.examination, ORPHANS_S)
                if finished := self.intake.conclude(ending.cause):
                    self._deliver(finished)
        self.entry.owed &= self.delivered
        if self.error and not self.filing.unsaved:
            self.intake.fail(self.error, ending.cause)
        if ending.error:
            self.fail(InputError(ending.error))
        if self.error:
            self._log_error()
            self.entry.error = self.filing.for_log(self.error)

    def _deliver(self, finished: Finished) -> None:
        """Spectra first, then pictures, then files. No later step can cost an earlier one."""
        options, relayed = self.intake.request.options, self.intake.relayed
        dicom = "dicom" in options and not relayed
        carrier = "carrier" in options or ("dicom" in options and relayed)
        replies = Replies(finished.run, finished.spectra, dicom=dicom, carrier=carrier)
        try:
            self._send(replies.spectra())
            self.link.flush(FLUSH_S)
            self.entry.latency_s = round(monotonic() - self.heard_at, 4)
            with self._optional("The pictures could not be made"):
                self._send(replies.pictures())
        finally:
            self.delivered = True
            with self._optional("The results could not be saved in full"):
                self.filing.save(finished, replies.export, self.intake.readouts)
            for warning in finished.run.warnings:
                self._tell(f"WARNING {warning}")

    def _send(self, messages: Iterable[Message]) -> None:
        for message in messages:
            if message.id == Id.IMAGE and self.intake.scan:
                self._address(message.value, self.intake.scan)
            self.link.send(message.id, message.value)

    def _address(self, image: Image, scan: LiveScan) -> None:
        """Images go back in the client's own frame, which may leave out the table's position."""
        table = table_mm(scan.arrivals.stated)
        if table.any() and any((place := image.placement)[3:]):
            image.placement = (*(place[:3] - table), *place[3:])
        if first := scan.arrivals.first:
            image.origin, image.time_stamp = first.origin, first.time_stamp
        if parameters := self.intake.request.parameters:
            image.meta = image.meta | {"Parameters": parameters}

    def _tell(self, text: str) -> None:
        if not self.intake.relayed and text not in self.told:
            self.told.add(text)
            self.link.send(Id.TEXT, text)

    def _spool_failed(self, error: OSError) -> None:
        text = f"The stream could not be spooled ({error.strerror}), so its raw data are not kept in full."
        self.intake.request.note(text)
        self._tell(f"WARNING {text}")
        self.filing.say(logging.WARNING, text)

    @contextmanager
    def _optional(self, what: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            text = f"{what}. {describe(error)}"
            self._tell(f"WARNING {text}")
            self.filing.say(logging.WARNING, text)

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.fail(error)
