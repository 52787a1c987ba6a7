"""What every DICOM object of one result shares: patient, study, equipment, and honest placeholders."""

import io
import re
import uuid
import zlib
from collections.abc import Iterable
from copy import copy
from datetime import datetime, timedelta
from functools import lru_cache
from typing import Any

import numpy as np
from pydicom import Dataset
from pydicom.dataset import FileMetaDataset
from pydicom.uid import UID, ExplicitVRLittleEndian, generate_uid

from protocols.dicom.encoding import Attributes, part10
from recon_core import DISCLAIMER, VERSION
from recon_core.model.geometry import Grid
from recon_core.model.header import POSITIONS, Exam, Header

UNKNOWN = "PLACEHOLDER"
# A series number is the scan's block, then three digits that count the result's series. The blocks lie
# above any scanner's numbers, apart from each other, and within the 2³¹ of an integer string.
SERIES_IN_BLOCK = 1000
BLOCKS_BY_NUMBER = range(900_000, 1_000_000)
BLOCKS_BY_TIME = range(1_000_000, 1_240_000)
BLOCKS_BY_CONTENT = range(1_240_000, 2_140_000)
IMPLEMENTATION_UID = UID("2.25.202766406139204829931178427751203318571")


def put(dataset: Dataset, **attributes: Any) -> Dataset:
    """Set attributes by keyword. A dataset given as a value becomes a sequence of one item."""
    for keyword, value in attributes.items():
        setattr(dataset, keyword, [value] if isinstance(value, Dataset) else value)
    return dataset


def item(**attributes: Any) -> Dataset:
    return put(Dataset(), **attributes)


def as_dataset(attributes: Attributes) -> Dataset:
    def converted(value: Any) -> Any:
        if isinstance(value, list):
            return [converted(own) for own in value]
        return as_dataset(value) if isinstance(value, Attributes) else value

    return item(**{keyword: converted(value) for keyword, value in vars(attributes).items()})


def decimal(value: float) -> str:
    """A decimal string of at most 16 characters."""
    return f"{float(value) + 0.0:.9g}"


def decimals(values: Iterable[float]) -> list[str]:
    return [decimal(value) for value in values]


def directions(grid: Grid) -> np.ndarray:
    """The nearest orthonormal axes, as rows: sources round theirs more coarsely than validators allow."""
    return _orthonormal(grid.axes.tobytes()).copy()


@lru_cache(maxsize=16)  # a result's objects share their axes
def _orthonormal(axes: bytes) -> np.ndarray:
    left, _, right = np.linalg.svd(np.frombuffer(axes).reshape(3, 3))
    return np.round(left @ right, 9) + 0.0


def text(value: str, length: int = 64) -> str:
    """One value of a string attribute: at most `length` characters, with no separators or controls."""
    cleaned = re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", value).replace("\\", "/").strip()
    return cleaned.encode(errors="replace").decode()[:length].rstrip()


def person(name: str) -> str:
    """A person name: up to three groups, each of five components and 64 characters (PS3.5 6.2)."""
    return "=".join(text("^".join(group.split("^")[:5])) for group in name.split("=")[:3])


def _identity(exam: Exam) -> dict[str, tuple[str, str]]:
    """What a PACS files a result by, as the scan has it and as DICOM can hold it."""
    return {
        "PatientName": (exam.patient_name, person(exam.patient_name)),
        "PatientID": (exam.patient_id, text(exam.patient_id)),
        "StudyID": (exam.study_id, text(exam.study_id, 16)),
        "AccessionNumber": (exam.accession_number, text(exam.accession_number, 16)),
        "ReferringPhysicianName": (exam.referring_physician, person(exam.referring_physician)),
    }


def identity_warnings(exam: Exam) -> list[str]:
    """A warning for each name or ID that changes by more than its padding. None repeats the value."""

    def essence(keyword: str, value: str) -> list[str]:
        if not keyword.endswith("Name"):
            return [value.strip(" \0")]
        return [group.strip(" \0").rstrip("^ ") for group in value.rstrip("=^ \0").split("=")]

    return [
        f"The scan's {keyword} is too long for DICOM or has characters that it forbids, so the DICOM objects "
        "carry an altered one. Check that they are filed with the right patient and study."
        for keyword, (stated, written) in _identity(exam).items()
        if essence(keyword, stated) != essence(keyword, written)
    ]


