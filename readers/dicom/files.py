"""Finding DICOM objects, and reading their attributes without trusting their lengths."""

import io
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pydicom
from pydicom import Dataset
from pydicom.multival import MultiValue

from readers.source import refusing
from recon_core.errors import InputError
from recon_core.model.facts import Parameter, stating_series
from recon_core.model.header import Exam

MAX_FILES = 50_000
EXAM_KEYWORDS = {
    "patient_name": "PatientName", "patient_id": "PatientID", "birth_date": "PatientBirthDate",
    "sex": "PatientSex", "study_uid": "StudyInstanceUID", "study_id": "StudyID", "study_date": "StudyDate",
    "study_time": "StudyTime", "study_description": "StudyDescription", "accession_number": "AccessionNumber",
    "referring_physician": "ReferringPhysicianName", "frame_of_reference_uid": "FrameOfReferenceUID",
    "patient_position": "PatientPosition", "body_part": "BodyPartExamined", "protocol_name": "ProtocolName",
    "sequence_name": "PulseSequenceName", "institution": "InstitutionName", "manufacturer": "Manufacturer",
    "model": "ManufacturerModelName", "serial_number": "DeviceSerialNumber", "software": "SoftwareVersions",
}  # fmt: skip


class _Bounded(io.BufferedReader):
    """A corrupt length cannot make this allocate more than the file's size."""

    def read(self, size: int | None = -1, /) -> bytes:
        return super().read(min(size, os.fstat(self.fileno()).st_size) if size and size > 4096 else size)


@contextmanager
def parsing(path: Path) -> Iterator[None]:
    """pydicom parses lazily and raises errors of many kinds; each becomes a refusal."""
    cause = f"{path.name} is damaged or incomplete DICOM"
    with warnings.catch_warnings(), refusing(cause, "Export it again", FileNotFoundError, PermissionError):
        warnings.simplefilter("ignore")
        yield


def load(path: Path, *, pixels: bool = True) -> Dataset:
    with parsing(path), _Bounded(io.FileIO(path)) as file:
        dataset = pydicom.dcmread(file, force=True, stop_before_pixels=not pixels)
        if not dataset.get("SOPClassUID") and "DirectoryRecordSequence" not in dataset:
            raise ValueError("no storage class")
        return dataset


def find(folder: Path, *, recursive: bool = True) -> tuple[list[Path], int]:
    """The DICOM files in a folder, whatever their names, and the number of other files."""
    found, others = [], 0
    for count, path in enumerate(folder.rglob("*") if recursive else folder.iterdir()):
        if count >= MAX_FILES:
            raise InputError(f"The folder holds over {MAX_FILES} files. Give the folder of one series.")
        if path.is_file() and not path.name.startswith("."):
            with path.open("rb") as file:
                if file.read(132)[128:] == b"DICM" or path.suffix.lower() in (".dcm", ".ima"):
                    found.append(path)
                else:
                    others += 1
    return sorted(found), others


def attribute(dataset: Dataset, frame: int, group: str, keyword: str) -> Any:
    """From the frame's functional group, the shared one or the top level; None when absent."""
    for name, index in (("PerFrameFunctionalGroupsSequence", frame), ("SharedFunctionalGroupsSequence", 0)):
        items = dataset.get(name) or ()
        inner = items[index].get(f"{group}Sequence") if index < len(items) else None
        if inner and (value := inner[0].get(keyword)) is not None:
            return value
    return dataset.get(keyword)


def acquisition_order(path: Path, dataset: Dataset) -> tuple[Any, ...]:
    """A sort key: the object's numbers, then its times, then its file name with 2 before 10."""
    numbers = (int(dataset.get(key) or 0) for key in ("InstanceNumber", "AcquisitionNumber"))
    times = (str(dataset.get(key) or "") for key in ("AcquisitionDateTime", "AcquisitionTime", "ContentTime"))
    name = [int(part) if n % 2 else part for n, part in enumerate(re.split(r"([0-9]+)", str(path)))]
    return *numbers, *times, name


def series_name(dataset: Dataset) -> str:
    return f"series {dataset.get('SeriesNumber')} {str(dataset.get('SeriesDescription', ''))[:40]!r}"


def _as_text(value: Any) -> str:
    return " ".join(map(str, value)) if isinstance(value, MultiValue) else str(value or "")


def read_exam(dataset: Dataset) -> Exam:
    """Without the stand-ins that our own writer lists."""
    listed = placeholders(dataset)
    text = {k: "" if v in listed else _as_text(dataset.get(v)) for k, v in EXAM_KEYWORDS.items()}
    return Exam(**text | {"study_time": text["study_time"][:6]})


def read_series(dataset: Dataset) -> dict[str, Parameter]:
    """When the scan began, or else its series, and the series' number. Without our own stand-ins."""
    listed = placeholders(dataset)

    def stated(keyword: str) -> str:
        try:
            return "" if keyword in listed else str(dataset.get(keyword) or "")
        except (ValueError, OverflowError):  # the spectra do not depend on it
            return ""

    moment = stated("AcquisitionDateTime")
    return stating_series(
        moment[:8] or stated("AcquisitionDate") or stated("SeriesDate"),
        moment[8:] or stated("AcquisitionTime") or stated("SeriesTime"),
        stated("SeriesNumber"),
    )


def placeholders(dataset: Dataset) -> list[str]:
    comments = str(dataset.get("ImageComments", ""))
    return comments.partition("Placeholders, not from the scan: ")[2].rstrip(". ").split(", ")
