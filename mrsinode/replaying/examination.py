"""Playing a whole simulated examination to a node, one step at a time, as a scanner would."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from datetime import datetime

from gadgets.chain.run import Progress, no_progress
from mrsinode.replaying.stream import announced_header
from protocols.client import ServerError, Timed, exchange, parse_address, split_level
from protocols.cstore import BROKE_OFF, NO_ANSWER, Destination, Sender
from protocols.dicom.common import Study, new_uid, put, to_bytes
from protocols.dicom.images import map_objects
from protocols.mrd.wire import Id, encode
from readers.source import Source
from recon_core.model.geometry import Grid
from recon_core.model.header import Exam, Header
from recon_core.model.volume import Volume
from recon_core.phantoms.head import synthetic_head
from recon_core.phantoms.head_scan import scan_head, slab_through
from recon_core.phantoms.simulation import Simulation

CALLING_AE = "SCANNER"
TIMEOUT_S = 300.0
STORE_TRIES = 3
T1_SERIES, T1_PROTOCOL = 2, "t1_mprage_sag"
# The protocol and the series number of the session that has each role's readouts.
SESSIONS = {"noise": ("noise", 3), "water": ("csi_water", 4), "signal": ("csi", 5)}
PATIENT = Exam(
    patient_name="Phantom^Simulated",
    patient_id="SIMULATED",
    sex="O",
    study_id="1",
    study_description="Simulated examination",
    patient_position="HFS",
    manufacturer="mrsinode",
    model="Simulator",
    serial_number="1",
)


@dataclass(frozen=True)
class Returned:
    """What the node sent back in one session: DICOM files by name, and warnings."""

    dicom: dict[str, bytes] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class PlayedExamination:
    """A scan from `scan_head`, and images of that head as DICOM files.

    Call the steps in any order. Each returns when the node has answered, or raises `ServerError`.
    """

    scan: Simulation
    images: Sequence[bytes] = ()

    @classmethod
    def synthetic(cls, seed: int = 0) -> "PlayedExamination":
        """A new examination of the synthetic head, with its own UIDs and today's date."""
        head, now = synthetic_head(seed), datetime.now()
        exam = replace(PATIENT, study_uid=str(new_uid()), frame_of_reference_uid=str(new_uid()))
        exam = replace(exam, study_date=f"{now:%Y%m%d}", study_time=f"{now:%H%M%S}")
        scan = scan_head(head.labels, slab_through(head.labels), exam, seed=seed)
        return cls(scan, t1_series(head.t1, scan.header))

    def send_images(self, to: str) -> None:
        """By C-STORE to AET@HOST:PORT, in one association. If that breaks, another takes the rest."""
        sender = Sender(Destination.parse(to), CALLING_AE, TIMEOUT_S)
        causes = dict.fromkeys(range(len(self.images)), NO_ANSWER)
        for _ in range(STORE_TRIES):
            if owed := [n for n, cause in causes.items() if cause in (NO_ANSWER, BROKE_OFF)]:
                causes.update(zip(owed, sender.offer([self.images[n] for n in owed]), strict=True))
        if failed := [cause for cause in causes.values() if cause]:
            raise ServerError(f"{to} did not store {len(failed)} of {len(causes)} images: {failed[0]}.")

    def send_noise(self, to: str) -> Returned:
        """Like the scans that follow, as an MRD session of its own to HOST:PORT."""
        return self._session(to, "noise")

    def send_water(self, to: str) -> Returned:
        return self._session(to, "water", "csi")

    def send_csi(
        self, to: str, *, method: str = "default", duration_s: float = 0.0, progress: Progress = no_progress
    ) -> Returned:
        """The metabolite scan, with its readouts spread evenly over `duration_s`."""
        return self._session(to, "signal", method, duration_s, progress)

    def _session(
        self,
        to: str,
        role: str,
        method: str = "default",
        duration_s: float = 0.0,
        progress: Progress = no_progress,
    ) -> Returned:
        readouts = [readout for readout in self.scan.readouts() if readout.role == role]
        protocol, number = SESSIONS[role]
        header = _begun_now(self.scan.header, protocol).having(series_number=number)
        source = Source("simulation", [], header, lambda: iter(readouts), len(readouts))

        def messages() -> Iterator[Timed]:
            yield 0.0, encode(Id.CONFIG_NAME, method)
            yield 0.0, encode(Id.HEADER, announced_header(source, {}))
            yield 0.0, encode(Id.TEXT, '{"parameters": {"dicom": true}}')
            for done, readout in enumerate(readouts, start=1):
                yield duration_s * done / len(readouts), encode(Id.ACQUISITION, readout)
                progress("Sending", done, len(readouts))

        returned = Returned()
        with closing(exchange(parse_address(to), messages(), TIMEOUT_S)) as replies:
            for reply, _ in replies:
                if reply.id == Id.DICOM:
                    name, content = reply.value
                    returned.dicom[name] = bytes(content)
                elif reply.id == Id.TEXT and (said := split_level(reply))[0] == "WARNING":
                    returned.warnings.append(said[1])
        return returned


def _begun_now(header: Header, protocol: str) -> Header:
    now = datetime.now()
    header = header.having(acquisition_date=f"{now:%Y%m%d}", acquisition_time=f"{now:%H%M%S}")
    return replace(header, exam=replace(header.exam, protocol_name=protocol))


def t1_series(t1: Volume, header: Header) -> list[bytes]:
    """An MR image for each slice, as a scanner labels its own, with the patient and study of `header`."""
    grid = Grid.from_affine(t1.data.shape, t1.affine)
    files = []
    for image in map_objects(Study(_begun_now(header, T1_PROTOCOL)), T1_PROTOCOL, t1.data, grid):
        del image.RealWorldValueMappingSequence
        put(
            image,
            ImageType=["ORIGINAL", "PRIMARY", "M", "ND"],
            SeriesDescription=T1_PROTOCOL,
            SeriesNumber=T1_SERIES,
            SoftwareVersions="simulated",
            ImageComments="A synthetic head.",
            ScanningSequence=["GR", "IR"],
            SequenceVariant="MP",
            MRAcquisitionType="3D",
            RepetitionTime=2300,
            EchoTime=3,
            InversionTime=900,
        )
        files.append(to_bytes(image))
    return files
