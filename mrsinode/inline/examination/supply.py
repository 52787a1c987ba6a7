"""Where one scan's mask and maps come from. None may come from another examination."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from time import monotonic, sleep

from mrsinode.inline.examination.gallery import Current, Gallery, Series, galleries
from mrsinode.inline.examination.record import UID, Examination, digest
from mrsinode.inline.examination.sketch import MaskSource
from mrsinode.inline.examination.streamed import Streamed, Warn
from mrsinode.inline.examination.volumes import Known, WatchedFile, store, stored
from mrsinode.inline.filing import Filing
from mrsinode.offline.identity import is_other_patient
from recon_core.errors import InputError
from recon_core.model.header import Exam, Header

NOT_READY = "it was not ready in time."
AWAIT_S, AWAIT_POLL_S = 20.0, 0.05  # for a mask that is being read or made


def mask_in_folder(folder: Path | None, exam: Exam) -> Path | None:
    """The file that is named after the scan's frame of reference."""
    uid = exam.frame_of_reference_uid
    if folder is None or len(uid) > 64 or not UID.fullmatch(uid):
        return None
    names = [f"{stem}{suffix}" for stem in (uid, f"{uid}/mask") for suffix in (".nii", ".nii.gz")]
    return next((folder / name for name in names if (folder / name).is_file()), None)


def _unsaid(text: str) -> None:
    """For a second look, whose warnings the first has given."""


