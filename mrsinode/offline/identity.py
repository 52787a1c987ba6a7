"""Whose scan it is: taking patient and study from an image series, and clearing them."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from typing import Any

from gadgets.chain.inputs import Inputs
from gadgets.chain.run import Run
from mrsinode.inputs import Files, spellings
from mrsinode.offline.technical import technical_parameters, tissue_words
from recon_core.errors import InputError
from recon_core.model.header import Exam, Header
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
BLANKED = re.compile(r"(?i)[x0*_\W]*|anon\w*|unknown|none")


def names_a_patient(exam: Exam) -> bool:
    return not all(map(BLANKED.fullmatch, (exam.patient_name, exam.patient_id)))


def _differ(first: str, second: str) -> bool:
    words = [sorted(re.findall(r"\w+", value.lower())) for value in (first, second)]
    return words[0] != words[1] and not any(map(BLANKED.fullmatch, (first, second)))


def is_other_patient(scan: Exam, series: Exam) -> bool:
    return _differ(scan.patient_id, series.patient_id)


def with_series(header: Header, series: Exam) -> Header:
    """The header with the patient and study of an image series, which must not be another patient's."""
    scan, notes = header.exam, list(header.notes)
    frames = {scan.frame_of_reference_uid, series.frame_of_reference_uid}
    if is_other_patient(scan, series) and (len(frames) > 1 or "" in frames):
        raise InputError(
            "The --anatomy series has another patient ID than the scan. Give the series of this examination."
        )
    if is_other_patient(scan, series) or _differ(scan.patient_name, series.patient_name):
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


class Unhidden:
    """What `recon` does about identity without `--anonymize`: nothing."""

    def add_files(self, files: Files) -> Files:
        return files

    def header(self, header: Header) -> Header:
        return header

    def inputs(self, inputs: Inputs, named_by_files: bool) -> Inputs:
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

    def inputs(self, inputs: Inputs, named_by_files: bool) -> Inputs:
        """Volumes named by their role. Labels keep only words for tissues, and none from file names."""
        volumes: dict[str, Any] = {
            role: replace(volume, name=f"The {role}", exam=None)
            for role, volume in vars(inputs).items()
            if isinstance(volume, Volume)
        }
        if mask := volumes.get("mask"):
            known = {label: tissue_words(self.text(name)) for label, name in mask.label_names.items()}
            names = {label: name for label, name in known.items() if name and not named_by_files}
            volumes["mask"] = replace(mask, label_names=names)
        return replace(inputs, **volumes)

    def records(self, run: Run, records: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """The inputs' records, named by their roles. File names leave the run's own record too."""
        run.warnings[:] = map(self.text, run.warnings)
        if any(record["role"] == "prior" for record in records):
            run.settings["fit"]["preset"] = "prior"
        return [record | {"name": record["role"]} for record in records]

    def text(self, text: str) -> str:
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
