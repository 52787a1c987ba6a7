"""An examination's anatomies, the masks proposed for them, and the mask that its next scan takes.

In `gallery/` of its folder:

series-ID.json       what a received series or a running scan's stream gave
proposal-DIGEST.json the verdict on an anatomy
overlay-ID.json      an outline laid over another mask
approved.json        the operator's latest mask
"""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from time import time

from pydantic import Field

from mrsinode.inline.examination.automatic import laid_over
from mrsinode.inline.examination.inbox import PROPOSALS, Inbox
from mrsinode.inline.examination.record import Examination, digest
from mrsinode.inline.examination.sketch import MaskSource, Sketch
from mrsinode.inline.examination.volumes import Known, discard, glance, store, stored
from mrsinode.inline.stored import Stored
from recon_core.errors import InputError
from recon_core.model.volume import Volume, as_labels

DIGEST = re.compile(r"[0-9a-f]{32}")
SCOUT = re.compile(r"scout|locali[sz]er|survey|3.?pl", re.I)  # as the vendors name them
MIN_VOLUME_SLICES = 12  # localizers have up to about nine in each plane


class Series(Stored):
    """Volumes are given by their digests, and times in seconds since 1970."""

    time: float
    objects: int = 0
    anatomies: list[str] = Field(default_factory=list)
    mask: str = ""
    problems: list[str] = Field(default_factory=list)
    scan: str = ""  # the session in whose stream it came, if it did


class Verdict(Stored):
    """A mask that was made, or why none was."""

    time: float = Field(default_factory=time)
    mask: str = ""
    refusal: str = ""
    tissues: str = ""
    tissues_refusal: str = ""

    def refuse(self, reason: str) -> None:
        """The mask; or the tissues, which are made after it."""
        if self.mask:
            self.tissues_refusal = reason
        else:
            self.refusal = reason


@dataclass(frozen=True)
class Shown:
    """An anatomy. `name` is its series' description."""

    digest: str
    name: str
    shape: tuple[int, ...]
    proposal: str = ""
    refusal: str = ""
    pending: bool = False
    time: float = 0.0
    scan: str = ""  # the session that brought it, if one did

    @property
    def is_scout(self) -> bool:
        return min(self.shape) < MIN_VOLUME_SLICES or bool(SCOUT.search(self.name))


@dataclass(frozen=True)
class Current:
    digest: str
    source: MaskSource
    time: float = 0.0
    scan: str = ""  # the session that it came from, if it did
    note: str = ""  # a warning for the scans that use it


