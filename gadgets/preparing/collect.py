"""Gathers the stream into k-spaces. Repeats are averaged; every other loop stays a dimension."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import product

import numpy as np

from gadgets.chain.gadget import Collector, GadgetSettings
from gadgets.chain.run import Run
from gadgets.chain.values import Counters
from gadgets.preparing.accumulator import Accumulator
from gadgets.preparing.checks import (
    check_coverage,
    check_frames,
    check_samples,
    same_place,
    slab_grid,
    with_true_water,
)
from gadgets.preparing.foresight import Foresight, expected_scan, remember, takes_lines
from gadgets.preparing.select import Select
from readers.image_space import WATER_ONLY
from recon_core.errors import InputError
from recon_core.limits import MAX_FRAMES, MAX_SLICES, require_memory
from recon_core.model.kspace import Dimension, KSpace, Scan, Slab
from recon_core.model.loops import Loop
from recon_core.model.readout import COUNTER, COUNTERS, Readout

Frame = tuple[tuple[str, int], ...]
WATER_PPM = (3.9, 5.4)  # where what is left of water changes from shot to shot
CHECK_BYTES = 1 << 20  # growth between two looks at the memory limit


class Collect(Collector):
    name = "collect"

    class Settings(GadgetSettings):
        average: Counters = ()

    def __init__(self, settings: Settings, run: Run) -> None:
        super().__init__(settings, run)
        self.buffers: dict[tuple[str, int], dict[Frame, Accumulator]] = {}  # by role and slice
        self.counts: dict[str, set[int]] = {name: set() for name in run.header.loops if name in COUNTER}
        self.bytes = self.checked_bytes = self.readouts = 0
        self.foresight = Foresight(run)

    def on_readout(self, readout: Readout) -> Iterable[Readout]:
        role = readout.role
        if role == "noise":
            return ()
        if readout.k is None or readout.k.shape[1] != 3:
            raise InputError("The readouts have no k yet. Put the layout gadget before collect.")
        frames = self.buffers.setdefault((role, readout.slice), {})
        frame = tuple(loop for loop in readout.frame if loop[0] not in self.settings.average)
        if frame not in frames:
            if len(frames) >= MAX_FRAMES or readout.slice >= MAX_SLICES:
                raise InputError(
                    f"The scan is past the limit of {MAX_SLICES} slices and {MAX_FRAMES} frames. "
                    "Merge a loop with --set collect.average=COUNTER."
                )
            earlier = next(iter(frames.values()), None)
            frames[frame] = Accumulator(
                readout, len(earlier.k) if earlier else int(np.prod(self.run.header.matrix))
            )
            frames[frame].lines = self.foresight.lines(readout)
        buffer = frames[frame]
        if readout.placement != buffer.placement and not same_place(readout.placement, buffer.placement):
            self.run.warn("The position or orientation changes during the scan; the first one was used.")
        self.bytes += buffer.add(readout, readout.k)
        if role == "signal":
            self.readouts += 1
            if self.readouts.bit_count() == 1:  # the 1st, 2nd, 4th, …
                self.run.add_to_checksum(readout.data)
            for name, seen in self.counts.items():
                seen.add(readout.counters[COUNTER[name]])
        if self.bytes > self.checked_bytes + CHECK_BYTES:
            self.checked_bytes = self.bytes
            require_memory(
                2 * self.bytes, "The k-space read so far", "Keep less with --central or select.slice"
            )
        return ()

    def finish(self) -> Iterable[Scan]:
        if not (self._signal() or self.run.header.partial):
            self._take_water_as_signal()
        scan = self.so_far(self.run)
        self._compare_repeats()
        self._check_merged(scan)
        check_frames(self.run, scan.slabs[0])
        counted = any(buffer.counted for frames in self._signal().values() for buffer in frames.values())
        self.buffers = {}
        for slab in scan.slabs:
            for kspace in slab.frames:
                check_samples(kspace, "signal")
            if not self.run.settings_of(Select.Settings).encodes:
                check_coverage(self.run, slab.frames[0], counted)
        shots = [len(kspace.k) for slab in scan.slabs for kspace in slab.frames]
        if min(shots) < max(shots):
            self.run.warn(
                f"Some slices or frames are incomplete: they have {min(shots)} to {max(shots)} encodes."
            )
        if self.run.live:
            remember(self.run, scan.slabs[0].frames[0])
        repeats = scan.slabs[0].frames[0].repeats
        self.run.quality |= {"readouts_used": self.readouts, "encodes_used": shots[0]}
        self.run.quality["repeats"] = [int(repeats.min()), int(repeats.max())]
        return (with_true_water(self.run, scan),)

    def _take_water_as_signal(self) -> None:
        for number in [number for role, number in self.buffers if role == "water"]:
            self.buffers["signal", number] = frames = self.buffers.pop(("water", number))
            for buffer in frames.values():
                self.readouts += int((own := buffer.kspace()).repeats.sum())
                self.run.add_to_checksum(own.data[0])
            self.run.warn(WATER_ONLY)

    def _check_merged(self, scan: Scan) -> None:
        """Warn of a loop whose steps differ, but are not kept apart. The header gets the first timing."""
        kept = {key for dimension in scan.dimensions for key in dimension.loop.steps}
        for name, loop in self.run.header.loops.items():
            steps = loop.taking(sorted(self.counts.get(name) or [0])).steps
            if min(self.counts.get(name) or [0]):
                self.run.header = self.run.header.at({key: values[0] for key, values in steps.items()})
            if len(conditions := set(steps.get("EditCondition", ()))) == 1:
                self.run.header = self.run.header.having(edit_condition=str(conditions.pop()))
            for key in (key for key, values in steps.items() if key not in kept and len(set(values)) > 1):
                self.run.warn(f"The steps of the loop {name} differ in {key}, but were averaged.")

    def _compare_repeats(self) -> None:
        header = self.run.header
        water_hz = [header.to_hz(ppm) for ppm in WATER_PPM] if header.nucleus == "1H" else []
        for (role, _), frames in self.buffers.items():
            for buffer in frames.values() if role in ("signal", "water") else ():
                if how := buffer.central.unlike(water_hz):
                    self.run.warn(
                        f"The {role} repeats that were averaged are not all of one kind: {how}. "
                        "To see each of them: --set layout.repeats=none."
                    )
                    break

    def _signal(self) -> dict[int, dict[Frame, Accumulator]]:
        return {number: frames for (role, number), frames in self.buffers.items() if role == "signal"}

    def expected(self) -> Scan | None:
        if not self.readouts:
            return None
        first = next(iter(next(iter(self._signal().values())).values()))
        encodes = self.foresight.revised(first.k)
        return None if encodes is None else expected_scan(self.so_far(self.run.scratch()), encodes)

    def so_far(self, run: Run) -> Scan:
        signal = self._signal()
        if not signal and run.header.partial:
            raise InputError(
                "The scan was cut short before its signal: it has only noise or references. Export it again."
            )
        if not signal:
            raise InputError(
                "The scan has no signal readouts, only noise or references. Check the measurement."
            )
        buffers = [buffer for frames in signal.values() for buffer in frames.values()]
        if len({(buffer.data.shape[1:], round(buffer.dwell_s * 1e8)) for buffer in buffers}) > 1:
            raise InputError(
                "The slices or frames differ in their samples or dwell. They cannot be collected as one scan."
            )
        dimensions, order = _frames(run, [set(frames) for frames in signal.values()])
        slabs = []
        for number, frames in signal.items():
            placement = frames[order[0]].placement
            water, reference, navigator = [
                self._reference(run, role, number, placement) for role in ("water", "reference", "navigator")
            ]
            grid = slab_grid(run, placement, number)
            slabs.append(
                Slab(grid, [_kspace(run, frames[frame]) for frame in order], water, reference, navigator)
            )
        if len({slab.water is None for slab in slabs}) > 1:
            run.warn("Some slices have no water reference, so none was used.")
            slabs = [replace(slab, water=None) for slab in slabs]
        slabs.sort(key=lambda slab: float(slab.grid.centre_mm @ slab.grid.axes[2]))
        samples = buffers[0].whole_samples
        return Scan(slabs, dimensions, thinned=run.thinned, readout_samples=samples, steps=run.steps)

    def _reference(self, run: Run, role: str, number: int, placement: tuple[float, ...]) -> KSpace | None:
        if not (frames := self.buffers.get((role, number))):
            return None
        if len(frames) > 1:
            loops = ",".join(sorted({name for frame in frames for name, _ in frame}))
            run.warn(
                f"The {role} scan has {len(frames)} frames, and the first was used. To merge them: "
                f"collect.average={loops}."
            )
        buffer = frames[min(frames)]
        if not same_place(buffer.placement, placement):
            if len(buffer.k) > 1 or run.header.matrix == (1, 1, 1):
                raise InputError(
                    f"The {role} scan has another position or orientation than the scan. "
                    "Give the one that matches."
                )
            run.warn(f"The unencoded {role} scan has another position or orientation than the scan.")
        kspace = _kspace(run, buffer)
        check_samples(kspace, role)
        return kspace


def _frames(run: Run, by_slice: list[set[Frame]]) -> tuple[tuple[Dimension, ...], list[Frame]]:
    shared = set.intersection(*by_slice)
    if not shared:
        raise InputError("The slices have no loop counter values in common. Use --set select.slice=N.")
    if lost := len(set.union(*by_slice) - shared):
        run.warn(f"{lost} frames were left out because some slices lack them. See select.slice.")
    values = {name: tuple(sorted({dict(frame).get(name, 0) for frame in shared})) for name in COUNTERS}
    meant = run.header.loops
    loops = [
        Dimension(name, steps, meant.get(name, Loop()).taking(steps))
        for name, steps in values.items()
        if len(steps) > 1
    ]
    keyed = {tuple(dict(frame).get(loop.name, 0) for loop in loops): frame for frame in shared}
    if len(keyed) == np.prod([float(len(loop.values)) for loop in loops]):
        return tuple(loops), [keyed[key] for key in product(*(loop.values for loop in loops))]
    names = [loop.name for loop in loops]
    run.warn(
        f"The loops {', '.join(names)} are not complete, so they form one dimension; see frame_counters."
    )
    run.constants["frame_counters"] = [dict(zip(names, key, strict=True)) for key in sorted(keyed)]
    return (_flattened(loops, sorted(keyed)),), [keyed[key] for key in sorted(keyed)]


def _flattened(loops: list[Dimension], counts: list[tuple[int, ...]]) -> Dimension:
    """One dimension, with the values of every loop at each of its frames."""
    taken = [d.loop.taking([d.values.index(own[n]) for own in counts]) for n, d in enumerate(loops)]
    steps = {key: values for loop in taken for key, values in loop.steps.items()}
    descriptions = {key: text for loop in taken for key, text in loop.descriptions.items()}
    return Dimension("frame", tuple(range(len(counts))), Loop("", steps, descriptions))


def _kspace(run: Run, buffer: Accumulator) -> KSpace:
    kspace = buffer.kspace()
    if kspace.lines and not takes_lines(run):
        kspace = replace(kspace, lines=None)
    if run.whitener and not run.whitened:
        return replace(kspace, data=run.whitener.matrix @ kspace.data)
    return kspace
