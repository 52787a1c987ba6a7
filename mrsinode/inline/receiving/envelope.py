"""What the start of a received object says: whose it is, and of which series."""

import io
import threading
from dataclasses import dataclass, replace
from pathlib import Path

from pydicom import Dataset
from pydicom.filereader import read_partial
from pydicom.tag import Tag
from pydicom.uid import RTStructureSetStorage

from readers.dicom.files import parsing, read_exam
from recon_core import DISCLAIMER
from recon_core.model.header import Exam

MAX_READ_BYTES = 4 << 20
SKIPPED_BYTES = 1 << 20  # a longer value is passed over
MAX_TEXT = 1024  # characters of a name or a UID, of which DICOM allows 64 to a group
LAST_TAG, LAST_OF_STRUCTURE_SET = Tag("ImageComments"), Tag("StructureSetROISequence")
_parsing = threading.Lock()  # `parsing` swaps the process's warning filters


@dataclass(frozen=True)
class Envelope:
    exam: Exam
    series: str
    instance: str
    is_ours: bool  # a result of mrsinode's, as an archive may forward it


class _Rationed(io.BufferedReader):
    left = MAX_READ_BYTES

    def read(self, size: int | None = -1, /) -> bytes:
        if size is None or not 0 <= size <= self.left:
            raise ValueError("its header is too long")
        self.left -= size
        return super().read(size)


def read_envelope(path: Path, sop_class: str) -> Envelope:
    last = LAST_OF_STRUCTURE_SET if sop_class == RTStructureSetStorage else LAST_TAG
    with _parsing, parsing(path), _Rationed(io.FileIO(path)) as file:
        dataset = read_partial(file, lambda tag, *_: tag > last, SKIPPED_BYTES)
        exam = read_exam(dataset)
        if sop_class == RTStructureSetStorage:
            exam = replace(exam, frame_of_reference_uid=_frame_of_structures(dataset))
        if max(map(len, map(str, vars(exam).values()))) > MAX_TEXT:
            raise ValueError("a value is too long")
        series, instance = (str(dataset.get(key) or "") for key in ("SeriesInstanceUID", "SOPInstanceUID"))
        is_ours = "mrsinode " in exam.software or DISCLAIMER in str(dataset.get("ImageComments", ""))
        return Envelope(exam, series, instance, is_ours)


def _frame_of_structures(dataset: Dataset) -> str:
    stated = [
        *(roi.get("ReferencedFrameOfReferenceUID") for roi in dataset.get("StructureSetROISequence") or ()),
        *(own.get("FrameOfReferenceUID") for own in dataset.get("ReferencedFrameOfReferenceSequence") or ()),
        dataset.get("FrameOfReferenceUID"),
    ]
    return str(next(filter(None, stated), ""))
