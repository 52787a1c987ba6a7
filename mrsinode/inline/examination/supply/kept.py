"""What an examination has kept, in the record of its scans and in the galleries that serve it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from mrsinode.inline.examination.gallery import Current, Gallery, galleries
from mrsinode.inline.examination.record import Examination
from mrsinode.inline.examination.sketch import MaskSource
from mrsinode.inline.examination.streamed import Warn
from mrsinode.inline.examination.volumes import Known, stored
from mrsinode.inline.filing import Filing


class Kept:
    """As one scan sees it. `earlier` has the digests from before it was taken up from its spool, by role."""

    def __init__(self, filing: Filing, examination: Examination) -> None:
        self.entry, self.site, self.examination = filing.entry, filing.site, examination
        self.earlier = dict(self.entry.volumes) if filing.resumed else {}
        self._loaded: dict[str, Known | None] = {}  # by digest
        self._held: list[Gallery] | None = None
        self._seen: list[Gallery] = []  # when the mask was last looked for
        self._stamps: list[int] = []  # of those, at that time

    def galleries(self) -> list[Gallery]:
        if self._held is not None:
            return list(self._held)
        return galleries(self.examination, "mask" in self.site.automatic)

    @contextmanager
    def one_look(self) -> Iterator[None]:
        """For one plan, ask once which galleries serve the scan: that lists every examination's folder."""
        self._held = self.galleries()
        try:
            yield
        finally:
            self._held = None

    def as_before(self, role: str) -> Known | None:
        """The copy of what the scan had earlier."""
        for gallery in self.galleries() if role in self.earlier else ():
            if known := self.load(gallery.examination, role, self.earlier[role]):
                source = self.entry.mask_source or "file"
                claims = self.entry.reserved.get(role, ()) if role != "mask" or source == "file" else ()
                return replace(known, claim=next(iter(claims), ""), source=source)
        return None

    def chosen(self, streamed: Known | None, warn: Warn) -> Known | None:
        """What was approved or sent for this examination, unless the scan brings a newer mask."""
        self._seen = self.galleries()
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
        if streamed and (
            streamed.digest == mask.digest or gallery.is_newer(streamed.digest, self.entry.began, mask)
        ):
            return None
        if not (known := self._mask(gallery, mask, warn)):
            warn(f"The {mask.source} mask was not used: its file can no longer be read.")
        elif streamed:
            warn(f"The mask in the stream was not used: the {mask.source} mask is newer.")
        return known

    def has_news(self) -> bool:
        """Whether a mask may have been approved, received or proposed since the last look for one."""
        return self._stamps != [gallery.stamp() for gallery in self._seen]

    def recorded(self, role: str) -> Known | None:
        """What another scan of the examination had, or its best anatomy."""
        serving = self.galleries()
        if role == "anatomy":
            serving.sort(key=Gallery.merit, reverse=True)
        for gallery in serving:
            for content, scan, source in self._candidates(gallery, role):
                is_own = scan == self.entry.name
                if is_own and not (role == "anatomy" and self.site.proposes):
                    continue
                if known := self.load(gallery.examination, role, content):
                    return replace(known, scan="" if is_own else scan, source=source)
        return None

    def load(self, examination: Examination, role: str, content: str) -> Known | None:
        if not self._loaded.get(content) and examination.folder:
            self._loaded[content] = stored(examination.folder, role, content)
        return self._loaded.get(content)

    def _mask(self, gallery: Gallery, mask: Current, warn: Warn) -> Known | None:
        if mask.note:
            warn(mask.note)
        known = self.load(gallery.examination, "mask", mask.digest)
        return known and replace(known, scan=mask.scan, source=mask.source)

    def _candidates(self, gallery: Gallery, role: str) -> list[tuple[str, str, MaskSource]]:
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
