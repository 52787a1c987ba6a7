"""Deleting what has been kept for as long as the site asked.

A session's results and its spool go first, each in its own time. Its entry follows, then its sketch, and an
examination's folder with its last sketch. Each step leaves a state that the next sweep can go on from.

What was received counts as raw data. Masks, and the anatomies that scans have used, stay with the record.
"""

import math
import re
import shutil
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from pathlib import Path

from mrsinode.inline.examination.gallery import Gallery
from mrsinode.inline.examination.inbox import Inbox
from mrsinode.inline.examination.record import find
from mrsinode.inline.examination.sketch import Sketch
from mrsinode.inline.journal import Entry, Journal
from mrsinode.inline.site import NodeSettings
from mrsinode.inline.upkeep.layout import (
    DICOM_FOLDERS,
    SESSION,
    dicom_files,
    names_in,
    result_files,
    summary_of,
)
from mrsinode.inline.upkeep.locks import holding, is_unfinished
from mrsinode.results.staging import SUMMARY
from protocols.spool import SUFFIX

DAY_S = 86400.0
ACTIVE_S = DAY_S  # after its last session, an examination may go on
ABANDONED_S = 3600.0  # a half-written file this old belongs to no living process
LENDERS = ("noise", "water", "reference")
LEFTOVER = re.compile(r"\..+\.[0-9a-f]{8}\.part|\.mrsinode-[0-9a-f]{12}\.probe")
EXAMINATION = re.compile(r"[0-9a-f]{16}-([0-9a-f]{16})")  # its frame, and the start of its key


