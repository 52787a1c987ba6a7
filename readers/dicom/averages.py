"""The averages in each spectrum of a Siemens series, whose single transients may state the protocol's."""

from collections.abc import Sequence

from pydicom import Dataset

from readers.dicom import siemens
from readers.dicom.export import Kind
from readers.dicom.files import read_exam
from readers.siemens.protocol import Protocol
from readers.siemens.sequences import Schedule


def with_checked_averages(dataset: Dataset, kinds: Sequence[Kind]) -> list[Kind]:
    """The frames of a series with one count for its signal and one for its water, or 0 where in doubt."""
    counts = {}
    for water in (False, True):
        stated = {kind.averages for kind in kinds if kind.water == water}
        counts[water] = stated.pop() if len(stated) == 1 else 0
    exam = read_exam(dataset)
    by_siemens = dataset.SOPClassUID == siemens.STORAGE or "siemens" in exam.manufacturer.lower()
    if by_siemens and "mrsinode" not in exam.software:
        timings = len({(kind.echo_time_ms, kind.repetition_time_ms) for kind in kinds})
        counts[False] = _of_siemens(siemens.embedded_protocol(dataset), counts[False], len(kinds) / timings)
    return [kind._replace(averages=counts[kind.water]) for kind in kinds]


def _of_siemens(protocol: Protocol | None, stated: int, spectra: float) -> int:
    if protocol is None:
        return stated if 1 in (stated, spectra) else 0
    schedule, measurements = Schedule.of(protocol), protocol.integer("lRepetitions") + 1
    saved_singly = protocol.integer("sSpecPara.ucSaveSingleAverages")
    if saved_singly or spectra > measurements or not (schedule.known and schedule.is_plain):
        every_transient = spectra / measurements in (schedule.total, schedule.averages * schedule.edit_steps)
        return int(stated == 1 or every_transient)
    return 0 if stated == 1 < schedule.averages else stated
