"""An examination's folder: whose it is, `scans/NAME.json` for each session, masks and maps in `volumes/`."""

import hashlib
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict
from functools import lru_cache
from itertools import combinations
from pathlib import Path
from time import time

from mrsinode.inline.examination.identity import PADDING, Identity, may_be_one, plain_patient
from mrsinode.inline.examination.inbox import EXAMINATION
from mrsinode.inline.examination.lending import lenders
from mrsinode.inline.examination.sketch import Sketch
from mrsinode.offline.identity import names_a_patient
from protocols.spool import SUFFIX
from readers.scans import open_scan
from recon_core.errors import InputError
from recon_core.model.header import Exam

UID = re.compile(r"[0-9]+(\.[0-9]+)+")
IDENTITY = "identity.json"
COARSEST_CLOCK_S = 2.0  # of a file system: two changes within it may have one time stamp


def digest(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()


class Examination:
    """Known by frame of reference, or else by study, and by patient. Without a UID it has no record."""

    def __init__(self, output: Path, exam: Exam) -> None:
        self.output, self.exam = output, exam
        uid = _uid(exam)
        self.frame = digest(uid)[:16] if UID.fullmatch(uid) else ""
        self.literal_key = _literal_key(exam)  # under which earlier versions filed it and its claims
        self.key = self._filed_key(digest((uid, *plain_patient(exam)))) if self.frame else self.literal_key
        self.folder = self._folder(self.key) if self.frame else None

    def _folder(self, key: str) -> Path:
        return self.output / "examinations" / f"{self.frame}-{key[:16]}"

    def _filed_key(self, plain: str) -> str:
        """A record that was begun under one spelling of the patient keeps that key."""
        for key in (self.literal_key, plain):
            if os.path.isdir(self._folder(key)):
                return key
        for identity in filter(None, map(_identity, self._in_frame())):
            if plain_patient(Exam(**identity.exam)) == plain_patient(self.exam):
                return identity.key
        return plain

    def note_activity(self, *, imaged: bool = False, outlined: bool = False) -> None:
        """Keep whose it is, and move it up in `recent`. With `imaged`, `exam` is that of DICOM images,
        and with `outlined` that of a DICOM mask.
        """
        if not self.folder:
            return
        known = Identity.read(self.folder / IDENTITY)
        if not known or (imaged and not known.imaged) or (outlined and not self.has_received()):
            identity = Identity(exam=asdict(self.exam), imaged=imaged, outlined=outlined, key=self.key)
            identity.write(self.folder / IDENTITY, sync=imaged or outlined)
        with suppress(OSError):
            os.utime(self.folder)

    def scans(self) -> list[Sketch]:
        """Oldest first."""
        return _scans(self.folder) if self.folder else []

    def add(self, sketch: Sketch) -> None:
        if self.folder:
            sketch.write(self.folder / "scans" / f"{sketch.name}.json")
            self.note_activity()

    def spool(self, name: str) -> Path:
        return self.output / "spool" / f"{name}{SUFFIX}"

    def lenders(self, scan: Sketch) -> dict[str, Sketch]:
        return lenders(scan, self._present(self.scans()))

    def _present(self, scans: Iterable[Sketch]) -> list[Sketch]:
        return [scan for scan in scans if scan.kind == "header" or self.spool(scan.name).is_file()]

    def _in_frame(self) -> list[Path]:
        return sorted((self.output / "examinations").glob(f"{self.frame}-*")) if self.frame else []

    def others_in_frame(self) -> list["Examination"]:
        found = (find(self.output, folder.name) for folder in self._in_frame() if folder != self.folder)
        return list(filter(None, found))

    def twins(self) -> list["Examination"]:
        """Those in its frame that have received DICOM, if nothing there speaks of a second patient."""
        others = self.others_in_frame()
        if not all(may_be_one(a.exam, b.exam) for a, b in combinations([self, *others], 2)):
            return []
        return [other for other in others if other.has_received()]

    def has_received(self) -> bool:
        identity = self.folder and Identity.read(self.folder / IDENTITY)
        return bool(identity and (identity.imaged or identity.outlined))

    def imaged(self) -> "Examination | None":
        """For scans that name no patient: the only other examination in their frame, if it has images."""
        if names_a_patient(self.exam):
            return None
        others = [folder for folder in self._in_frame() if folder != self.folder]
        named = []  # for each examination that names a patient, what its images say
        for folder in others:
            scans, identity = _scans(folder), Identity.read(folder / IDENTITY)
            stated = [scan.identity for scan in scans if scan.identity]
            if identity and identity.imaged and names_a_patient(Exam(**identity.exam)):
                stated.append(identity.exam)
            if stated or not all(scan.unnamed for scan in scans):
                named.append(stated)
        return Examination(self.output, Exam(**named[0][-1])) if len(named) == 1 and named[0] else None

    def unnamed_in_frame(self) -> list[str]:
        """The scans to which images of this examination may give their patient."""
        return [
            scan.name
            for folder in self._in_frame()
            for scan in _scans(folder)
            if scan.unnamed and scan.method
        ]

    def is_outdated(self, name: str) -> bool:
        """Whether the record now has something better for a scan than it had."""
        scans = self.scans()
        present = self._present(scans)
        return any(
            bool(_news(scan, present) or (scan.unnamed and self.imaged()))
            for scan in scans
            if scan.name == name and scan.method
        )

    def outdated_by(self, new: Sketch) -> list[str]:
        """The scans that should be reconstructed again now that this one is in the record.

        It may be among them itself, if another ended while it was being reconstructed.
        """
        present = self._present(self.scans())
        names = [
            scan.name
            for scan in present
            if scan.method and (news := _news(scan, present)) and (new.name in (scan.name, *news))
        ]
        return names + (self.unnamed_in_frame() if new.identity else [])


def recent(output: Path, limit: int) -> list[Examination]:
    """Newest activity first. An old record whose patient is no longer known is left out."""
    found: list[Examination] = []
    for _, name in sorted(_activity(output), reverse=True):
        if len(found) >= limit:
            break
        found += filter(None, [find(output, name)])
    return found


def find(output: Path, folder_name: str) -> Examination | None:
    if not re.fullmatch(EXAMINATION, folder_name):
        return None
    identity = _identity(output / "examinations" / folder_name)
    if not identity:
        return None
    examination = Examination(output, Exam(**identity.exam))
    examination.key, examination.folder = identity.key, output / "examinations" / folder_name
    return examination


def with_key(output: Path, key: str) -> Examination | None:
    """The one that a journal entry names."""
    folders = (output / "examinations").glob(f"*-{key[:16]}") if key else ()
    return next((find(output, folder.name) for folder in folders), None)


def _activity(output: Path) -> list[tuple[int, str]]:
    times = []
    with suppress(OSError), os.scandir(output / "examinations") as listing:
        for folder in listing:
            with suppress(OSError):  # retention may just have taken it
                times.append((folder.stat().st_mtime_ns, folder.name))
    return times


def _uid(exam: Exam) -> str:
    return exam.frame_of_reference_uid.strip(PADDING) or exam.study_uid.strip(PADDING)


def _literal_key(exam: Exam) -> str:
    return digest((_uid(exam) or exam.study_date + exam.study_id, exam.patient_id, exam.patient_name))


def _identity(folder: Path) -> Identity | None:
    try:
        return _identity_at(folder, folder.stat().st_mtime_ns)
    except OSError:
        return None


@lru_cache(maxsize=1 << 14)
def _identity_at(folder: Path, changed_ns: int) -> Identity | None:
    """Records of earlier versions have it only in their sessions' images and spools."""
    if identity := Identity.read(folder / IDENTITY):
        return identity
    if not (scans := _scans(folder)) and time() - changed_ns / 1e9 < COARSEST_CLOCK_S:
        raise FileNotFoundError  # it is just being begun, and an error is not cached
    for scan in scans:
        with suppress(InputError, OSError):
            if scan.identity:
                exam = Exam(**scan.identity)
            else:
                with open_scan(folder.parents[1] / "spool" / f"{scan.name}{SUFFIX}") as source:
                    exam = source.header.exam
            for key in (_literal_key(exam), digest((_uid(exam), *plain_patient(exam)))):
                if folder.name.endswith(key[:16]):
                    return Identity(exam=asdict(exam), key=key)
    return None


def _scans(folder: Path) -> list[Sketch]:
    return sorted(filter(None, map(Sketch.read, folder.glob("scans/*.json"))), key=lambda scan: scan.began)


def _news(scan: Sketch, present: list[Sketch]) -> set[str]:
    """The scans that would now serve it, and did not."""
    found = lenders(scan, present).values()
    return {other.name for other in found if other.kind != "header"} - set(scan.offered.values())
