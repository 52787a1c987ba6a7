"""An examination's folder: `scans/NAME.json` for each session, and its masks and maps in `volumes/`."""

import hashlib
import re
from collections.abc import Iterable
from pathlib import Path

from mrsinode.inline.examination.lending import lenders
from mrsinode.inline.examination.sketch import Sketch
from mrsinode.offline.identity import names_a_patient
from protocols.spool import SUFFIX
from recon_core.model.header import Exam

UID = re.compile(r"[0-9]+(\.[0-9]+)+")


def digest(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()


class Examination:
    """Known by frame of reference, or else by study, and by patient. Without a UID it has no record."""

    def __init__(self, output: Path, exam: Exam) -> None:
        self.output, self.exam = output, exam
        uid = exam.frame_of_reference_uid or exam.study_uid
        self.key = digest((uid or exam.study_date + exam.study_id, exam.patient_id, exam.patient_name))
        self.frame = digest(uid)[:16] if UID.fullmatch(uid) else ""
        self.folder = output / "examinations" / f"{self.frame}-{self.key[:16]}" if self.frame else None

    def scans(self) -> list[Sketch]:
        """Oldest first."""
        return _scans(self.folder) if self.folder else []

    def add(self, sketch: Sketch) -> None:
        if self.folder:
            sketch.write(self.folder / "scans" / f"{sketch.name}.json")

    def spool(self, name: str) -> Path:
        return self.output / "spool" / f"{name}{SUFFIX}"

    def lenders(self, scan: Sketch) -> dict[str, Sketch]:
        return lenders(scan, self._present(self.scans()))

    def _present(self, scans: Iterable[Sketch]) -> list[Sketch]:
        return [scan for scan in scans if scan.kind == "header" or self.spool(scan.name).is_file()]

    def _in_frame(self) -> list[Path]:
        return sorted((self.output / "examinations").glob(f"{self.frame}-*")) if self.frame else []

    def imaged(self) -> "Examination | None":
        """For scans that name no patient: the only other examination in their frame, if it has images."""
        others = [folder for folder in self._in_frame() if folder != self.folder]
        if names_a_patient(self.exam) or not others:
            return None
        named = [scans for scans in map(_scans, others) if not all(scan.unnamed for scan in scans)]
        stated = [scan.identity for scan in named[0] if scan.identity] if len(named) == 1 else []
        return Examination(self.output, Exam(**stated[-1])) if stated else None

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
        for folder in self._in_frame() if new.identity else ():
            names += [scan.name for scan in _scans(folder) if scan.unnamed and scan.method]
        return names


def _scans(folder: Path) -> list[Sketch]:
    return sorted(filter(None, map(Sketch.read, folder.glob("scans/*.json"))), key=lambda scan: scan.began)


def _news(scan: Sketch, present: list[Sketch]) -> set[str]:
    """The scans that would now serve it, and did not."""
    found = lenders(scan, present).values()
    return {other.name for other in found if other.kind != "header"} - set(scan.offered.values())
