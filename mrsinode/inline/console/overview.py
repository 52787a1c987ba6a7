"""What the page shows, which it asks for every second. It reads small records only, never samples."""

import math
from collections import defaultdict
from dataclasses import asdict
from functools import lru_cache
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING, Any

from gadgets.chain.values import per_axis
from mrsinode.inline.console.files import RESULT_FILES
from mrsinode.inline.console.plans import plans_of
from mrsinode.inline.console.slabs import slab_of_running, slab_of_scan
from mrsinode.inline.examination.gallery import Gallery
from mrsinode.inline.examination.record import Examination, recent
from mrsinode.inline.examination.sketch import Sketch
from mrsinode.inline.running import Running
from mrsinode.inline.upkeep.layout import names_in, summary_of
from mrsinode.inline.upkeep.ledger import Brief
from mrsinode.inline.upkeep.status import Monitor
from mrsinode.results.staging import SUMMARY
from recon_core import DISCLAIMER, VERSION
from recon_core.model.geometry import Shape, as_shape
from recon_core.model.header import Exam

if TYPE_CHECKING:
    from mrsinode.inline.node import Node

EXAMINATIONS, SCANS = 30, 60  # the latest that are listed
STATUS_EVERY_S = 2.0  # it tries the disk
UNFILED = "unfiled"  # stands for the scans that state no frame of reference or study
KEY = 16  # the digits of an examination's key that end its folder's name
Json = dict[str, Any]


class Overview:
    def __init__(self, node: "Node") -> None:
        self.node, self.output = node, node.settings.output
        self.monitor = Monitor(self.output, node)
        self._status: tuple[float, Json] = -math.inf, {}

    def state(self, wanted: str) -> Json:
        """With the details of the examination `wanted`, or of the latest if that is empty or gone."""
        self.node.watch()
        running, groups = {scan.name: scan for scan in self.node.running()}, self._groups()
        sessions = self._sessions(groups, running)
        listed = [_listed(name, members[0], sessions[name], running) for name, members in groups.items()]
        if sessions[UNFILED]:
            listed.append(_listed(UNFILED, None, sessions[UNFILED], running))
        listed.sort(key=lambda own: (own["is_running"], own["time"]), reverse=True)
        shown = next((own for own in listed if own["name"] == wanted), listed[0] if listed else None)
        if shown:
            members = groups.get(shown["name"], [])
            shown = (
                shown | _images(members) | {"scans": self._scans(members, sessions[shown["name"]], running)}
            )
        return {"node": self._node(), "examinations": listed, "examination": shown}

    def _groups(self) -> dict[str, list[Examination]]:
        """Scans that name no patient go with the images of their frame of reference, which come first."""
        groups: dict[str, list[Examination]] = {}
        for examination in recent(self.output, EXAMINATIONS):
            head = examination.imaged() or examination
            members = groups.setdefault(head.folder.name if head.folder else UNFILED, [head])
            members += [examination] * (examination.folder != head.folder)
        return groups

    def _sessions(
        self, groups: dict[str, list[Examination]], running: dict[str, Running]
    ) -> dict[str, list[Brief]]:
        """By the name of their group, oldest first."""
        homes = {own.key[:KEY]: name for name, members in groups.items() for own in members}
        recorded = {name[-KEY:] for name in names_in(self.output / "examinations")}
        sessions: dict[str, list[Brief]] = defaultdict(list)
        for brief in self.monitor.ledger.briefs():
            scan = running.get(brief.name)
            key = (scan.examination[-KEY:] if scan else "") or brief.examination[:KEY]
            if key in homes:
                sessions[homes[key]].append(brief)
            elif key not in recorded and (brief.readouts or brief.error or (scan and scan.readouts)):
                sessions[UNFILED].append(brief)
        return sessions

    def _node(self) -> Json:
        if monotonic() > self._status[0] + STATUS_EVERY_S:
            self._status = monotonic(), self.monitor.status()
        status = self._status[1]
        return {
            "version": VERSION,
            "disclaimer": DISCLAIMER,
            "faults": [reason["text"] for reason in status["reasons"]],
            "warnings": status["warnings"],
            "disk": status["disk"],
            "queue": status["queue"],
            "archive": self.node.settings.dicom_to,
            "dicom_port": self.node.dicom_port,
        }

    def _scans(
        self, members: list[Examination], briefs: list[Brief], running: dict[str, Running]
    ) -> list[Json]:
        """Newest first."""
        sketches = {scan.name: scan for own in members for scan in own.scans()}
        return [
            _saved(self.output / brief.name)
            | _scan(brief, sketches.get(brief.source or brief.name), running.get(brief.name))
            for brief in reversed(briefs[-SCANS:])
        ]


