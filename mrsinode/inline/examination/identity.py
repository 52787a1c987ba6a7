"""Whose examination it is, however the sender spells the patient."""

import re
import unicodedata
from contextlib import suppress

from mrsinode.inline.stored import Stored
from recon_core.model.header import Exam

PADDING = " \t\r\n\0"
VOID = re.compile(r"[x0*_\W]*")  # as converters blank a value


class Identity(Stored):
    key: str
    exam: dict[str, str]
    imaged: bool = False  # whether it is that of DICOM images
    outlined: bool = False  # or of a DICOM mask


def plain_patient(exam: Exam) -> tuple[str, str]:
    """The ID and the name, without what DICOM and a raw file's header write differently.

    Of a name in several scripts (PS3.5 6.2.1) the first counts, as a raw file has no other.
    """
    scripts = (re.findall(r"[^\W_]+", group) for group in _plain(exam.patient_name).split("="))
    return _plain(exam.patient_id), " ".join(next(filter(None, scripts), ()))


def may_be_one(first: Exam, second: Exam) -> bool:
    """Whether one merely says less than the other: no ID, no name, or under one ID a part of the name."""
    (one_id, one_name), (other_id, other_name) = plain_patient(first), plain_patient(second)
    has_ids = not (VOID.fullmatch(one_id) or VOID.fullmatch(other_id))
    if has_ids and one_id != other_id:
        return False
    if VOID.fullmatch(one_name) or VOID.fullmatch(other_name):
        return True
    one, other = set(one_name.split()), set(other_name.split())
    return one_name == other_name or (has_ids and (one <= other or other <= one))


def _plain(text: str) -> str:
    for encoding in ("latin-1", "cp1252"):
        with suppress(UnicodeError):  # UTF-8 that was taken for one of these
            text = text.encode(encoding).decode()
    return unicodedata.normalize("NFKC", text.casefold()).strip(PADDING)
