"""One scan on its way through a chain, while its settings and what the examination has may still change."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from time import monotonic

import numpy as np

from gadgets.chain.flow import Chain
from gadgets.chain.gadget import Collector
from gadgets.chain.run import Run
from gadgets.chain.side_files import readouts_for
from mrsinode.inline.arrivals import Arrivals
from mrsinode.inline.examination.record import Examination
from mrsinode.inline.examination.sketch import Sketch, Survey
from mrsinode.inline.examination.streamed import Streamed
from mrsinode.inline.examination.supply.precedence import Supply
from mrsinode.inline.examination.volumes import Known
from mrsinode.inline.filing import Filing, Finished
from mrsinode.inline.plan import Plan, make_plan
from mrsinode.inline.request import Request
from mrsinode.offline.identity import is_other_patient, names_a_patient, with_series
from readers.scans import open_scan
from readers.source import mark_partial
from recon_core.errors import InputError
from recon_core.model.header import Header
from recon_core.model.readout import Readout

WATCH_EVERY_S = 0.5
# Bounds on `noise_colour` for data that Gadgetron has whitened: on their own evidence, and if a noise scan
# is known to have stopped there. Its whitening is only as good as that scan is long.
WHITE, NEARLY_WHITE = 1.3, 2.0
UNNAMED = "The scan names no patient, and its examination has no images that do."
UNFILED = "An archive cannot file its DICOM objects under anyone: see --hold-unnamed."
HELD = "Its DICOM objects are held back from the archive: see mrsinode resend."


class LiveScan:
    """The chain starts at the first readout that is not noise. Once dropped, it is rebuilt from the spool."""

    def __init__(self, filing: Filing, arrivals: Arrivals, request: Request, streamed: Streamed) -> None:
        self.filing, self.arrivals, self.request, self.streamed = filing, arrivals, request, streamed
        self.chain: Chain | None = None
        self.mask_changed = False
        self._plan: Plan | None = None
        self._supply: Supply | None = None
        self._postponed = False  # whether the chain waits for the end, as it failed on something borrowed
        self._watched = 0.0

    @property
    def supply(self) -> Supply:
        exam = self.arrivals.reading.header.exam
        if self._supply is None or self._supply.examination.exam != exam:
            self._supply = Supply(self.filing, self.filing.join(exam), self.arrivals.stated, self.streamed)
            with suppress(OSError):
                self._supply.examination.note_activity()
        return self._supply

    def push(self, readout: Readout) -> None:
        if (labelled := self.arrivals.add(readout)) is None or self._postponed:
            return
        try:
            if self.chain is None:
                self.supply.proposed.file_images()
                self._start(self._planned())
            else:
                if self.mask_changed and self._plan and (plan := self._planned()).collects_like(self._plan):
                    self._retarget(self.chain, plan)
                self.chain.push(labelled)
        except InputError:
            if not (self._plan and (self._plan.lenders or self._plan.stands_in)):
                raise
            self.chain, self._postponed = None, True
        self.watch()

    def watch(self) -> None:
        if self._supply and monotonic() > self._watched + WATCH_EVERY_S:
            self._supply.files.watch()
            self.mask_changed |= self._supply.kept.has_news()
            if self.arrivals.survey:
                self.arrivals.survey.is_unsuppressed()
            self._watched = monotonic()

    def drop(self) -> None:
        """Forget the chain, as it has finished or its settings have changed."""
        self.chain, self._plan, self._postponed = None, None, False

    def sketch(self) -> Sketch:
        survey = self.arrivals.survey or Survey(self.arrivals.stated)
        entry = self.filing.entry
        if entry.source:  # a repeat borrows as its scan would
            return survey.sketch(entry.source, (self.filing.site.journal.read(entry.source) or entry).began)
        return survey.sketch(entry.name, entry.began)

    def encodes(self) -> np.ndarray | None:
        """The k of the shots so far, if each has one."""
        chain = self.chain
        for gadget in chain.gadgets if chain else ():
            if chain and isinstance(gadget, Collector):
                with suppress(InputError):
                    return np.array(gadget.so_far(chain.run.scratch()).slabs[0].frames[0].encodes)
        return None

    def finish(self, cause: str = "") -> Finished:
        """`cause` is why the stream ended early. What the scan fails with but can do without is left out."""
        whole, changed = self.arrivals.reconsider()
        if changed:
            self.drop()
        self.supply.proposed.file_images()
        plan, used = self._planned(), set[str]()
        if self.supply.await_gallery({role: plan.volumes.get(role) for role in plan.wanted}):
            plan = self._planned()
        try:
            return self._claimed(plan, {}, whole, cause, used)
        except InputError as error:
            for roles in plan.retreats(used):
                without = dict.fromkeys(roles, f"the scan failed with it. {error}")
                try:
                    return self._claimed(self._planned(without), without, whole, cause, set())
                except InputError:
                    continue
            raise

    def _claimed(
        self, plan: Plan, without: dict[str, str], whole: Header, cause: str, used: set[str]
    ) -> Finished:
        finished = self._attempt(plan, whole, cause, used)
        if lost := self.supply.files.claim(plan.volumes):
            return self._claimed(self._planned(without | lost), without | lost, whole, cause, used)
        return finished

    def _attempt(self, plan: Plan, whole: Header, cause: str, used: set[str]) -> Finished:
        """`used` gains the volumes that the gadgets asked for, whether or not they succeed."""
        chain, begun = self.chain, self._plan
        try:
            if chain and begun and not plan.collects_like(begun) and self.arrivals.spool.failed:
                plan = replace(begun, sketch=plan.sketch)  # there is no starting again
            elif not (chain and begun and plan.collects_like(begun)):
                chain = self._start(plan)
            elif not plan.solves_like(begun):
                self._retarget(chain, plan)
        finally:
            self.drop()
        run = chain.run
        self._annotate(run, plan, whole, cause)
        try:
            spectra = chain.finish()
        finally:
            used |= run.used
        examination = self.supply.examination
        files = [(role, examination.spool(other.name)) for role, other in plan.lenders.items()]
        files += [(role, path) for role, known in plan.volumes.items() for path in known.paths]
        files += [file for file in self.filing.site.shared_files if file[0] in plan.shared]
        plan.sketch.whole, plan.sketch.unnamed = not run.header.partial, not names_a_patient(run.header.exam)
        plan.sketch.volumes = {role: known.digest for role, known in plan.volumes.items()}
        plan.sketch.mask_source = plan.volumes["mask"].source if "mask" in plan.volumes else None
        return Finished(run, spectra, plan.sketch, files)

    def _planned(self, without: Mapping[str, str] | None = None) -> Plan:
        self.mask_changed = False
        config, sketch = self.request.chosen(), self.sketch()
        with self.supply.kept.one_look():
            plan = make_plan(config, sketch, self.supply, without or {})
        self.supply.files.reserve(plan.volumes)
        return plan

    def _start(self, plan: Plan) -> Chain:
        self.chain, self._plan = None, plan
        arrivals = self.arrivals
        run = Run(arrivals.reading.header, plan.inputs, live=True, relayed=arrivals.relayed)
        chain = Chain(plan.config, run)
        for role, other in plan.lenders.items():
            with open_scan(self.supply.examination.spool(other.name)) as source:
                chain.push_file(role, source.header, readouts_for(role, source.readouts))
        readouts = arrivals.again()
        arrivals.let_go()
        for readout in readouts:
            chain.push(readout)
        self.chain = chain
        return chain

    def _retarget(self, chain: Chain, plan: Plan) -> None:
        chain.run.inputs, self._plan = plan.inputs, plan
        chain.retarget(plan.config)

    def _annotate(self, run: Run, plan: Plan, whole: Header, cause: str) -> None:
        """Tell the run what is known only at the end."""
        arrivals, entry = self.arrivals, self.filing.entry
        if whole is not arrivals.reading.header:
            _take_verdict(run, arrivals.reading.header, whole)
        if cause:
            note = f"The scan is partial: {cause} after {arrivals.count} whole readouts."
            run.header = mark_partial(run.header, note)
            run.warn(note)
        if arrivals.relayed and arrivals.survey and "noise" not in (*plan.sketch.roles, *plan.lenders):
            colour, known = arrivals.survey.noise_colour(), plan.sketch.noise_withheld
            run.whitened_upstream = known if colour is None else colour <= (NEARLY_WHITE if known else WHITE)
        used = plan.scans_used
        said = "; ".join(f"{role} of scan {name}" for role, name in used.items())
        revision = entry.revision + (entry.outdated and entry.has_result)
        origin = f"A repeat of scan {entry.source}. " * bool(entry.source) + f"With the {said}." * bool(used)
        named = _named(plan.volumes)
        origin = " ".join([origin.strip(), *(f"{r.capitalize()}: {name}." for r, name in named.items())])
        if named:
            run.constants["volumes_used"] = named
        run.header = run.header.having(scans_used=origin.strip() or None, revision=revision or None)
        run.constants |= {"scans_used": {"scan": entry.source or entry.name, **used}, "revision": revision}
        if entry.source:
            run.constants["repeat_of"] = entry.source
        if "mask" in plan.volumes:
            run.constants["mask_source"] = plan.volumes["mask"].source
        _identify(run, self.supply.examination, self.filing.site.settings.hold_unnamed, entry.forwards)
        if plan.sketch.kind == "water" and not self.supply.examination.folder:
            run.warn("The scan states no frame of reference or study, so its water cannot serve other scans.")
        for note in (*self.request.notes, *plan.notes):
            run.warn(note)


def _named(volumes: Mapping[str, Known]) -> dict[str, str]:
    """By role, the names of the volumes that were received, made or approved: no file name tells."""
    names = {}
    for role, known in volumes.items():
        if known.source not in ("file", "stream"):
            names[role] = f"{known.volume.name} ({known.source})"
        elif role == "anatomy" and known.volume.exam and not known.stamp:
            names[role] = known.volume.name
    return names


def _identify(run: Run, examination: Examination, holds: bool, forwards: bool) -> None:
    """Take the patient and study from the images of the scan's frame of reference."""
    own, imaged = run.header.exam, examination.imaged()
    for series in (run.inputs.anatomy and run.inputs.anatomy.exam, imaged and imaged.exam):
        same_frame = series and "" != series.frame_of_reference_uid == own.frame_of_reference_uid
        if series and same_frame and not is_other_patient(own, series):
            before, run.header = run.header.notes, with_series(run.header, series)
            for note in run.header.notes[len(before) :]:
                run.warn(note)
            break
    exam = run.header.exam
    if not names_a_patient(exam) and (forwards or not (exam.patient_name or exam.patient_id)):
        run.warn(f"{UNNAMED} {HELD if holds and forwards else UNFILED}")


def _take_verdict(run: Run, early: Header, whole: Header) -> None:
    """Replace what was said of the scan's first readouts, such as that they are too few, by the truth."""
    run.warnings[:] = [*whole.notes, *(w for w in run.warnings if w not in (*early.notes, *whole.notes))]
    run.header = replace(run.header, notes=whole.notes).having(partial=whole.partial or None)
