"""MRD as siemens_to_ismrmrd and FIRE write it, made to say what its readouts are.

With our stylesheet the header carries the protocol, and the scan is read as its TWIX file would be. The
default stylesheet is made for imaging, and `guessed` takes from the counters what it leaves out.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial

import numpy as np

from readers.pulseq.marks import announcing, awaits_sequence
from readers.siemens.guessed import Guesses, guess
from readers.siemens.mdh import Mdh
from readers.siemens.measurement import Description, describe
from readers.siemens.protocol import Protocol
from readers.siemens.sequences import pulseq_signature, sequence_name
from readers.siemens.stylesheet import PREFIX, carried_protocol
from recon_core.model.header import Exam, Header
from recon_core.model.readout import COUNTER, Readout

LEADING_LOST = (
    "The converter does not pass on how many samples precede the echo top, so none were dropped. "
    "If the spectrum has a first-order phase, give --set layout.leading_samples."
)
LINKS = (Header.measurement_id, Header.noise_id, Header.coil_labels)  # which the protocol does not have
Readouts = Callable[[], Iterator[Readout]]


@dataclass(frozen=True)
class Reading:
    """A foreign header as we understand it. `label` does the same for each readout, in place."""

    header: Header
    label: Callable[[Readout], Readout]
    rules: Description | Guesses | None = None

    def labels_like(self, other: "Reading") -> bool:
        """Whether both give the same scan from the same readouts, but for their warnings."""

        def essence(reading: Reading) -> tuple[object, ...]:
            header = replace(reading.header.having(partial=None, whole_block=None), notes=())
            return header, reading.rules and replace(reading.rules, header=header)

        return essence(self) == essence(other)


def is_foreign(header: Header) -> bool:
    return not header.states(Header.format_version)


def is_pulseq(header: Header) -> bool:
    """Whether the protocol that our stylesheet passed on is that of the Pulseq interpreter."""
    protocol = carried_protocol(header.parameters)
    return protocol is not None and pulseq_signature(protocol) is not None


def table_mm(header: Header) -> np.ndarray:
    """What must be added to the positions of a foreign stream, which count from the isocentre."""
    table = header.relative_table_mm
    return table if len(table) == 3 and not header.states(Header.table_offset_mm) else np.zeros(3)


def settles(header: Header, readout: Readout) -> bool:
    """Whether a live scan can be understood from its readouts up to this one, as most grids can."""
    if readout.role != "signal":
        return False
    if protocol := carried_protocol(header.parameters):
        if pulseq_signature(protocol) is not None:
            return True
        return "csi" in sequence_name(protocol).lower() and not any(readout.user_int[:4])
    if awaits_sequence(announcing(header)):
        return True
    return readout.k is not None or header.matrix == (1, 1, 1) or readout.counters[COUNTER["segment"]] > 0


def understand(header: Header, heads: Sequence[Readout], readouts: Readouts) -> Reading:
    """`heads` need no samples; `readouts` gives the same with theirs, and is seldom called."""
    protocol, plain = carried_protocol(header.parameters), as_sent(header)
    if not heads or any(head.k is not None for head in heads):
        return plain
    if protocol:
        return _by_protocol(plain.header, protocol, heads)
    if awaits_sequence(announced := announcing(plain.header)):
        return replace(plain, header=announced)
    guesses = guess(plain.header, heads, readouts)
    return Reading(guesses.header, lambda readout: guesses.label(plain.label(readout)), guesses)


def as_sent(header: Header) -> Reading:
    """With the table's position added, and nothing concluded from the readouts."""
    table = table_mm(header)
    kept = {key: value for key, value in header.parameters.items() if not key.startswith(PREFIX)}
    header = replace(header, parameters=kept).having(relative_table_mm=None)
    return Reading(header.having(table_offset_mm=table) if table.any() else header, partial(_moved, table))


def _moved(table: np.ndarray, readout: Readout) -> Readout:
    if table.any() and any(readout.placement[3:]):
        centre = (table + readout.placement[:3]).astype(np.float32).tolist()
        readout.placement = (*centre, *readout.placement[3:])
    return readout


def _by_protocol(header: Header, protocol: Protocol, heads: Sequence[Readout]) -> Reading:
    software = protocol.text("SoftwareVersions", "sProtConsistencyInfo.tBaselineString")
    is_vb = bool(re.search(r"(MR |_V)[ABC]\d\d", software))
    protocol.ascconv["FrameOfReference"] = header.exam.frame_of_reference_uid
    mdhs = [Mdh.of_converted(head, is_vb) for head in heads]
    description = describe(protocol, is_vb, mdhs, ended=True)
    stated = {name: value for name, value in asdict(description.header.exam).items() if value}
    links = {fact.key: header.parameters[fact.key] for fact in LINKS if header.states(fact)}
    own = description.header
    own = replace(own, exam=Exam(**asdict(header.exam) | stated), parameters=own.parameters | links)
    first, wanted = next((mdh for mdh in mdhs if mdh.is_signal), mdhs[0]), description.wanted_samples
    lost = not is_vb and 0 < wanted < first.samples and not first.extra_samples(wanted)[0]
    dwell_s = protocol.dwell_s

    def label(readout: Readout) -> Readout:
        readout.dwell_s = dwell_s or readout.dwell_s  # the converter makes up that of noise
        return description.label(readout, Mdh.of_converted(readout, is_vb))

    notes = dict.fromkeys((*header.notes, *own.notes, *[LEADING_LOST] * lost))
    return Reading(replace(own, notes=tuple(notes)), label, description)
