"""The server's files, which serve one patient after another, and the guard against the wrong one's.

A scan reserves the files that it finds, and claims them for its examination when it has succeeded. No other
examination gets a file that is reserved or claimed.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from mrsinode.inline.examination.record import UID, Examination, digest
from mrsinode.inline.examination.streamed import Warn
from mrsinode.inline.examination.volumes import Known, WatchedFile, store
from mrsinode.inline.filing import Filing
from mrsinode.offline.identity import is_other_patient
from recon_core.errors import InputError
from recon_core.model.header import Exam


def mask_in_folder(folder: Path | None, exam: Exam) -> Path | None:
    """The file that is named after the scan's frame of reference."""
    uid = exam.frame_of_reference_uid
    if folder is None or len(uid) > 64 or not UID.fullmatch(uid):
        return None
    names = [f"{stem}{suffix}" for stem in (uid, f"{uid}/mask") for suffix in (".nii", ".nii.gz")]
    return next((folder / name for name in names if (folder / name).is_file()), None)


def unsaid(text: str) -> None:
    """For a second look, whose warnings the first has given."""


class Files:
    """When a scan is taken up from its spool, the files may be the next patient's. It then takes one only if
    that is known to be its own, as by `earlier`: the digests that its session had, by role.
    """

    def __init__(self, filing: Filing, examination: Examination, earlier: Mapping[str, str]) -> None:
        self.filing, self.entry, self.site = filing, filing.entry, filing.site
        self.examination, self._earlier = examination, earlier
        self._first: dict[str, Known] = {}  # the version of each file that the scan began with
        self._rewritten: set[str] = set()
        self._folder_file: WatchedFile | None = None

    def in_folder(self, role: str, warn: Warn) -> Known | None:
        exam = self.examination.exam
        if role != "mask" or not (path := mask_in_folder(self.site.settings.masks, exam)):
            return None
        if not self._folder_file or self._folder_file.paths != [path]:
            self._folder_file = WatchedFile(role, [path], "The mask in the folder")
        try:
            known = self._folder_file.current()
        except (InputError, OSError) as error:  # it may be half written, and is looked at again at the end
            warn(f"The mask in the folder was not used. {error}")
            return None
        claim = digest((known.digest, exam.frame_of_reference_uid))[:32]
        return self._if_ours(self._folder_file, known, claim, warn)

    def served(self, role: str, warn: Warn, refuse: Warn) -> Known | None:
        """The file of `--mask` or its like, as the scan first saw it. `refuse` is told why not."""
        if not (file := self.site.files.get(role)):
            return None
        if role not in self._first and (known := self._current(file, refuse)):
            self._first[role] = known
        self.watch()
        if role in self._rewritten:
            warn(
                f"{file.label} was rewritten during the scan, which kept the first version. "
                "Both now belong to this examination."
            )
        if role in self._first and not self.examination.folder:
            warn(f"The scan names no examination, so check that {file.label} belongs to it.")
        return self._first.get(role)

    def let_go(self, role: str) -> None:
        """The scan does without that file after all, so it must not claim it."""
        self._first.pop(role, None)
        self.entry.reserved.pop(role, None)

    def watch(self) -> None:
        """Reserve what is written to a file while the scan uses it: it is most likely a correction."""
        for role, first in self._first.items() if not self.filing.resumed else ():
            now = self._current(self.site.files[role], unsaid) if first.claim else None
            reserved = self.entry.reserved.get(role, [])
            if now and now.claim not in ("", first.claim, *reserved):
                self.entry.reserved[role] = [*reserved, now.claim]
                self._rewritten.add(role)
                self.filing.note()

    def reserve(self, volumes: Mapping[str, Known]) -> None:
        """Note what the scan is using, with a copy of each for a reconstruction from its spool."""
        entry, digests = self.entry, {role: known.digest for role, known in volumes.items()}
        if digests == entry.volumes or entry.source:  # a repeat keeps what it was ordered with
            return
        entry.volumes, entry.mask_source = digests, volumes["mask"].source if "mask" in volumes else None
        for role, known in volumes.items():
            claims = [known.claim, *entry.reserved.get(role, ())]
            entry.reserved[role] = list(dict.fromkeys(filter(None, claims)))
            if folder := self.examination.folder:
                with suppress(OSError):  # without the copy, later scans are told that there is none
                    store(folder, role, known)
        self.filing.note()

    def claim(self, volumes: Mapping[str, Known]) -> dict[str, str]:
        """Make them the examination's. Returns, by role, why some could not become so."""
        lost, claims = {}, self.site.claims
        key, literal = self.examination.key, self.examination.literal_key
        for role, known in volumes.items():
            try:
                if known.claim and not any(claims.make(known.claim, own) for own in (key, literal)):
                    lost[role] = "it has served another examination. Replace the file."
            except OSError as error:
                lost[role] = f"its examination could not be recorded ({error.strerror})."
        for role in volumes.keys() - lost.keys():
            for claim in self.entry.reserved.get(role, ()):
                with suppress(OSError):
                    claims.make(claim, key)
        return lost

    def _current(self, file: WatchedFile, refuse: Warn) -> Known | None:
        """The file as it is now, if this examination may have it."""
        try:
            known = file.current()
        except (InputError, OSError):
            refuse(f"{file.label} was not used: the file can no longer be read.")
            return None
        if self.site.settings.any_exam:
            return known
        series, exam = known.volume.exam or Exam(), self.examination.exam
        frames = {series.frame_of_reference_uid, exam.frame_of_reference_uid}
        if is_other_patient(exam, series) or len(frames - {""}) > 1:
            refuse(f"{file.label} was not used: it is of another examination. Replace the file.")
            return None
        if "" not in frames:  # a DICOM series says whose it is
            return known
        doubtful = self.filing.resumed and self._earlier.get(file.role) != known.digest
        if doubtful and not self.site.claims.owner(known.digest, known.stamp):
            refuse(f"{file.label} was not used: the scan was finished later, and the file may be newer.")
            return None
        return self._if_ours(file, known, known.digest, refuse)

    def _if_ours(self, file: WatchedFile, known: Known, claim: str, refuse: Warn) -> Known | None:
        if self.site.settings.any_exam:
            return known
        claims = self.site.claims
        ours = ("", self.examination.key, self.examination.literal_key)
        if (claims.owner(claim, known.stamp) or claims.reserver(claim)) not in ours:
            refuse(f"{file.label} was not used: it has served another examination. Replace the file.")
            return None
        return replace(known, claim=claim)
