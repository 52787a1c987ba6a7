"""The layout `siemens-rapid`: R and the blipped axis from the loop counters of a RAPID-SI scan."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from gadgets.chain.run import Run
from gadgets.chain.values import SIEMENS_COUNTERS, by
from gadgets.placing.counters import LAYOUTS, CounterMap, final_matrix
from gadgets.placing.partition import Partition
from gadgets.placing.placer import Placed, Placer
from readers.source import PARTIAL
from recon_core.errors import InputError
from recon_core.model.geometry import AXIS_NAMES, Shape
from recon_core.model.header import Header
from recon_core.model.readout import COUNTER, Readout
from recon_core.rapid.order import Order, partition_lines

LIN, PHS, PAR, SEG = *LAYOUTS["siemens-vb"], "segment"
RAPID_COUNTERS = ((LIN, PHS, PAR), (LIN, PHS, SEG), (PHS, LIN, PAR), (PHS, LIN, SEG), (SEG, LIN, PAR))
SHORT_NAMES = {name: short.capitalize() for short, name in SIEMENS_COUNTERS.items()}


@dataclass(frozen=True)
class Blips:
    """RAPID-SI: each shot visits `factor` lines of `axis`.

    The shot counter goes in `stride`s.
    """

    map: CounterMap
    axis: int
    factor: int
    stride: int = 1
    first: tuple[int, ...] = (0, 0, 0)  # where each counter starts, if it is centred in the final matrix

    def __str__(self) -> str:
        read, phase = (SHORT_NAMES.get(name, name) for name in self.map.names[:2])
        return f"R = {self.factor} along {AXIS_NAMES[self.axis]}, with {read} for read and {phase} for phase"

    def k(self, readout: Readout, matrix: Shape, order: Order) -> np.ndarray:
        """(samples, 3), or one row without blips. Samples left over belong to the last partition."""
        steps = np.subtract(self.map.steps(readout), self.first)
        lines = partition_lines(matrix[self.axis], self.factor, order if self.factor > 1 else "sequential")
        samples = readout.shape[1] if self.factor > 1 else 1
        partition = np.minimum(np.arange(samples) // max(samples // self.factor, 1), self.factor - 1)
        k = np.tile(steps - np.array(matrix) // 2, (samples, 1)).astype(float)
        k[:, self.axis] = lines[steps[self.axis] // self.stride, partition]
        return k


def place_by_blips(
    placer: Placer, signal: list[Readout], water: list[Readout], reference: list[Readout]
) -> Placed:
    """R shows only once all counters are known. Water that fits no R is left to the ordinary layout."""
    run = placer.run
    left: list[Readout] = []
    matrix, named = run.header.matrix, [getattr(placer.settings, axis) for axis in placer.settings.axes]
    if (signal or water) and placer.order != [0, 1, 2] and not all(named[:2]):
        raise InputError(
            "For RAPID-SI, name the counters with layout.read and layout.phase, not layout.axes."
        )
    check_unencoded(reference)
    order = run.settings_of(Partition.Settings).order
    placed = [placer.framed(placer.placed(r, np.zeros((1, 3))), (LIN, PHS, PAR, SEG)) for r in reference]
    for readouts in filter(None, (signal, water)):
        if readouts is signal:
            blips = scan_blips(run, signal, named)
        elif found := water_blips(run, water, placer.map.names if signal else named):
            blips = found
        else:
            left += water
            continue
        placer.map = blips.map
        for readout in readouts:
            placer.check_counted(readout, matrix)
            stepped = placer.stepped(readout, blips.k(readout, matrix, order))
            placed.append(placer.framed(stepped, placer.map.names))
    return placed, left


def find_blips(
    readouts: Sequence[Readout], header: Header, named: Sequence[str | None], factor: int | None, whole: bool
) -> Blips | None:
    """The first reading of the counters in which one axis has 1/R of its steps and the others all theirs.

    Blips along phase come first, as in the authors' toolbox. `named` are the counters that the user gave.
    Unless the scan is `whole`, steps may be missing.
    """
    matrix = header.matrix
    margins = [large // 2 - size // 2 for size, large in zip(matrix, final_matrix(header), strict=True)]
    values = {name: sorted({r.counters[index] for r in readouts}) for name, index in COUNTER.items()}
    moving = {name for name in (LIN, PHS, PAR, SEG) if len(values[name]) > 1}
    for axis, default in product((1, 0), RAPID_COUNTERS):
        names = tuple(given or name for given, name in zip(named, default, strict=True))
        used = [name for name in names if name != "none"]
        if len(set(used)) < len(used) or (moving - set(names) and not all(named)):
            continue
        steps = [values.get(name, [0]) for name in names]
        first = tuple(margin * (own[0] >= margin) for margin, own in zip(margins, steps, strict=True))
        steps = [[step - start for step in own] for start, own in zip(first, steps, strict=True)]
        own, size = steps[axis], matrix[axis]
        ratio = factor or size // len(own)
        if not ratio or size % ratio:
            continue
        stride = ratio if len(own) > 1 and not any(step % ratio for step in own) else 1
        counts = [(own[-1] // stride + 1) * ratio if a == axis else steps[a][-1] + 1 for a in range(3)]
        if all(n == full or (n < full and not whole) for n, full in zip(counts, matrix, strict=True)):
            return Blips(CounterMap(names), axis, ratio, stride, first)
    return None


def scan_blips(run: Run, signal: Sequence[Readout], named: Sequence[str | None]) -> Blips:
    """The blips of the scan itself, with R from `partition.factor` if that is given."""
    matrix, factor = run.header.matrix, run.settings_of(Partition.Settings).factor
    if run.header.partial and not factor:
        raise InputError("R cannot be inferred from a partial scan. Give it with --set partition.factor=R.")
    blips = find_blips(signal, run.header, named, factor, whole=True)
    if blips is None and run.header.partial:
        blips = find_blips(signal, run.header, named, factor, whole=False)
    if blips is None:
        high = CounterMap((LIN, PHS, PAR, SEG)).span(signal)[1] + 1
        raise InputError(
            f"The counters Lin, Phs, Par and Seg have {by(tuple(high))} steps, which is no RAPID-SI scan of "
            f"{by(matrix)}{f' at R = {factor}' if factor else ''}. "
            "Check partition.factor, layout.matrix, layout.read and layout.phase."
        )
    if not (factor and all(named[:2])):
        run.warn(
            f"The counters were read as {blips}. This layout has not been checked on a real scan; "
            "once you have, state it with partition.factor, layout.read and layout.phase."
        )
    run.constants["blip_axis"] = AXIS_NAMES[blips.axis]
    return blips


def water_blips(run: Run, water: Sequence[Readout], named: Sequence[str | None]) -> Blips | None:
    """The blips of a water reference, with R = 1 for plain CSI; None if it has another matrix."""
    blips = find_blips(water, run.header, named, None, whole=True)
    if blips and not all(named[:2]) and min(run.header.matrix[:2]) > 1:
        run.warn(f"The water reference's counters were read as {blips}. Check that the scan's axes agree.")
    return blips


def check_unencoded(reference: Sequence[Readout]) -> None:
    if len({CounterMap((LIN, PHS, PAR)).steps(readout) for readout in reference}) > 1:
        raise InputError("The reference has several phase encodes. Give the unencoded FID as --reference.")


def whole_if_blipped(run: Run) -> None:
    """Take back the reader's mark on a file that is short only by CSI's count of readouts."""
    header = run.header
    if header.whole_block:
        marks = [note for note in header.notes if note.startswith(PARTIAL)]
        run.warnings[:] = [warning for warning in run.warnings if warning not in marks]
        run.header = replace(
            header.having(partial=None), notes=tuple(n for n in header.notes if n not in marks)
        )
