"""Running readouts through gadgets. A file and a live scan both come this way."""

from collections.abc import Iterable, Sequence
from time import perf_counter

from gadgets.base import Gadget, Item
from gadgets.config import Config
from gadgets.run import Run
from gadgets.side_files import assign_role, check_side_header
from recon_core.errors import InputError
from recon_core.model.header import Header
from recon_core.model.kspace import Scan
from recon_core.model.readout import Readout
from recon_core.model.spectra import Spectra


class Chain:
    """`push` each readout, then `finish`."""

    def __init__(self, config: Config, run: Run) -> None:
        run.header.require_spectroscopy()
        stages, idle = config.stages(run.inputs.mask is not None)
        self.run = run
        self.replaced: set[str] = set()
        for note in run.header.notes:
            run.warn(note)
        for name in idle:
            run.warn(f"The settings for {name} have no effect: that gadget is not in this chain.")
        run.settings = {gadget.name: settings.model_dump(mode="json") for gadget, settings in stages}
        run.timings_s |= dict.fromkeys(run.settings, 0.0)
        self.gadgets = [gadget(settings, run) for gadget, settings in stages]

    def push(self, readout: Readout) -> None:
        if self.replaced and readout.role in self.replaced:
            self.run.warn(
                f"The scan's own {readout.role} readouts were set aside for those of --{readout.role}."
            )
        else:
            self._flow(readout, self.gadgets)

    def push_file(self, role: str, header: Header, readouts: Iterable[Readout]) -> None:
        """Take the noise, water or reference from another scan, before the first `push`."""
        self.replaced.add(role)
        side = Run(header, self.run.inputs, warnings=self.run.warnings)
        own = [type(gadget)(gadget.settings, side) for gadget in self.gadgets if gadget.per_file]
        route = [*own, *(gadget for gadget in self.gadgets if not gadget.per_file)]
        for readout in readouts:
            self._flow(assign_role(readout, role), route)
        self._drain(route, len(own))
        check_side_header(self.run, role, side.header)

    def finish(self) -> Spectra:
        self._drain(self.gadgets, len(self.gadgets))
        if self.run.spectra is None:
            raise InputError(
                "The chain gave no spectra. Its gadgets must include layout, collect and a method."
            )
        for name in ("mask", "sens", "b0", "profile"):
            if getattr(self.run.inputs, name) is not None and name not in self.run.used:
                self.run.warn(f"--{name} was not used: the method {self.run.spectra.method} takes none.")
        return self.run.spectra

    def _drain(self, route: Sequence[Gadget], count: int) -> None:
        for index, gadget in enumerate(route[:count]):
            started = perf_counter()
            items = gadget.finish()
            self.run.timings_s[gadget.name] += perf_counter() - started
            for item in items:
                self._flow(item, route[index + 1 :])

    def _flow(self, item: Item, route: Sequence[Gadget]) -> None:
        items = [item]
        for gadget in route:
            started = perf_counter()
            items = [result for item in items for result in _through(gadget, item)]
            self.run.timings_s[gadget.name] += perf_counter() - started
            if not items:
                return
        for item in items:
            if isinstance(item, Spectra):
                self.run.spectra = item


def _through(gadget: Gadget, item: Item) -> Iterable[Item]:
    if isinstance(item, Readout):
        return gadget.on_readout(item)
    return (gadget.on_scan(item) if isinstance(item, Scan) else gadget.on_spectra(item),)