def valid_uid(value: str) -> str:
    return value if len(value) <= 64 and re.fullmatch(r"[012](\.(0|[1-9][0-9]*))+", value) else ""


def _valid(value: str, pattern: str) -> str:
    try:
        return value if datetime.strptime(value, pattern).strftime(pattern) == value else ""
    except ValueError:
        return ""


def new_uid(*seeds: str) -> UID:
    """A random UID, or one that is always the same for the same seeds."""
    if not seeds:
        return generate_uid(None)
    return UID(f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, ascii(seeds)).int}")


def _began(header: Header) -> tuple[str, str]:
    """The date and time of the scan, each empty if unknown. Most raw data give only the study's date."""
    if header.anonymized:
        return "", ""
    exam, time = header.exam, _valid(header.acquisition_time, "%H%M%S")
    if date := _valid(header.acquisition_date, "%Y%m%d"):
        return date, time
    date, study_time = _valid(exam.study_date, "%Y%m%d"), _valid(exam.study_time, "%H%M%S")
    if time and study_time and "" < date < "99991231" and int(study_time) - int(time) > 120000:
        date = f"{datetime.strptime(date, '%Y%m%d') + timedelta(days=1):%Y%m%d}"  # midnight has passed
    return date, time


def _stated_block(header: Header, time: str) -> int | None:
    if 0 < header.series_number < len(BLOCKS_BY_NUMBER):
        return BLOCKS_BY_NUMBER[header.series_number]
    # Anonymisers leave midnight in every scan.
    return BLOCKS_BY_TIME[int(time)] if time.strip("0") else None