class Supply:
    """A scan reserves the files that it finds, and claims them when it has succeeded.

    A scan that is taken up from its spool gets what its session had. The server's files may by then be the
    next patient's, so it takes them only if they are known to be its own.
    """

    def __init__(self, filing: Filing, examination: Examination, stated: Header, streamed: Streamed) -> None:
        self.filing, self.entry, self.site = filing, filing.entry, filing.site
        self.examination, self.stated, self.streamed = examination, stated, streamed
        self._first: dict[str, Known] = {}  # the version of each server file that the scan began with
        self._rewritten: set[str] = set()
        self._folder_file: WatchedFile | None = None
        self._loaded: dict[str, Known | None] = {}  # by digest
        self._earlier = dict(self.entry.volumes) if filing.resumed else {}
        self._fixed = filing.resumed and self.entry.has_result
        self._stamps: list[int] = []  # of the galleries, when the mask was last looked for
        self._seen: list[Gallery] = []

    def find(self, role: str, warn: Warn, *, is_water: bool = False) -> Known | None:
        """A water scan keeps to what its examination has. It may come late, when the file is another's."""
        own = self.streamed.known(role, self.stated, warn)
        own = own and replace(own, source="stream")
        if self._fixed or self.entry.source:
            if known := self._as_before(role):
                return known
            own = None if self.entry.source and role == "mask" else own
        if role == "mask" and not self._fixed and (known := self._chosen(own, warn)):
            is_alone = known.source == "received" and not known.volume.automatic
            return self._over_automatic(known, warn) if is_alone else known
        if known := own or self._as_before(role):
            return known
        if self._fixed and role not in self._earlier:
            return None
        if known := self._from_folder(role, warn):
            return known
        return self._from_server_or_record(role, warn, is_water)

    def _from_server_or_record(self, role: str, warn: Warn, is_water: bool) -> Known | None:
        earlier = self._from_record(role)
        refusals: list[str] = []
        if earlier and is_water and not self.site.settings.any_exam:
            self._first.pop(role, None)
            self.entry.reserved.pop(role, None)
            return earlier
        known = self._from_server(role, warn, refusals.append)
        known = self._over_automatic(known, warn) if known and role == "mask" else known
        if known and known.claim and earlier and earlier.digest != known.digest:
            warn(
                f"{self.site.files[role].label} has changed since scan {earlier.scan} of this examination. "
                "Check that it is not the next patient's."
            )
        if earlier and role == "tissues" and earlier.volume.automatic and role in self.site.automatic:
            earlier = None  # a better anatomy may have come since
        known = known or earlier or self._automatic(role, warn)
        for refusal in () if known else refusals:
            warn(refusal)
        return known

    def _as_before(self, role: str) -> Known | None:
        for gallery in self._galleries() if role in self._earlier else ():
            if known := self._load(gallery.examination, role, self._earlier[role]):
                source = self.entry.mask_source or "file"
                claims = self.entry.reserved.get(role, ()) if role != "mask" or source == "file" else ()
                return replace(known, claim=next(iter(claims), ""), source=source)
        return None

    def _galleries(self) -> list[Gallery]:
        return galleries(self.examination, "mask" in self.site.automatic)

    def has_news(self) -> bool:
        """Whether a mask may have been approved, received or proposed since the last look for one."""
        return self._stamps != [gallery.stamp() for gallery in self._seen]

    def _chosen(self, own: Known | None, warn: Warn) -> Known | None:
        """What was approved or sent for this examination, unless the scan brings a newer mask."""
        self._seen = self._galleries()
        self._stamps = [gallery.stamp() for gallery in self._seen]
        if any(gallery.expects_outline() for gallery in self._seen):
            warn("A mask that was received was not used: it had not been read in time.")
        try:
            found = [(gallery, mask) for gallery in self._seen if (mask := gallery.chosen())]
        except OSError as error:
            warn(f"The received outline was not used ({error.strerror}).")
            return None
        if not found:
            return None
        gallery, mask = max(found, key=lambda pair: pair[1].time)
        if own and (own.digest == mask.digest or gallery.is_newer(own.digest, self.entry.began, mask)):
            return None
        if not (known := self._mask(gallery, mask, warn)):
            warn(f"The {mask.source} mask was not used: its file can no longer be read.")
        elif own:
            warn(f"The mask in the stream was not used: the {mask.source} mask is newer.")
        return known

    def _mask(self, gallery: Gallery, mask: Current, warn: Warn) -> Known | None:
        if mask.note:
            warn(mask.note)
        known = self._load(gallery.examination, "mask", mask.digest)
        return known and replace(known, scan=mask.scan, source=mask.source)

    def _automatic(self, role: str, warn: Warn) -> Known | None:
        """The proposal for the best anatomy that has one."""
        if role not in self.site.automatic:
            return None
        if anatomy := self._unfiled_anatomy():
            try:
                return replace(
                    self.site.segmenter.segmented(role, anatomy), claim=anatomy.claim, source="automatic"
                )
            except InputError as error:
                warn(f"--{role} auto gave nothing: {error}")
                return None
        reasons = []
        for gallery in sorted(self._galleries(), key=Gallery.merit, reverse=True):
            for shown in gallery.anatomies():
                verdict = gallery.verdict(shown.digest)
                if verdict and (content := getattr(verdict, role)):
                    if known := self._load(gallery.examination, role, content):
                        return replace(known, source="automatic")
                else:
                    refusal = verdict and (verdict.refusal or verdict.tissues_refusal)
                    reasons.append(refusal or NOT_READY)
            reasons += [NOT_READY] if gallery.is_at_work() else gallery.problems()
        reason = next(filter(None, reasons), "no anatomical images of this examination have arrived.")
        warn(f"--{role} auto gave nothing: {reason}")
        return None

    def _unfiled_anatomy(self) -> Known | None:
        """The scan's anatomy, unless it is in a gallery. The server's file is not, until it is claimed."""
        if own := self.streamed.anatomies(self.stated, _unsaid):
            return None if self.examination.folder else own[0]
        return self._from_server("anatomy", _unsaid, _unsaid)

    def _over_automatic(self, outline: Known, warn: Warn) -> Known:
        if not (base := self._automatic("mask", warn if outline.source == "file" else _unsaid)):
            return outline
        try:
            made = self.site.segmenter.laid_over(base, outline)
        except InputError as error:
            warn(f"The outline could not be laid over the automatic mask, and was used alone. {error}")
            return outline
        return replace(outline, volume=made.volume, digest=made.digest) if made.volume.automatic else outline

    def file_images(self) -> None:
        """Put the stream's anatomies in the gallery, and have masks proposed for any that lack one."""
        if not (self.site.proposes and self.examination.folder) or self.entry.source:
            return
        own, name = Gallery(self.examination), self.entry.name
        series = Series(time=self.entry.began, objects=self.streamed.count, scan=name)
        with suppress(OSError):  # the scan goes on, and is told if it lacks a mask
            if series.objects != getattr(own.series(name), "objects", 0):
                found = self.streamed.anatomies(self.stated, series.problems.append)
                series.anatomies = [own.keep("anatomy", known.volume) for known in found]
                if series.anatomies or series.problems:
                    own.file_series(name, series)
            for gallery in self._galleries():
                if gallery.unjudged(tissues="tissues" in self.site.automatic):
                    gallery.ask_for_proposals()
                    self.site.inbox_changed.set()

    def await_gallery(self, wanted: Mapping[str, Known | None]) -> bool:
        """Wait for what is being made for these roles, in place of what they have. Returns whether it did."""
        if self._fixed or self.entry.source:
            return False
        serving, deadline, waited = self._galleries(), monotonic() + AWAIT_S, False
        while monotonic() < deadline and any(self._expects(serving, *pair) for pair in wanted.items()):
            sleep(AWAIT_POLL_S)
            waited = True
        return waited

    def _expects(self, serving: list[Gallery], role: str, known: Known | None) -> bool:
        if role == "mask" and any(gallery.expects_outline() for gallery in serving):
            return True
        if role not in self.site.automatic or not any(gallery.is_at_work() for gallery in serving):
            return False
        if known and (known.source in ("approved", "stream") or (known.scan and not known.volume.automatic)):
            return False
        return not any(gallery.has_settled(role) for gallery in serving)

    def _from_folder(self, role: str, warn: Warn) -> Known | None:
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

    def _from_server(self, role: str, warn: Warn, refuse: Warn) -> Known | None:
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

    def _current(self, file: WatchedFile, refuse: Warn) -> Known | None:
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

    def _from_record(self, role: str) -> Known | None:
        serving = self._galleries()
        if role == "anatomy":
            serving.sort(key=Gallery.merit, reverse=True)
        for gallery in serving:
            for content, scan, source in self._recorded(gallery, role):
                is_own = scan == self.entry.name
                if is_own and not (role == "anatomy" and self.site.proposes):
                    continue
                if known := self._load(gallery.examination, role, content):
                    return replace(known, scan="" if is_own else scan, source=source)
        return None

    def _recorded(self, gallery: Gallery, role: str) -> list[tuple[str, str, MaskSource]]:
        """Best first: each digest, with the session that had it and the kind of its source."""
        if role == "mask":
            mask = gallery.last_used(but=self.entry.name)
            return [(mask.digest, mask.scan, mask.source)] if mask else []
        if role == "anatomy":
            return [(shown.digest, shown.scan, "file") for shown in gallery.anatomies()]
        scans = reversed(gallery.examination.scans())
        return [
            (scan.volumes[role], scan.name, "file")
            for scan in scans
            if role in scan.volumes and not gallery.has_proposed(scan.volumes[role])
        ]

    def _load(self, examination: Examination, role: str, content: str) -> Known | None:
        if not self._loaded.get(content) and examination.folder:
            self._loaded[content] = stored(examination.folder, role, content)
        return self._loaded.get(content)

    def watch(self) -> None:
        """Reserve what is written to a file while the scan uses it: it is most likely a correction."""
        for role, first in self._first.items() if not self.filing.resumed else ():
            now = self._current(self.site.files[role], _unsaid) if first.claim else None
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
