"""Whether two records are of one patient."""

import re
import unicodedata

from recon_core.model.header import Exam

BLANKED = re.compile(r"(?i)[x0*_\W]*|anon\w*|unknown|none")


def names_a_patient(exam: Exam) -> bool:
    return not all(map(BLANKED.fullmatch, (exam.patient_name, exam.patient_id)))


def differ(first: str, second: str) -> bool:
    """Whether both are stated, and in other words."""
    words = [sorted(re.findall(r"\w+", value.lower())) for value in (first, second)]
    return words[0] != words[1] and not any(map(BLANKED.fullmatch, (first, second)))


def _name_words(name: str) -> set[str]:
    """Alike for Müller, MULLER and Mueller."""
    letters = "".join(
        c for c in unicodedata.normalize("NFKD", name.casefold()) if not unicodedata.combining(c)
    )
    return set(re.findall(r"[^\W_]+", re.sub(r"([aou])e", r"\1", letters)))


def are_two_patients(first: Exam, second: Exam) -> bool:
    """By ID or by name. A name may lack parts of the other, such as a middle name or a title."""
    one, other = _name_words(first.patient_name), _name_words(second.patient_name)
    other_name = differ(first.patient_name, second.patient_name) and not (one <= other or other <= one)
    return other_name or differ(first.patient_id, second.patient_id)


def can_compare(first: Exam, second: Exam) -> bool:
    """Whether both state an ID, or both a name."""
    pairs = ((first.patient_id, second.patient_id), (first.patient_name, second.patient_name))
    return any(not any(map(BLANKED.fullmatch, pair)) for pair in pairs)


def are_two_frames(first: Exam, second: Exam) -> bool:
    return len({first.frame_of_reference_uid, second.frame_of_reference_uid} - {""}) > 1