class Study:
    """Makes the objects of one result. `placeholders` names each required value that the source lacked.

    `checksum`, of the scan's samples, numbers the series if the source states neither a number nor a time.
    `remark` is said in every object's comment.
    """

    def __init__(self, header: Header, checksum: int = 0, remark: str = "") -> None:
        self.header, self.remark, exam = header, remark, header.exam
        self.placeholders: set[str] = set()
        self.now = datetime.now()
        self.series: dict[str, tuple[UID, int]] = {}
        self.frame_uid = self.known("FrameOfReferenceUID", valid_uid(exam.frame_of_reference_uid), new_uid())
        # Results from one frame of reference share the stand-in, so that they at least stay together.
        stand_in = new_uid("study", self.frame_uid, exam.patient_id, exam.patient_name)
        self.study_uid = self.known("StudyInstanceUID", valid_uid(exam.study_uid), stand_in)
        date, time = _began(header)
        self.acquired = self.known(
            "AcquisitionDateTime", date and time and date + time, f"{self.now:%Y%m%d%H%M%S}"
        )
        self.date = self.known("SeriesDate", date, f"{self.now:%Y%m%d}")
        self.time = self.known("SeriesTime", time, f"{self.now:%H%M%S.%f}")
        content = zlib.crc32(ascii(exam.protocol_name.strip()).encode(), checksum)
        by_content = BLOCKS_BY_CONTENT[content % len(BLOCKS_BY_CONTENT)]
        self.block = self.known("SeriesNumber", _stated_block(header, time), by_content)

    def of_water(self) -> "Study":
        return self.timed(self.header.of_water())

    def timed(self, header: Header) -> "Study":
        """The same study and its series, with the timing of a water reference or of one frame."""
        study = copy(self)
        study.header, study.placeholders = header, set(self.placeholders)
        return study

    def last_series(self, series: str) -> "Study":
        """The same study, for a series that takes the block's last number and so shifts no other."""
        study = self.timed(self.header)
        study.series = {series: (new_uid(), (self.block + 1) * SERIES_IN_BLOCK - 1)}
        return study

    def known(self, keyword: str, value: Any, stand_in: Any = UNKNOWN) -> Any:
        """`value`, or the stand-in, which is then listed as a placeholder."""
        if value is not None and value != "":
            return value
        self.placeholders.add(keyword)
        return stand_in

    def start(self, sop_class: str, series: str, instance: int) -> Dataset:
        """A new object with the patient, study, series and equipment modules."""
        return as_dataset(self.modules(sop_class, series, instance))

    def modules(self, sop_class: str, series: str, instance: int) -> Attributes:
        """The same as plain attributes."""
        exam = self.header.exam
        series_uid, number = self.series.setdefault(
            series, (new_uid(), self.block * SERIES_IN_BLOCK + len(self.series) + 1)
        )
        identity = {keyword: written for keyword, (_, written) in _identity(exam).items()}
        if re.fullmatch(r"[^^=]{1,63}", identity["ReferringPhysicianName"]):
            identity["ReferringPhysicianName"] += "^"  # marks one component as a whole family name
        state = "PARTIAL " * self.header.partial + f"update {self.header.revision}: " * bool(
            self.header.revision
        )
        cleared = {"PatientIdentityRemoved": "YES", "DeidentificationMethod": "mrsinode --anonymize"}
        return Attributes(
            **(cleared if self.header.anonymized else {}),
            SpecificCharacterSet="ISO_IR 192",
            SOPClassUID=sop_class,
            SOPInstanceUID=new_uid(),
            InstanceNumber=instance,
            ContentDate=f"{self.now:%Y%m%d}",
            ContentTime=f"{self.now:%H%M%S}",
            **identity,
            PatientBirthDate=_valid(exam.birth_date, "%Y%m%d"),
            PatientSex=exam.sex if exam.sex in ("M", "F", "O") else "",
            StudyInstanceUID=self.study_uid,
            StudyDate=_valid(exam.study_date, "%Y%m%d"),
            StudyTime=_valid(exam.study_time, "%H%M%S"),
            StudyDescription=text(exam.study_description),
            Modality="MR",
            SeriesInstanceUID=series_uid,
            SeriesNumber=number,
            SeriesDate=self.date,
            SeriesTime=self.time,
            SeriesDescription=text(f"mrsinode {state}{series}"),
            ProtocolName=text(exam.protocol_name),
            Manufacturer=self.known("Manufacturer", text(exam.manufacturer)),
            ManufacturerModelName=self.known("ManufacturerModelName", text(exam.model)),
            DeviceSerialNumber=self.known("DeviceSerialNumber", text(exam.serial_number)),
            InstitutionName=text(exam.institution),
            SoftwareVersions=", ".join(filter(None, (text(exam.software, 40), f"mrsinode {VERSION}"))),
        )

    def place(self, dataset: Dataset | Attributes) -> None:
        """Add the frame of reference, for an object that has a position in the patient."""
        position = self.header.exam.patient_position
        dataset.PatientPosition = self.known(
            "PatientPosition", position if position in POSITIONS else "", "HFS"
        )
        dataset.FrameOfReferenceUID = self.frame_uid
        dataset.PositionReferenceIndicator = ""
        if not self.header.geometry_known:
            self.placeholders.update(("ImagePositionPatient", "ImageOrientationPatient"))
        if min(self.header.fov_mm) <= 0:
            self.placeholders.update(("PixelSpacing", "SliceThickness"))

    def comment(self, dataset: Dataset | Attributes, *sentences: str) -> None:
        """Say what the object is, and which of its values are placeholders."""
        names = ", ".join(sorted(self.placeholders))
        listed = f"Placeholders, not from the scan: {names}." if names else ""
        partial = "PARTIAL scan." * self.header.partial
        said = dict.fromkeys((*sentences, partial, self.remark, self.header.scans_used))
        description = text(" ".join(filter(None, said)), 8192)  # leaves room for the rest
        dataset.ImageComments = " ".join(filter(None, (description, DISCLAIMER, listed)))


def to_bytes(dataset: Dataset | Attributes) -> bytes:
    """The object as a Part 10 file."""
    meta = Attributes(
        TransferSyntaxUID=ExplicitVRLittleEndian,
        ImplementationClassUID=IMPLEMENTATION_UID,
        ImplementationVersionName=f"MRSINODE {VERSION}",
    )
    if isinstance(dataset, Attributes):
        meta.FileMetaInformationVersion = b"\0\1"
        meta.MediaStorageSOPClassUID = dataset.SOPClassUID
        meta.MediaStorageSOPInstanceUID = dataset.SOPInstanceUID
        return part10(meta, dataset)
    dataset.file_meta = FileMetaDataset(as_dataset(meta))
    buffer = io.BytesIO()
    dataset.save_as(buffer, enforce_file_format=True)
    return buffer.getvalue()