class Gallery:
    """It keeps nothing in memory, so threads and processes may each have one.

    `automatic` is whether scans take a proposal unasked. By default, as the folder's node was last started.
    """

    def __init__(self, examination: Examination, automatic: bool | None = None) -> None:
        self.examination, self.inbox = examination, Inbox(examination.output)
        self._automatic = automatic
        self.folder = examination.folder and examination.folder / "gallery"

    def anatomies(self) -> list[Shown]:
        """Best first: not refused, no scout, with a proposal, and then the latest."""
        if not (home := self.examination.folder):
            return []
        waiting = self.inbox.has_work_for(home.name)  # first, as the work ends after its verdict
        origins = {own: (series.time, series.scan) for series in self._series() for own in series.anatomies}
        for scan in self.examination.scans():
            if (own := scan.volumes.get("anatomy")) and (own not in origins or scan.kind == "images"):
                origins[own] = scan.began, scan.name
        shown = []
        for content, (when, scan_name) in origins.items():
            if seen := glance(home, "anatomy", content):
                verdict = self.verdict(content)
                mask, refusal = (verdict.mask, verdict.refusal) if verdict else ("", "")
                shown.append(Shown(content, *seen, mask, refusal, waiting and not verdict, when, scan_name))
        return sorted(shown, key=_merit, reverse=True)

    def merit(self) -> tuple[object, ...]:
        """That of its best anatomy, by which galleries are compared."""
        return next(map(_merit, self.anatomies()), ())

    def load(self, role: str, digest: str) -> Volume | None:
        """An anatomy, a proposal or a mask."""
        home = self.examination.folder
        if not (home and role in ("anatomy", "proposal", "mask") and DIGEST.fullmatch(digest)):
            return None
        known = stored(home, "mask" if role == "proposal" else role, digest)
        return known.volume if known else None

    def mask(self) -> Current | None:
        """What the next scan would take from the record."""
        return self.chosen() or self.last_used() or self.proposed()

    def problems(self) -> list[str]:
        """What was received and could not be used, and why."""
        found = [problem for series in self._series() for problem in series.problems]
        overlays = map(Verdict.read, self.folder.glob("overlay-*.json")) if self.folder else ()
        return list(dict.fromkeys(found + [own.refusal for own in overlays if own and own.refusal]))

    def approve(self, mask: Volume) -> str:
        """Make it the examination's mask, also for a scan that is running. Returns its digest."""
        if mask.data.ndim != 3 or not mask.data.any():
            raise InputError("The mask has no labelled voxel, or not three axes. Draw a compartment first.")
        content = self.keep("mask", replace(mask, data=as_labels(mask.data + 0)))
        self._write("approved", Verdict(mask=content))
        return content

    def chosen(self) -> Current | None:
        """The latest mask that somebody approved or sent for this examination, once there is one."""
        approved, outlines = self._read("approved"), [series for series in self._series() if series.mask]
        current = Current(approved.mask, "approved", approved.time) if approved else None
        if outlines and (not current or outlines[-1].time > current.time):
            base = (current or self.proposed()) if self.automatic else None
            current = Current(outlines[-1].mask, "received", outlines[-1].time)
            current = self._laid_over(base, current) if base else current
        if current:
            for scan in reversed(self.examination.scans()):
                if scan.mask_source == "stream" and self.is_newer(scan.streamed_mask, scan.began, current):
                    return _used_by(scan)
        return current

    def is_newer(self, streamed: str, began: float, chosen: Current) -> bool:
        """Whether a session's own mask displaces that one. A sender may repeat an old one with each scan."""
        earlier = (scan for scan in self.examination.scans() if scan.began < chosen.time)
        return began > chosen.time and all(scan.streamed_mask != streamed for scan in earlier)

    def last_used(self, but: str = "") -> Current | None:
        """The latest that came in a stream or a file, leaving out one session."""
        for scan in reversed(self.examination.scans()):
            if "mask" in scan.volumes and scan.name != but and scan.mask_source in (None, "stream", "file"):
                return _used_by(scan)
        return None

    def proposed(self) -> Current | None:
        """The best anatomy's proposal, if scans take one unasked."""
        best = next((own for own in self.anatomies() if own.proposal), None) if self.automatic else None
        return Current(best.proposal, "automatic", best.time) if best else None

    @property
    def automatic(self) -> bool:
        return self.inbox.is_automatic() if self._automatic is None else self._automatic

    def stamp(self) -> int:
        """It changes when the gallery does."""
        with suppress(OSError):
            return self.folder.stat().st_mtime_ns if self.folder else 0
        return 0

    def keep(self, role: str, volume: Volume) -> str:
        """Store a volume durably, and return its digest. That of a mask covers its names."""
        known = Known.of(volume)
        if role != "anatomy":
            named = (known.digest, sorted(volume.label_names.items()), volume.automatic)
            known = replace(known, digest=digest(named)[:32])
        store(self._home(), role, known, sync=True)
        return known.digest

    def series(self, name: str) -> Series | None:
        return Series.read(self.folder / f"series-{name}.json") if self.folder else None

    def file_series(self, name: str, series: Series) -> None:
        """What an unfinished series gave earlier is deleted, unless something else has it."""
        before = self.series(name)
        self._write(f"series-{name}", series)
        needed = {own for other in self._series() for own in other.anatomies}
        needed.update(own for scan in self.examination.scans() for own in scan.volumes.values())
        for content in set(before.anatomies if before else ()) - needed:
            discard(self._home(), "anatomy", content)

    def thin(self) -> int:
        """Delete the anatomies that no scan has used, with their proposals. Returns their number."""
        used = {own for scan in self.examination.scans() for own in scan.volumes.values()}
        unused = [shown.digest for shown in self.anatomies() if shown.digest not in used]
        kept = (self._read("approved"), *self._series(), *map(self.verdict, used))
        for content in unused:
            self._discard(content, used | {own.mask for own in kept if own})
        return len(unused)

    def _discard(self, anatomy: str, needed: set[str]) -> None:
        verdict = self.verdict(anatomy) or Verdict()
        for role, content in (("anatomy", anatomy), ("mask", verdict.mask), ("tissues", verdict.tissues)):
            if content and content not in needed:
                discard(self._home(), role, content)
        (self._home() / "gallery" / f"proposal-{anatomy}.json").unlink(missing_ok=True)

    def verdict(self, anatomy: str) -> Verdict | None:
        return self._read(f"proposal-{anatomy}")

    def unjudged(self, *, tissues: bool) -> str:
        """The best anatomy that lacks a verdict on its mask, or else on its tissues if they are wanted."""
        verdicts = {shown.digest: self.verdict(shown.digest) for shown in self.anatomies()}
        lacking = [content for content, verdict in verdicts.items() if not verdict]
        for content, verdict in verdicts.items() if tissues else ():
            if verdict and verdict.mask and not (verdict.tissues or verdict.tissues_refusal):
                lacking.append(content)
        return next(iter(lacking), "")

    def ask_for_proposals(self) -> None:
        self.inbox.mark(f"{self._home().name}.{PROPOSALS}")

    def is_at_work(self) -> bool:
        return bool(self.examination.folder and self.inbox.has_work_for(self.examination.folder.name))

    def expects_outline(self) -> bool:
        return bool(self.examination.folder and self.inbox.has_outline_for(self.examination.folder.name))

    def has_settled(self, role: str) -> bool:
        """Whether the mask or the tissues have been made of a volume, whose series has not grown since."""
        home = self.examination.folder
        names = (name.partition(".")[2] for name in self.inbox.work() if home and name.startswith(home.name))
        growing = {own for series in filter(None, map(self.series, names)) for own in series.anatomies}
        volumes = (own.digest for own in self.anatomies() if not own.is_scout and own.digest not in growing)
        return any(getattr(verdict, role) for verdict in filter(None, map(self.verdict, volumes)))

    def has_proposed(self, tissues: str) -> bool:
        verdicts = map(Verdict.read, self.folder.glob("proposal-*.json")) if self.folder else ()
        return any(verdict and verdict.tissues == tissues for verdict in verdicts)

    def file_verdict(self, anatomy: str, verdict: Verdict) -> None:
        self._write(f"proposal-{anatomy}", verdict)

    def _laid_over(self, base: Current, outline: Current) -> Current:
        name = f"overlay-{digest((base.digest, outline.digest))[:32]}"
        if not (verdict := self._read(name)):
            under, over = self.load("mask", base.digest), self.load("mask", outline.digest)
            if not (under and over):
                return outline
            try:
                verdict = Verdict(mask=self.keep("mask", laid_over(under, over)))
            except InputError as error:
                verdict = Verdict(refusal=f"The received outline could not be laid over the mask. {error}")
            self._write(name, verdict)
        return replace(outline, digest=verdict.mask) if verdict.mask else replace(base, note=verdict.refusal)

    def _series(self) -> list[Series]:
        """Oldest first."""
        paths = self.folder.glob("series-*.json") if self.folder else ()
        return sorted(filter(None, map(Series.read, paths)), key=lambda series: series.time)

    def _home(self) -> Path:
        if not self.examination.folder:
            raise InputError("The scan states no frame of reference or study, so it can keep no mask.")
        return self.examination.folder

    def _read(self, name: str) -> Verdict | None:
        return Verdict.read(self.folder / f"{name}.json") if self.folder else None

    def _write(self, name: str, record: Stored) -> None:
        record.write(self._home() / "gallery" / f"{name}.json", sync=True)
        self.examination.note_activity()


def galleries(examination: Examination, automatic: bool) -> list[Gallery]:
    """Those that serve its scans: its own, and those in its frame that tell more or less of its patient."""
    others = [imaged] if (imaged := examination.imaged()) else examination.twins()
    return [Gallery(own, automatic) for own in (examination, *others) if own.folder]


def _merit(shown: Shown) -> tuple[object, ...]:
    return not shown.refusal, not shown.is_scout, bool(shown.proposal), shown.time, min(shown.shape)


def _used_by(scan: Sketch) -> Current:
    source = scan.mask_source or ("stream" if scan.kind == "images" else "file")
    return Current(scan.volumes["mask"], source, scan.began, scan.name)
