"""Whose examination it is, however the sender spells the patient."""

import re
import unicodedata
from contextlib import suppress

from mrsinode.inline.stored import Stored
from recon_core.model.header import Exam

PADDING = " \t\r\n\0"


class Identity(Stored):
    key: str
    exam: dict[str, str]
    imaged: bool = False  # whether it is that of DICOM images


def plain_patient(exam: Exam) -> tuple[str, str]:
    """The ID and the name, without what DICOM and a raw file's header write differently.

    Of a name in several scripts (PS3.5 6.2.1) the first counts, as a raw file has no other.
    """
    scripts = (re.findall(r"[^\W_]+", group) for group in _plain(exam.patient_name).split("="))
    return _plain(exam.patient_id), " ".join(next(filter(None, scripts), ()))


def _plain(text: str) -> str:
    for encoding in ("latin-1", "cp1252"):
        with suppress(UnicodeError):  # UTF-8 that was taken for one of these
            text = text.encode(encoding).decode()
    return unicodedata.normalize("NFKC", text.casefold()).strip(PADDING)
