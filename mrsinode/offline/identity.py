"""Whose scan it is: taking patient and study from an image series, checking a mask's, and clearing them."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from gadgets.chain.inputs import AUTOMATIC, Inputs
from gadgets.chain.run import Run
from mrsinode.inputs import Files, spellings
from mrsinode.offline.technical import technical_parameters, tissue_words
from recon_core.compartments.overlay import FILE_SUFFIX
from recon_core.compartments.regions import QUOTED
from recon_core.errors import InputError
from recon_core.model.header import Exam, Header
from recon_core.model.patient import are_two_frames, are_two_patients, can_compare, differ
from recon_core.model.patient import names_a_patient as names_a_patient
from recon_core.model.volume import Volume

PATIENT = ("patient_name", "patient_id", "birth_date", "sex")
STUDY = (
    "study_uid",
    "study_id",
    "study_date",
    "study_time",
    "study_description",
    "accession_number",
    "referring_physician",
)
TECHNICAL = (
    "patient_position",
    "body_part",
    "sequence_name",
    "manufacturer",
    "model",
    "software",
    "receive_coil",
    "transmit_coil",
)
SITES_OWN = ("sequence_name", "receive_coil", "transmit_coil", "software")  # words may run together in them


def is_other_patient(scan: Exam, series: Exam) -> bool:
    return differ(scan.patient_id, series.patient_id)


def with_series(header: Header, series: Exam) -> Header:
    """The header with the patient and study of an image series, which must not be another patient's."""
    scan, notes = header.exam, list(header.notes)
    frames = {scan.frame_of_reference_uid, series.frame_of_reference_uid}
    if is_other_patient(scan, series) and (len(frames) > 1 or "" in frames):
        raise InputError(
            "The --anatomy series has another patient ID than the scan. Give the series of this examination."
        )
    if is_other_patient(scan, series) or differ(scan.patient_name, series.patient_name):
        notes.append(
            "The --anatomy series names the patient differently from the scan. "
            "The results carry the series' name; check it."
        )
    if len(frames - {""}) > 1:
        notes.append(
            "The --anatomy series has another frame of reference than the scan, so they may not line up."
        )
    known = {field.name: getattr(scan, field.name) or getattr(series, field.name) for field in fields(Exam)}
    taken = {name: getattr(series, name) for name in (*PATIENT, *STUDY) if getattr(series, name)}
    kept = {
        name: getattr(scan, name)
        for name in ("protocol_name", "sequence_name", "receive_coil", "transmit_coil")
    }
    return replace(header, exam=Exam(**known | taken | kept), notes=tuple(notes))


def check_masks(scan: Exam | None, inputs: Inputs) -> list[str]:
    """Refuse a mask or tissues of another patient, and return the doubts that remain.

    `scan` is None for a plan that has none. NIfTI and NRRD files name nobody, and pass.
    """
    anatomy = inputs.anatomy.exam if inputs.anatomy else None
    notes = []
    for role in AUTOMATIC:
        if (volume := getattr(inputs, role)) is None:
            continue
        if volume.automatic and scan and anatomy and not _share_a_frame(scan, anatomy):
            _require_same(f"The --anatomy of the automatic {role}", anatomy, "the scan", scan)
            notes += _doubts("--anatomy series", anatomy, scan, None)
        if volume.exam and volume.exam is not anatomy:
            for name, other in (("the scan", scan), ("the --anatomy", anatomy)):
                _require_same(f"The --{role}", volume.exam, name, other)
            notes += _doubts(f"--{role}", volume.exam, scan, anatomy)
    return list(dict.fromkeys(notes))


def _require_same(what: str, own: Exam, name: str, other: Exam | None) -> None:
    if other and are_two_patients(own, other):
        raise InputError(
            f"{what} is of another patient than {name}: the patient ID or name differs. "
            "Give the one of this examination."
        )


def _share_a_frame(first: Exam, second: Exam) -> bool:
    return first.frame_of_reference_uid == second.frame_of_reference_uid != ""


def _doubts(flag: str, own: Exam, scan: Exam | None, anatomy: Exam | None) -> list[str]:
    notes = []
    # Among anonymised files, a frame of reference in common shows the same examination.
    if scan and not can_compare(own, scan) and (names_a_patient(own) or not _share_a_frame(own, scan)):
        lacking = f"the {flag}" if names_a_patient(scan) else "the scan"
        notes.append(f"The patient of the {flag} cannot be checked: {lacking} has no ID or name to compare.")
    for name, other in (("the scan", scan), ("the --anatomy", anatomy)):
        if other and are_two_frames(own, other):
            return [
                *notes,
                f"The {flag} has another frame of reference than {name}, so they may not line up.",
            ]
    if scan and not scan.frame_of_reference_uid and len({own.study_uid, scan.study_uid} - {""}) > 1:
        notes.append(f"The {flag} is from another study than the scan, so they may not line up.")
    return notes


