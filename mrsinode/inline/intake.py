"""The messages of one session, acted on: as they come from a client, or again from its spool."""

from contextlib import suppress
from dataclasses import asdict, replace

from gadgets.chain.config import Config
from gadgets.chain.flow import Chain
from gadgets.chain.run import Run
from mrsinode.inline.arrivals import Arrivals
from mrsinode.inline.examination.sketch import Sketch, Survey
from mrsinode.inline.examination.streamed import Streamed
from mrsinode.inline.examination.volumes import store
from mrsinode.inline.filing import Filing, Finished
from mrsinode.inline.journal import Outcome
from mrsinode.inline.live import LiveScan
from mrsinode.inline.request import Request, is_gadgetron_link
from mrsinode.offline.identity import names_a_patient
from protocols.mrd.header import parse_header
from protocols.mrd.wire import Id, Message
from readers.scans import open_scan
from recon_core.errors import InputError
from recon_core.model.readout import Flag


class Intake:
    def __init__(self, filing: Filing, config: Config, relayed: bool = False) -> None:
        self.filing, self.relayed = filing, relayed
        self.request, self.streamed = (
            Request(config, forced=filing.entry.method),
            Streamed(filing.site.proposes),
        )
        self.scan: LiveScan | None = None

    @property
    def readouts(self) -> int:
        return self.scan.arrivals.count if self.scan else 0

    def take(self, message: Message) -> bool:
        """Whether the message changes the scan."""
        match message.id:
            case Id.ACQUISITION:
                if self.scan is None:
                    raise InputError("A readout arrived before the MRD header. Send the header first.")
                self.scan.arrivals.relayed = self.relayed
                self.scan.push(message.value)
                return True
            case Id.CONFIG_NAME | Id.CONFIG_TEXT | Id.TEXT:
                return self._take_request(message)
            case Id.HEADER:
                if self.scan:
                    raise InputError("A second header arrived. Send each scan in a session of its own.")
                header = parse_header(message.value)
                self.filing.join(header.exam)
                self.scan = LiveScan(
                    self.filing, Arrivals(header, self.filing.spool), self.request, self.streamed
                )
            case Id.IMAGE if self.streamed.add(message.value, self.request.note) and self.scan:
                self.scan.mask_changed = True
                return True
        return False

    def _take_request(self, message: Message) -> bool:
        """A change of settings starts the scan again, from its spool."""
        request, before = self.request, (self.request.config, self.request.name)
        if message.id == Id.CONFIG_NAME:
            request.take_name(message.value)
        elif message.id == Id.CONFIG_TEXT:
            self.relayed |= is_gadgetron_link(message.value)
            request.take_text(message.value)
        elif message.value.lstrip().startswith("{"):
            request.take_json(message.value)
        if not self.scan or (message.id == Id.TEXT and before == (request.config, request.name)):
            return False
        self.scan.drop()
        return True

    def conclude(self, cause: str) -> Finished | None:
        """The result, if the session has one. One that only serves others is filed here."""
        scan = self.scan
        if scan and self.readouts:
            if not scan.arrivals.signals:
                scan.arrivals.reconsider()
                if (sketch := scan.sketch()).kind in ("noise", "reference"):
                    sketch.whole = not cause and self._is_whole("reference")
                    self._file_alone(scan, sketch, "noise" if sketch.kind == "noise" else "reference")
                    return None
            return self.finish(scan, cause)
        if not cause:
            self.request.chosen()
            if scan and not (self.streamed.count or self.relayed):
                raise InputError("The stream has a header but no readouts. Check the sender.")
            if scan:  # NoiseAdjustGadget passes on the header of a noise scan, and keeps its readouts
                sketch = scan.sketch()
                sketch.kind = "images" if self.streamed.count else "header"
                self._file_alone(scan, sketch, "images" if self.streamed.count else "noise")
        return None

    def finish(self, scan: LiveScan, cause: str = "") -> Finished:
        finished = scan.finish(cause)
        self._add_images(scan, finished.sketch)
        return finished

    def _file_alone(self, scan: LiveScan, sketch: Sketch, outcome: Outcome) -> None:
        sketch.unnamed = not names_a_patient(scan.supply.examination.exam)
        scan.supply.proposed.file_images()
        self._add_images(scan, sketch)
        if sketch.kind == "reference" and not sketch.whole:
            raise InputError("The reference scan is partial, so it will serve no other. Acquire it again.")
        self.filing.served(sketch, outcome, self.readouts)

    def _add_images(self, scan: LiveScan, sketch: Sketch) -> None:
        """What came in the stream goes into the record even if this scan had no use for it."""
        examination, alone = scan.supply.examination, not self.readouts
        if self.streamed.count and names_a_patient(examination.exam):
            sketch.identity = asdict(examination.exam)
        for role in ("mask", "anatomy") if examination.folder and not self.filing.entry.source else ():
            with suppress(*(() if alone else (InputError, OSError))):
                known = self.streamed.known(role, scan.arrivals.stated, lambda _: None, alone=alone)
                if known and examination.folder and role not in sketch.volumes:
                    store(examination.folder, role, known)
                    sketch.volumes[role] = known.digest
                    sketch.mask_source = "stream" if role == "mask" else sketch.mask_source
                if known and role == "mask":
                    sketch.streamed_mask = known.digest

    def fail(self, error: str, cause: str) -> None:
        """File a failure. The scan's noise and water still serve, and a reference may yet come."""
        sketch = None
        with suppress(InputError, OSError), open_scan(self.filing.spool.path) as source:
            survey = Survey(source.header)
            for readout in source.readouts():
                survey.add(readout)
            examination = self.filing.join(source.header.exam)
            sketch = survey.sketch(self.filing.entry.name, self.filing.entry.began)
            sketch.whole = not cause and sketch.kind in ("water", "reference") and self._is_whole(sketch.kind)
            sketch.unnamed, self.filing.entry.readouts = not names_a_patient(source.header.exam), source.count
            sketch.method = self.request.chosen().chosen_method(has_mask=True)
            sketch.offered = {role: other.name for role, other in examination.lenders(sketch).items()}
        self.filing.failed(error, sketch)

    def _is_whole(self, role: str) -> bool:
        """Judge the spool's readouts of a role as if they were a scan's signal."""
        try:
            source = open_scan(self.filing.spool.path)
        except InputError:
            return False
        with source, suppress(InputError):  # which `finish` always raises, as there is no method
            header = replace(source.header, matrix=source.header.reference_matrix or source.header.matrix)
            run = Run(header if role == "reference" else source.header)
            chain = Chain(Config(gadgets=("layout",)), run)
            for readout in source.readouts():
                if readout.role == role:
                    readout.encoding_space, readout.flags = 0, readout.flags & ~Flag.WATER
                chain.push(readout)
            chain.finish()
        return not run.header.partial
