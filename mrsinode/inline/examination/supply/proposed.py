"""The masks and tissues that the node makes from an anatomy, under `--mask auto` and `--tissues auto`."""

from contextlib import suppress
from dataclasses import replace

from mrsinode.inline.examination.gallery import Gallery, Series
from mrsinode.inline.examination.streamed import Streamed, Warn
from mrsinode.inline.examination.supply.files import Files, unsaid
from mrsinode.inline.examination.supply.kept import Kept
from mrsinode.inline.examination.volumes import Known
from mrsinode.inline.filing import Filing
from recon_core.errors import InputError
from recon_core.model.header import Header

NOT_READY = "it was not ready in time."


class Proposed:
    """An anatomy in a gallery is segmented in the background. Any other is segmented when a scan asks."""

    def __init__(self, filing: Filing, stated: Header, streamed: Streamed, kept: Kept, files: Files) -> None:
        self.entry, self.site, self.examination = filing.entry, filing.site, kept.examination
        self.stated, self.streamed, self.kept, self.files = stated, streamed, kept, files

    def best(self, role: str, warn: Warn) -> Known | None:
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
        for gallery in sorted(self.kept.galleries(), key=Gallery.merit, reverse=True):
            for shown in gallery.anatomies():
                verdict = gallery.verdict(shown.digest)
                if verdict and (content := getattr(verdict, role)):
                    if known := self.kept.load(gallery.examination, role, content):
                        return replace(known, source="automatic")
                else:
                    refusal = verdict and (verdict.refusal or verdict.tissues_refusal)
                    reasons.append(refusal or NOT_READY)
            reasons += [NOT_READY] if gallery.is_at_work() else gallery.problems()
        reason = next(filter(None, reasons), "no anatomical images of this examination have arrived.")
        warn(f"--{role} auto gave nothing: {reason}")
        return None

    def under(self, outline: Known, warn: Warn) -> Known:
        """The outline with the proposed mask under it, or alone if there is none."""
        if not (base := self.best("mask", warn if outline.source == "file" else unsaid)):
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
            for gallery in self.kept.galleries():
                if gallery.unjudged(tissues="tissues" in self.site.automatic):
                    gallery.ask_for_proposals()
                    self.site.inbox_changed.set()

    def _unfiled_anatomy(self) -> Known | None:
        """The scan's anatomy, unless it is in a gallery. The server's file is not, until it is claimed."""
        if own := self.streamed.anatomies(self.stated, unsaid):
            return None if self.examination.folder else own[0]
        return self.files.served("anatomy", unsaid, unsaid)