def _listed(
    name: str, examination: Examination | None, briefs: list[Brief], running: dict[str, Running]
) -> Json:
    times = [brief.began for brief in briefs[-1:]]
    if examination and examination.folder:
        times.append(_changed_ns(examination.folder) / 1e9)
    exam = examination.exam if examination else Exam()
    patient = {"name": exam.patient_name, "id": exam.patient_id, "born": exam.birth_date}
    return {
        "name": name,
        "has_record": examination is not None,
        "patient": patient if exam.patient_name.strip("^= ") or exam.patient_id.strip() else None,
        "study": exam.study_description,
        "time": max(times, default=0),
        "is_running": any(brief.name in running for brief in briefs),
    }


def _images(members: list[Examination]) -> Json:
    if not members:
        return {"anatomies": [], "mask": None, "problems": [], "plans": []}
    galleries = [Gallery(own) for own in members]
    mask = galleries[0].mask()
    return {
        "anatomies": [asdict(own) for own in galleries[0].anatomies()],
        "mask": mask and asdict(mask),
        "lays_over": galleries[0].automatic,  # a received outline over the proposal, unasked
        "problems": [problem for gallery in galleries for problem in gallery.problems()],
        "plans": plans_of(members[0]),
    }


def _scan(brief: Brief, sketch: Sketch | None, running: Running | None) -> Json:
    slab = slab_of_running(running) if running else slab_of_scan(sketch) if sketch else None
    header = running.header if running else None
    return {
        "name": brief.name,
        "time": brief.began,
        "protocol": brief.protocol,
        "kind": sketch.kind if sketch else "",
        "outcome": "running" if running and brief.outcome == "open" else brief.outcome,
        "readouts": running.readouts if running else brief.readouts,
        "encodes": len(running.encodes) if running and running.encodes is not None else None,
        "has_snapshot": bool(running and running.spectra),
        "slab": slab and slab.model_dump(),
        "slices": header.slices if header else sketch.slices if sketch else 1,
        "repeat_of": brief.source,
        "errors": list(filter(None, (brief.error, brief.trouble))),
        "held": brief.held,
    } | ({"central": header.encoded_matrix or header.matrix} if header else {})


def _changed_ns(path: Path) -> int:
    try:
        return path.stat().st_mtime_ns
    except OSError:
        return 0


def _saved(folder: Path) -> Json:
    return _saved_at(folder, _changed_ns(folder / SUMMARY))


@lru_cache(maxsize=4 * SCANS)
def _saved_at(folder: Path, changed_ns: int) -> Json:
    summary = summary_of(folder)
    return {
        "saved": changed_ns / 1e9,
        "method": summary.get("method", ""),
        "mask_source": summary.get("constants", {}).get("mask_source", ""),
        "warnings": summary.get("warnings", []),
        "central": _central(summary),
        "files": [name for name in RESULT_FILES if name in summary.get("outputs", ())],
    }


def _central(summary: Json) -> Shape | None:
    """The central block of encodes that a result used, if that is what it did."""
    try:
        matrix, central = as_shape(summary["scan"]["matrix"]), summary["settings"]["select"]["central"]
        block = per_axis(tuple(central), matrix) if central else matrix
        return block if math.prod(block) == summary["quality"]["encodes_used"] else None
    except (KeyError, TypeError):
        return None