class Sweep:
    """One pass, at the time `now`. `deleted` counts what went, by kind."""

    def __init__(self, settings: NodeSettings, now: float) -> None:
        self.settings, self.now, self.output = settings, now, settings.output
        self.journal, self.spools = Journal(self.output), self.output / "spool"
        asked = [days for days in (settings.keep_failed_days, settings.keep_results_days) if days is not None]
        self.is_on, self._record_days = bool(asked), next(iter(asked), None)
        self.inbox = Inbox(self.output)
        self.deleted: Counter[str] = Counter()

    def spooled(self) -> list[str]:
        return names_in(self.spools, SUFFIX)

    def everything(self) -> Iterator[None]:
        """Yields between steps, where it may be left off."""
        names = set(self.spooled())
        if self.is_on:
            names.update(
                names_in(self.journal.folder, ".json"), filter(SESSION.fullmatch, names_in(self.output))
            )
        for name in sorted(names):
            self.visit(name)
            yield
        claims = (self.output / name for name in names_in(self.output) if name.startswith(".claims-"))
        outbox = self.output / "outbox"
        self._clear_leftovers([self.output, self.journal.folder, outbox, self.inbox.folder, *claims])
        for name in self.inbox.series():
            with suppress(OSError):
                self._expire_received(name)
            yield
        for key, folder in self._examinations.items():
            self._clear_leftovers([folder / "scans", folder / "volumes", folder / "gallery"])
            with suppress(OSError):
                self._expire_gallery(key, folder)
            if self.is_on:
                with suppress(OSError):
                    self._expire_examination(key, folder)
            yield

    def visit(self, name: str) -> None:
        for step in (self._expire_results, self._expire_spool, self._expire_entry):
            with suppress(OSError):
                step(name)

    def _is_past(self, then: float, days: float | None) -> bool:
        return days is not None and max(self.now - then, 0) >= days * DAY_S

    def _spool(self, name: str) -> Path:
        return self.spools / f"{name}{SUFFIX}"

    @contextmanager
    def _settled(self, name: str) -> Iterator[bool]:
        """Gives whether nothing more is to be done for the session, and keeps it so."""
        with ExitStack() as stack:
            free = not is_unfinished(self.journal, name)
            with suppress(OSError):  # a disk too full for a lock's file needs the room all the more
                free = free and stack.enter_context(holding(self.journal, name))
            entry = self.journal.read(name)
            waits = bool(entry and (entry.owed or entry.held))
            yield free and not waits and not is_unfinished(self.journal, name)

    def _are_results_due(self, name: str) -> bool:
        folder = self.output / name
        saved = folder / SUMMARY if (folder / SUMMARY).exists() else folder / "dicom"
        return self._is_past(saved.stat().st_mtime, self.settings.keep_results_days)

    def _expire_results(self, name: str) -> None:
        if self.settings.keep_results_days is None or not self._are_results_due(name):
            return
        with self._settled(name) as settled:
            folder, entry = self.output / name, self.journal.read(name)
            if not entry and self.journal.path(name).exists():  # damaged, so they may be held
                return
            if not (settled and self._are_results_due(name) and (files := result_files(folder, entry))):
                return
            entry = entry or self._entry_for(name, files[-1])
            for file in files[:-1]:  # which makes room for the entry on a full disk
                file.unlink()
            entry.expired = True
            self.journal.write(entry)
            files[-1].unlink()
            self.deleted["results"] += 1
            for emptied in (*DICOM_FOLDERS, "maps", ""):
                with suppress(OSError):  # a user's files keep it
                    (folder / emptied).rmdir()

    def _entry_for(self, name: str, saved: Path) -> Entry:
        """For results that have none. Without one, the backlog would reconstruct their spool."""
        whole, then = summary_of(self.output / name).get("status") == "complete", saved.stat().st_mtime
        return Entry(name=name, began=then, ended=then, outcome="complete" if whole else "partial")

    def _has_results(self, name: str) -> bool:
        return (self.output / name / SUMMARY).exists() or bool(dicom_files(self.output / name))

    def _spool_days(self, name: str, entry: Entry | None) -> float | None:
        settings = self.settings
        if self._has_results(name):
            return settings.keep_days if summary_of(self.output / name).get("status") == "complete" else None
        if not entry or entry.outcome == "open":  # the backlog's
            return None
        if entry.expired and (entry.outcome == "complete" or settings.keep_failed_days is None):
            return settings.keep_days
        return settings.keep_failed_days

    def _expire_spool(self, name: str) -> None:
        settings, then = self.settings, self._spool(name).stat().st_mtime
        failed_days = math.inf if settings.keep_failed_days is None else settings.keep_failed_days
        if not self._is_past(then, min(settings.keep_days, failed_days)):
            return
        entry = self.journal.read(name)
        if not self._is_past(then, self._spool_days(name, entry)) or (entry and self._may_serve(entry)):
            return
        with self._settled(name) as settled:
            if settled:
                self._spool(name).unlink()
                self.deleted["spools"] += 1

    @cached_property
    def _examinations(self) -> dict[str, Path]:
        folder = self.output / "examinations"
        return {
            found[1]: folder / found[0] for found in map(EXAMINATION.fullmatch, names_in(folder)) if found
        }

    def _sketches(self, key: str) -> list[Sketch]:
        folder = self._examinations.get(key[:16])
        return list(filter(None, map(Sketch.read, folder.glob("scans/*.json")))) if folder else []

    def _is_active(self, key: str) -> bool:
        """Whether the examination had a session, images or a mask of late, or has a session to finish."""
        if self.now - self._gallery_changed(key) < ACTIVE_S:
            return True
        if any(self.now - sketch.began < ACTIVE_S for sketch in self._sketches(key)):
            return True
        unfinished = filter(None, map(self.journal.read, self.journal.unfinished()))
        return bool(key) and any(entry.examination[:16] == key[:16] for entry in unfinished)

    def _gallery_changed(self, key: str) -> float:
        folder = self._examinations.get(key[:16])
        return (
            max((path.stat().st_mtime for path in folder.glob("gallery/*.json")), default=0) if folder else 0
        )

    def _is_stale(self, then: float, key: str) -> bool:
        days = max(self.settings.keep_days, ACTIVE_S / DAY_S)
        return self._is_past(then, days) and not self._is_active(key)

    def _expire_received(self, name: str) -> None:
        home, folder = name.partition(".")[0], self.inbox.folder / name
        is_orphan = not (self.output / "examinations" / home).exists()
        if is_orphan or self._is_stale(folder.stat().st_mtime, home[-16:]):
            self._remove_received(name)
            self.deleted["received series"] += 1

    def _remove_received(self, name: str) -> None:
        shutil.rmtree(self.inbox.folder / name)
        self.inbox.strike(name)

    def _expire_gallery(self, key: str, folder: Path) -> None:
        """The anatomies that no scan used; and the whole of an examination that never had a session."""
        if not ((changed := self._gallery_changed(key)) and self._is_stale(changed, key)):
            return
        if any(name.startswith(folder.name) for name in self.inbox.series()):
            return
        if not names_in(folder / "scans", ".json"):
            self._remove(folder)
        elif examination := find(self.output, folder.name):
            self.deleted += Counter(anatomies=Gallery(examination).thin())

    def _remove(self, folder: Path) -> None:
        for name in self.inbox.series():
            if name.startswith(folder.name):
                self._remove_received(name)
        shutil.rmtree(folder)
        self.deleted["examinations"] += 1

    def _may_serve(self, entry: Entry) -> bool:
        kinds = [sketch.kind for sketch in self._sketches(entry.examination) if sketch.name == entry.name]
        return any(kind in LENDERS for kind in kinds) and self._is_active(entry.examination)

    def _is_empty(self, name: str) -> bool:
        return not (self._spool(name).exists() or self._has_results(name))

    def _expire_entry(self, name: str) -> None:
        """Not within a day, so that `status` shows what has just happened."""
        if not (self.is_on and self._is_empty(name) and (entry := self.journal.read(name))):
            return
        days = 1.0 if entry.has_result else max(self._record_days or 0, 1.0)
        if self._is_past(entry.ended or entry.began, days) and not self._is_active(entry.examination):
            with self._settled(name) as settled:
                if settled and self._is_empty(name):
                    self.journal.path(name).unlink()
                    self.deleted["journal entries"] += 1

    def _expire_examination(self, key: str, folder: Path) -> None:
        names = names_in(folder / "scans", ".json")
        gone = [name for name in names if not self.journal.path(name).exists() and self._is_empty(name)]
        if (names and not gone) or (not names and self._gallery_changed(key)):  # which goes by --keep-days
            return
        # A mask is stored ahead of its sketch.
        fresh = not names and any(
            self.now - path.stat().st_mtime < ACTIVE_S for path in (folder, *folder.iterdir())
        )
        if fresh or self._is_active(key):
            return
        if len(gone) == len(names):
            self._remove(folder)
            return
        for name in gone:
            (folder / "scans" / f"{name}.json").unlink()

    def _clear_leftovers(self, folders: Iterable[Path]) -> None:
        """Those of a process that was killed while it wrote a small file."""
        for folder in folders:
            for name in filter(LEFTOVER.fullmatch, names_in(folder)):
                users = folder == self.output and not name.startswith((".mrsinode-", ".upkeep."))
                with suppress(OSError):
                    if not users and self.now - (folder / name).stat().st_mtime > ABANDONED_S:
                        (folder / name).unlink()
