"""Running readouts through gadgets. A file and a live scan both come this way."""

import threading
from collections.abc import Iterable, Sequence
from contextlib import suppress
from time import perf_counter

from gadgets.chain.config import Config
from gadgets.chain.gadget import Collector, Gadget, GadgetSettings, Item
from gadgets.chain.inputs import INPUTS
from gadgets.chain.registry import AUTOMATIC, find_gadget
from gadgets.chain.run import Run
from gadgets.chain.side_files import Replacements, check_side_header
from readers.source import PARTIAL, mark_partial
from recon_core.errors import InputError
from recon_core.model.header import Header
from recon_core.model.kspace import Scan
from recon_core.model.plausible import doubts
from recon_core.model.readout import Flag, Readout
from recon_core.model.spectra import Spectra
from recon_core.parallel import serial_blas


class Chain:
    """`push` each readout, then `finish`."""

    def __init__(self, config: Config, run: Run) -> None:
        self.automatic = [gadget for gadget in map(find_gadget, AUTOMATIC) if gadget.claims(run)]
        run.header.require_spectroscopy()
        self.run = run
        self.replaced = Replacements()
        self.gadgets: list[Gadget] = []
        self.foresees = run.live
        self.guess: Scan | None = None
        self.preparing: threading.Thread | None = None
        self.arrived = 0  # readouts that are not noise
        for note in (*run.header.notes, *doubts(run.header)):
            run.warn(note)
        if run.header.sequence_signature:
            run.constants["sequence_signature"] = run.header.sequence_signature
        self.retarget(config)

    def retarget(self, config: Config) -> None:
        """Take the gadgets after `collect` from another config. Those up to it keep what they hold."""
        run = self.run
        stages, idle = config.stages(run.inputs.mask is not None)
        listed = [gadget for gadget, _ in stages]
        stages = [(gadget, GadgetSettings()) for gadget in self.automatic if gadget not in listed] + stages
        for note in run.inputs.notes():
            run.warn(note)
        run.inputs.record(run.constants)
        for name in idle:
            run.warn(f"The settings for {name} have no effect: that gadget is not in this chain.")
        kept = self.gadgets[: self._collected()]
        if kept:
            stages = stages[[gadget for gadget, _ in stages].index(type(kept[-1])) + 1 :]
        chosen = [*((type(gadget), gadget.settings) for gadget in kept), *stages]
        run.configure({gadget.name: settings for gadget, settings in chosen})
        run.timings_s = {name: run.timings_s.get(name, 0.0) for name in run.settings}
        self.gadgets = kept + [gadget(settings, run) for gadget, settings in stages]
        self.prepared = False  # whether these gadgets have had the latest guess

    def push(self, readout: Readout) -> None:
        if not readout.flags & Flag.NOISE:
            self.arrived += 1
            if (last := bool(readout.flags & Flag.LAST_IN_MEASUREMENT)) or readout.role == "signal":
                self.run.ended = last
        if self.replaced and readout.role in self.replaced:
            self.replaced.set_aside(self.run, readout)
            return
        self._flow(readout, self.gadgets)
        if self.foresees and not (self.run.ended or (self.preparing and self.preparing.is_alive())):
            self._work_ahead()

    def _work_ahead(self) -> None:
        """Let the later gadgets prepare for a live scan on a thread of their own, whenever there is news."""
        try:
            if (collector := self._collector()) and (guess := collector.expected()):
                self.guess, self.prepared = guess, False
            if self.prepared or self.guess is None:
                return
            work = self._scratch_gadgets(), self.guess
        except InputError:
            self.foresees = False  # what is wrong with the scan is said at its end
            return
        self.preparing, self.prepared = threading.Thread(target=_prepare, args=work, name="prepare"), True
        self.preparing.start()

    def snapshot(self) -> Spectra | None:
        """The spectra from the readouts so far, or None if they give none yet."""
        if not (collect := self._collector()):
            return None
        with suppress(InputError):
            item: Item = collect.so_far(self.run.scratch())
            for gadget in self._scratch_gadgets():
                (item,) = _through(gadget, item)
                if isinstance(item, Spectra):
                    return item
        return None

    def _collected(self) -> int:
        """The number of gadgets up to and including `collect`."""
        return next((n for n, gadget in enumerate(self.gadgets, 1) if isinstance(gadget, Collector)), 0)

    def _collector(self) -> Collector | None:
        return next((gadget for gadget in self.gadgets if isinstance(gadget, Collector)), None)

    def _scratch_gadgets(self) -> list[Gadget]:
        run = self.run.scratch()
        return [type(gadget)(gadget.settings, run) for gadget in self.gadgets[self._collected() :]]

    def push_file(self, role: str, header: Header, readouts: Iterable[Readout]) -> None:
        """Take the noise, water or reference from another scan, before the first `push`."""
        side = Run(header, self.run.inputs, warnings=self.run.warnings, stages=self.run.stages)
        side.scan_matrix = self.run.header.matrix
        own = [type(gadget)(gadget.settings, side) for gadget in self.gadgets if gadget.per_file]
        route = [*own, *(gadget for gadget in self.gadgets if not gadget.per_file)]
        for readout in self.replaced.supply(role, readouts):
            self._flow(readout, route)
        self._drain(route, len(own))
        check_side_header(self.run, role, side.header)

    def _count(self) -> None:
        run, announced = self.run, self.run.header.announced_readouts
        if self.arrived < announced and not run.header.partial:
            note = f"{PARTIAL}: it has {self.arrived} of the {announced} readouts that its header announces."
            run.header = mark_partial(run.header, note)
            run.warn(note)

    def finish(self) -> Spectra:
        self._count()
        self._drain(self.gadgets, len(self.gadgets))
        # Only now, so that `layout` still judges: whoever counts a file's readouts cannot vouch for the file.
        self.run.ended |= 0 < self.run.header.announced_readouts <= self.arrived
        if self.run.spectra is None:
            raise InputError(
                "The chain gave no spectra. Its gadgets must include layout, collect and a method."
            )
        self.run.spectra.require_finite()
        given = [name for name, own in INPUTS.items() if own.for_method and getattr(self.run.inputs, name)]
        for name in given + ["reference"] * ("reference" in self.replaced):
            if name not in self.run.used:
                self.run.warn(f"--{name} was not used: the method {self.run.spectra.method} takes none.")
        self.run.warn_of_unfitted_inputs()
        return self.run.spectra

    def _drain(self, route: Sequence[Gadget], count: int) -> None:
        for index, gadget in enumerate(route[:count]):
            started = perf_counter()
            items = list(gadget.finish())
            self.run.timings_s[gadget.name] += perf_counter() - started
            while items:
                self._flow(items.pop(0), route[index + 1 :])

    def _flow(self, item: Item, route: Sequence[Gadget]) -> None:
        items = [item]
        del item  # so that a scan's memory is freed once a gadget has made another of it
        for gadget in route:
            started = perf_counter()
            items = [result for item in items for result in _through(gadget, item)]
            self.run.timings_s[gadget.name] += perf_counter() - started
            if not items:
                return
        for item in items:
            if isinstance(item, Spectra):
                self.run.spectra = item


@serial_blas()
def _prepare(gadgets: Sequence[Gadget], guess: Scan) -> None:
    """On one core: the readouts need another, and BLAS's threads wait long for one that is busy."""
    scan: Scan | None = guess
    with suppress(InputError):
        for gadget in gadgets:
            scan = gadget.prepare(scan) if scan else None


def _through(gadget: Gadget, item: Item) -> Iterable[Item]:
    if isinstance(item, Readout):
        return gadget.on_readout(item)
    return (gadget.on_scan(item) if isinstance(item, Scan) else gadget.on_spectra(item),)