class Unhidden:
    """What `recon` does about identity without `--anonymize`: nothing."""

    def add_files(self, files: Files) -> Files:
        return files

    def header(self, header: Header) -> Header:
        return header

    def inputs(self, inputs: Inputs, masks: Sequence[Path]) -> Inputs:
        return inputs

    def records(self, run: Run, records: list[dict[str, Any]]) -> list[dict[str, Any]]:
        return records

    @contextmanager
    def errors(self) -> Iterator[None]:
        yield


class Anonymizer(Unhidden):
    """Clears identity from headers, and takes what it has seen there, and file names, out of any text."""

    def __init__(self) -> None:
        self.hidden: dict[str, str] = {}

    def add_files(self, files: Files) -> Files:
        for role, path in files:
            names = {
                str(path),
                str(path.absolute()),
                path.name,
                *spellings(path),
                path.name.partition(".")[0] + ".",
            }
            self.hidden |= {name.lower(): f"[{role}]" for name in names - {role + "."} if len(name) > 3}
        return files

    def header(self, header: Header) -> Header:
        exam = header.exam
        values = [
            getattr(exam, name)
            for name in (*PATIENT, *STUDY, "institution", "serial_number", "frame_of_reference_uid")
        ]
        values += re.findall(r"\w+", f"{exam.patient_name} {exam.referring_physician}")
        self.hidden |= {value.lower(): "[removed]" for value in values if len(value) > 2}
        technical = {name: self.text(getattr(exam, name)) for name in TECHNICAL}
        if long := sorted((re.escape(value) for value in values if len(value) > 3), key=len, reverse=True):
            for name in SITES_OWN:
                technical[name] = re.sub("|".join(long), "[removed]", technical[name], flags=re.I)
        technical["body_part"] = tissue_words(technical["body_part"])
        blank = Exam(patient_name="Anonymous^", patient_id="ANONYMOUS", **technical)
        notes = tuple(map(self.text, header.notes))
        return replace(header, exam=blank, parameters=technical_parameters(header), notes=notes).having(
            anonymized=True
        )

    def inputs(self, inputs: Inputs, masks: Sequence[Path]) -> Inputs:
        """Volumes named by their role. Labels keep only words for tissues, and none from file names."""
        for volume in vars(inputs).values():
            if exam := getattr(volume, "exam", None):
                words = [exam.patient_id, *re.findall(r"\w+", exam.patient_name)]
                self.hidden |= {word.lower(): "[removed]" for word in words if len(word) > 2}
        stems = {FILE_SUFFIX.sub("", path.name) for path in masks}
        volumes: dict[str, Any] = {
            role: replace(volume, name=f"The {role}", exam=None)
            for role, volume in vars(inputs).items()
            if isinstance(volume, Volume)
        }
        if mask := volumes.get("mask"):
            from_files = stems if len(masks) > 1 or mask.automatic else set()
            known = {
                label: tissue_words(self.text(name))
                for label, name in mask.label_names.items()
                if label in mask.automatic or not {name, name.rpartition(" ")[0]} & from_files
            }
            names = {label: name for label, name in known.items() if name}
            volumes["mask"] = replace(mask, label_names=names)
        return replace(inputs, **volumes)

    def records(self, run: Run, records: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """The inputs' records, named by their roles. File names leave the run's own record too."""
        run.warnings[:] = map(self.text, run.warnings)
        if any(record["role"] == "prior" for record in records):
            run.settings["fit"]["preset"] = "prior"
        return [record | {"name": record["role"]} for record in records]

    def text(self, text: str) -> str:
        return QUOTED.sub(
            lambda name: f"“{tissue_words(name[1]) or '[removed]'}”", self._without_hidden(text)
        )

    def _without_hidden(self, text: str) -> str:
        if not self.hidden:
            return text
        pattern = "|".join(
            r"(?<![^\W_])" * value[0].isalnum() + re.escape(value) + r"(?![^\W_])" * value[-1].isalnum()
            for value in sorted(self.hidden, key=len, reverse=True)
        )
        return re.sub(pattern, lambda found: self.hidden.get(found[0].lower(), "[removed]"), text, flags=re.I)

    @contextmanager
    def errors(self) -> Iterator[None]:
        """Clear the messages of refusals, too."""
        try:
            yield
        except (InputError, OSError) as error:
            raise (InputError if isinstance(error, InputError) else OSError)(self.text(str(error))) from None
