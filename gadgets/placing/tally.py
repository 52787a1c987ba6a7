"""Tells from its readouts whether a scan without a last flag is whole.

A link that drops behind Gadgetron looks like a clean close, and converters flag no readout as the last.
"""

from collections import Counter

import numpy as np

from gadgets.chain.run import Run
from readers.source import PARTIAL, mark_partial
from recon_core.fourier.lattice import is_cut_short, stops_before_the_edge, stops_within_a_box
from recon_core.model.header import Header
from recon_core.model.readout import Flag, Readout

Shot = tuple[tuple[float, ...], float]  # the first k, and the time of the first sample
Part = tuple[int, tuple[tuple[str, int], ...]]  # a slice and a frame
UNCHECKED = (
    "No readout is flagged as the last, and the header does not say how many there are. With k moving in "
    "each readout, a scan that was cut short could pass for whole: check the number of readouts."
)


class Count:
    """The placed readouts of one role."""

    def __init__(self, first: Readout) -> None:
        self.parts: dict[Part, Counter[Shot]] = {}
        self.latest: tuple[Part, Shot] = ((0, ()), ((), 0.0))
        self.flags = 0
        self.moving = np.ptp(first.k, axis=0) > 0 if first.k is not None else np.zeros(3, bool)

    def add(self, readout: Readout, k: np.ndarray) -> None:
        self.latest = part, shot = (readout.slice, readout.frame), (tuple(k[0].tolist()), readout.start_s)
        if part not in self.parts:
            self.parts[part] = Counter()
        self.parts[part][shot] += 1
        self.flags = readout.flags

    def lack(self, header: Header, others: int) -> str:
        """What the scan has too few of, if anything. `others` is the repeats of a reference in its loop."""
        if len({number for number, _ in self.parts}) < header.slices:
            return "slices"
        if self._last_part_is_smaller():
            return "readouts in its last slice or frame"
        if not (self.flags & Flag.LAST_IN_SLICE or header.whole_block) and self._lacks_encodes(header):
            return "encodes or repeats for a whole pattern"
        if self.most_repeats() + others < header.announced_repeats:
            return f"repeats for the {header.announced_repeats} that its header states"
        return ""

    def most_repeats(self) -> int:
        total = Counter[tuple[int, Shot]]()
        for (number, _), shots in self.parts.items():
            total.update({(number, shot): repeats for shot, repeats in shots.items()})
        return max(total.values())

    def _last_part_is_smaller(self) -> bool:
        *earlier, last = self.parts.values()
        if len({len(shots) for shots in earlier}) == 1 and len(last) < len(earlier[0]):
            return True
        totals = {shots.total() for shots in earlier}
        return len(earlier) > 1 and len(totals) == 1 and last.total() < totals.pop()

    def _lacks_encodes(self, header: Header) -> bool:
        part, (latest, _) = self.latest
        encodes = Counter[tuple[float, ...]]()
        for (k, _), repeats in self.parts[part].items():
            encodes[k] += repeats
        k, matrix = np.round(np.array(list(encodes)), 3) + 0.0, header.encoded_matrix or header.matrix
        if self.moving.any():
            still = np.array(list(dict.fromkeys(map(tuple, (k * ~self.moving).tolist()))))
            x, y, z = np.where(self.moving, 1, matrix).tolist()
            return stops_within_a_box(k) or stops_before_the_edge(still, (x, y, z))
        if len(k) < len(header.announced_encodes) // 3:
            return True
        if len(k) == 1 and not k.any():  # a single voxel, or a reference without encoding
            return False
        return is_cut_short(k, np.array(list(encodes.values())), list(encodes).index(latest), matrix)


class Tally:
    def __init__(self, run: Run) -> None:
        self.run = run
        self.counts: dict[str, Count] = {}

    def add(self, readouts: list[Readout]) -> list[Readout]:
        for readout in readouts:
            if (role := readout.role) in ("signal", "water") and readout.k is not None:
                if role not in self.counts:
                    self.counts[role] = Count(readout)
                self.counts[role].add(readout, readout.k)
        return readouts

    def judge(self) -> None:
        """Mark the scan as partial if it is short. A scan of only water is judged by that."""
        run, signal, water = self.run, self.counts.get("signal"), self.counts.get("water")
        if run.ended or run.header.partial or run.scan_matrix or not (count := signal or water):
            return
        if lack := count.lack(run.header, water.most_repeats() if signal and water else 0):
            note = f"{PARTIAL}: it ends without a last flag, and has too few {lack}."
            run.header, run.seems_short = mark_partial(run.header, note), True
            run.warn(note)
        elif count.moving.any() and run.relayed:
            run.warn(UNCHECKED)
