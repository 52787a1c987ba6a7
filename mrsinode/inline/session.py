"""One client, from its config to the close."""

import logging
import re
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from time import monotonic
from typing import NamedTuple

import numpy as np

from gadgets.chain.run import Run
from mrsinode.inline.live import LiveScan
from mrsinode.inline.masks import StreamedMask
from mrsinode.inline.request import Request, is_gadgetron_link
from mrsinode.inline.site import Site
from mrsinode.results.replies import Replies, running_images
from mrsinode.results.result import Result
from mrsinode.results.staging import staged_folder
from mrsinode.results.summary import describe_input
from protocols.mrd.header import parse_header
from protocols.mrd.wire import Chunks, Id, Message, encode
from protocols.server import Link
from protocols.spool import SUFFIX, Spool
from readers.siemens.converted import table_mm
from recon_core import VERSION
from recon_core.errors import InputError
from recon_core.model.readout import Flag, Readout
from recon_core.model.spectra import Spectra

QUIET_S = 0.5
GREETING_S = 60.0  # the silence allowed before the header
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
log = logging.getLogger("mrsinode")


class Ending(NamedTuple):
    cause: str = ""  # why the stream ended early, if it did
    error: str = ""  # what to report for it


class Session:
    """After a failure the stream is still spooled to its end, so the scan can be reconstructed later."""

    def __init__(self, site: Site, link: Link, gadgetron: bool) -> None:
        self.site, self.link, self.gadgetron = site, link, gadgetron
        self.name = f"{datetime.now():%Y%m%d-%H%M%S}-{uuid.uuid4().hex[:6]}"
        self.folder = site.settings.output / self.name
        self.spool = Spool(site.spools / f"{self.name}{SUFFIX}", self._spool_failed)
        self.request, self.mask = Request(site.config), StreamedMask()
        self.scan: LiveScan | None = None
        self.failed = False
        self.delivered = False  # whether the results cover all that has arrived
        self.at_last = False  # whether the latest readout was flagged as the last
        self.trust_last = True
        self.running_due = 0.0
        self.told: set[str] = set()

    def run(self, preamble: Iterable[Message], forward: Callable[[Path], None]) -> None:
        """`forward` is given the folder of the results, before the client is told that they are complete."""
        self.link.timeout_s = min(GREETING_S, self.site.settings.timeout_s)
        try:
            ending = self._receive(preamble)
            with self._guarded():
                self._conclude(ending.cause)
                if ending.error:
                    raise InputError(ending.error)
            if self.delivered:
                forward(self.folder)
        finally:
            self.link.send(Id.CLOSE)
            self.spool.close()

    def _receive(self, preamble: Iterable[Message]) -> Ending:
        """Spool each message, and act on it unless the session has failed."""
        try:
            for message, raw in self._messages(preamble):
                self.spool.write(message.id, raw)
                if message.id == Id.CLOSE:
                    break
                if not self.failed:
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
        return Ending(
            "the connection was lost", "The stream ended without its close message." if self.scan else ""
        )

    def _messages(self, preamble: Iterable[Message]) -> Iterator[tuple[Message, Chunks]]:
        for message in preamble:
            if message.id not in (Id.WAVEFORM, Id.ARRAY):
                yield message, encode(message.id, message.value)
        while True:
            if not self.link.readable(QUIET_S):
                self._on_silence()
            message = self.link.decoder.next()
            yield message, self.link.decoder.raw

    def _on_silence(self) -> None:
        if self.failed:
            self.link.send(Id.CLOSE)
            return
        with self._guarded():
            if self.scan and not self.scan.count:
                self.request.chosen()
        if self.failed:
            self.link.send(Id.CLOSE)
        elif self.scan and self.at_last and self.trust_last and not (self.delivered or self.spool.failed):
            self.spool.seal()
            try:
                finished = self.scan.finish()
            except Exception:  # more may come; if not, the same error is reported at the close
                self.trust_last = False
                return
            with self._guarded():
                self._deliver(self.scan, *finished)

    def _take(self, message: Message) -> None:
        value = message.value
        match message.id:
            case Id.ACQUISITION:
                self._take_readout(value)
            case Id.CONFIG_NAME | Id.CONFIG_TEXT | Id.TEXT:
                self._take_request(message)
            case Id.HEADER:
                if self.scan:
                    raise InputError("A second header arrived. Send each scan in a session of its own.")
                self.link.timeout_s = self.site.settings.timeout_s
                self.scan = LiveScan(self.site, parse_header(value), self.request, self.spool, self.mask)
            case Id.IMAGE:
                if self.mask.add(value, self._note) and self.scan:
                    self.scan.mask_changed, self.delivered = True, False
            case Id.QUERY if not self.gadgetron and self.link.backlog < MAX_BACKLOG:
                self.link.send(Id.RESPONSE, (value[0], ANSWERS.get(value[1].strip(), "Unknown query")))

    def _take_request(self, message: Message) -> None:
        """A change of settings starts the scan again, from its spool."""
        request, before = self.request, (self.request.config, self.request.name)
        if message.id == Id.CONFIG_NAME:
            request.take_name(message.value)
        elif message.id == Id.CONFIG_TEXT:
            self.gadgetron |= is_gadgetron_link(message.value)
            request.take_text(message.value)
        elif message.value.lstrip().startswith("{"):
            request.take_json(message.value)
        if self.scan and (message.id != Id.TEXT or before != (request.config, request.name)):
            self.scan.drop()
            self.delivered = False

    def _take_readout(self, readout: Readout) -> None:
        if (scan := self.scan) is None:
            self.link.timeout_s = self.site.settings.timeout_s
            raise InputError("A readout arrived before the MRD header. Send the header first.")
        if self.delivered:
            self.delivered = self.trust_last = False
            self._note("Readouts followed the one flagged as last, so these results replace earlier ones.")
        scan.push(readout)
        self.at_last = bool(readout.flags & Flag.LAST_IN_MEASUREMENT and scan.signals)
        if "running" in self.request.options and readout.role == "signal" and not self.at_last:
            self._send_running(scan)

    def _send_running(self, scan: LiveScan) -> None:
        """At most a fifth of the time goes on these, and none while the client is not reading."""
        if (started := monotonic()) < self.running_due or self.link.backlog or scan.chain is None:
            return
        with self._optional("Running spectra could not be made"):
            if (spectra := scan.chain.snapshot()) is None:
                return
            self._send(running_images(scan.chain.run, spectra))
        self.running_due = monotonic() + max(RUNNING_EVERY_S, 4 * (monotonic() - started))

    def _conclude(self, cause: str) -> None:
        scan = self.scan
        if self.failed or self.delivered:
            return
        if scan and scan.count and scan.only_noise:
            log.info("%s: only noise, %d readouts", self.name, scan.count)
        elif scan and scan.count:
            self._deliver(scan, *scan.finish(cause))
        elif not cause:
            self.request.chosen()
            if scan:
                raise InputError("The stream has a header but no readouts. Check the sender.")

    def _deliver(self, scan: LiveScan, run: Run, spectra: Spectra) -> None:
        """Spectra first, then pictures, then files. No later step can cost an earlier one."""
        options = self.request.options
        dicom = "dicom" in options and not self.gadgetron
        carrier = "carrier" in options or ("dicom" in options and self.gadgetron)
        replies = Replies(run, spectra, dicom=dicom, carrier=carrier)
        try:
            self._send(replies.spectra())
            with self._optional("The pictures could not be made"):
                self._send(replies.pictures())
        finally:
            self.delivered = True
            with self._optional("The results could not be saved in full"):
                self._save(scan, run, spectra, replies)
            for warning in run.warnings:
                self._tell(f"WARNING {warning}")
        state = f"{spectra.method}, {'partial' if run.header.partial else 'complete'}"
        log.info("%s: %s, %d readouts, warnings: %d", self.name, state, scan.count, len(run.warnings))

    def _save(self, scan: LiveScan, run: Run, spectra: Spectra, replies: Replies) -> None:
        files = [("scan", self.spool.path)] * (not self.spool.failed) + scan.files
        inputs = [describe_input(role, path) for role, path in files if path.is_file()]
        result = Result(run, spectra, inputs, [path for _, path in files], export=replies.export)
        try:
            with self.site.saving:
                result.save(self.folder, overwrite=True)
        except OSError:
            raise
        except Exception:  # the report, most likely: the spectra are still worth filing and forwarding
            with staged_folder(self.folder, overwrite=True) as stage:
                (stage / "dicom").mkdir()
                for name, content in replies.export.spectra():
                    (stage / "dicom" / name).write_bytes(content)
            raise

    def _send(self, messages: Iterable[Message]) -> None:
        """Images go back in the client's own frame, which may leave out the table's position."""
        table = table_mm(self.scan.stated) if self.scan else np.zeros(3)
        for message in messages:
            if message.id == Id.IMAGE and table.any() and any((place := message.value.placement)[3:]):
                message.value.placement = (*(place[:3] - table), *place[3:])
            self.link.send(message.id, message.value)

    def _tell(self, text: str) -> None:
        if not self.gadgetron and text not in self.told:
            self.told.add(text)
            self.link.send(Id.TEXT, text)

    def _note(self, text: str) -> None:
        """A warning for the results."""
        if text not in self.request.notes:
            self.request.notes.append(text)

    def _spool_failed(self, error: OSError) -> None:
        text = f"The stream could not be spooled ({error.strerror}), so its raw data are not kept in full."
        self._note(text)
        self._tell(f"WARNING {text}")
        log.warning("%s: %s", self.name, text)

    @contextmanager
    def _optional(self, what: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            text = f"{what}. {_describe(error)}"
            self._tell(f"WARNING {text}")
            log.warning("%s: %s", self.name, self._for_log(text))

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        """Report the first failure to the client and the log."""
        try:
            yield
        except Exception as error:
            if not self.failed:
                self.failed, text = True, _describe(error)
                if self.gadgetron:
                    self.link.send(Id.ERROR, text)
                self._tell(f"ERROR {text}")
                log.error("%s: %s", self.name, self._for_log(text))
            if self.scan:
                self.scan.drop()

    def _for_log(self, text: str) -> str:
        """One line, without quoted input or anything that identifies the patient."""
        text = re.sub(r"""(?<!\w)('[^']*'|"[^"]*")""", "'…'", text[:1000])
        if self.scan:
            exam = self.scan.header.exam
            for value in (exam.patient_name, exam.patient_id, exam.birth_date, exam.frame_of_reference_uid):
                text = text.replace(value, "…") if len(value) > 2 else text
        return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}."
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
