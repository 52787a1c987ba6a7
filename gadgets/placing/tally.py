"""Tells from its readouts whether a scan without a last flag is whole.

A link that drops behind Gadgetron looks like a clean close, and converters flag no readout as the last.
"""

from collections import Counter

import numpy as np

from gadgets.chain.run import Run
from readers.source import PARTIAL, mark_partial
from recon_core.fourier.lattice import (
    is_cut_short,
    leaves_room_for_a_path,
    stops_before_the_edge,
    stops_within_a_box,
    stops_within_repeats,
)
from recon_core.model.geometry import Shape, as_shape
from recon_core.model.header import Header
from recon_core.model.readout import COUNTER, Flag, Readout

Part = tuple[int, tuple[tuple[str, int], ...]]  # a slice and a frame
ROLES = ("signal", "water", "reference")
REPEATING = ("average", "repetition")  # the loops whose limits a header states
PATH_SAMPLES = 64  # which tell one path from another
UNCHECKED = (
    "No readout is flagged as the last, and the header does not say how many there are. With k moving in "
    "each readout, a scan that was cut short could pass for whole: check the number of readouts."
)


class Count:
    """The placed readouts of one role."""

    def __init__(self) -> None:
        self.parts: dict[Part, Counter[bytes]] = {}  # the readouts of each path
        self.paths: dict[bytes, np.ndarray] = {}  # the first, lowest and highest k of each
        self.stops: set[tuple[float, ...]] = set()  # where blipped paths hold still
        self.turns: set[tuple[int, ...]] = set()  # of the repeating loops
        self.latest: tuple[Part, bytes] = ((0, ()), b"")
        self.flags = 0
        self.moves = self.alternates = False

    def add(self, readout: Readout, k: np.ndarray) -> None:
        part, path = (readout.slice, readout.frame), (k[:PATH_SAMPLES] + 0.0).tobytes()
        if path not in self.paths:
            self._add_path(path, k)
        if part not in self.parts:
            self.parts[part] = Counter()
        elif part != self.latest[0]:
            self.alternates = True
        self.parts[part][path] += 1
        self.turns.add(tuple(readout.counters[COUNTER[name]] for name in REPEATING))
        self.latest, self.flags = (part, path), readout.flags

    def _add_path(self, path: bytes, k: np.ndarray) -> None:
        if len(k) == 1:
            self.paths[path] = k.repeat(3, axis=0)
            return
        self.paths[path], self.moves = np.array([k[0], k.min(axis=0), k.max(axis=0)]), True
        still = (k[:-3] == k[3:]).all(axis=1) & (k[1:-2] == k[3:]).all(axis=1)
        self.stops.update(map(tuple, np.unique(k[3:][still].round(3), axis=0).tolist()))

    def slices(self) -> int:
        return len({number for number, _ in self.parts})

    def repeats(self) -> int:
        """The most of one shot. Where the repeating loops stand still, any other may do the repeating."""
        total = Counter[tuple[object, ...]]()
        for (number, frame), shots in self.parts.items():
            kept = tuple(loop for loop in frame if loop[0] not in REPEATING and len(self.turns) > 1)
            total.update({(number, kept, path): repeats for path, repeats in shots.items()})
        return max(*total.values(), len(self.turns))

    def last_part_is_smaller(self) -> bool:
        *earlier, last = self.parts.values()
        if len({len(shots) for shots in earlier}) == 1 and len(last) < len(earlier[0]):
            return True
        frame = next(reversed(self.parts))[1]
        stack = [shots.total() for (_, own), shots in self.parts.items() if own == frame]
        if len(self.parts) % self.slices() or stack[-1] < stack[0]:
            return True
        totals = {shots.total() for shots in earlier}
        if self.alternates and max(totals) == last.total() + 1:
            return True
        return len(earlier) > 1 and len(totals) == 1 and last.total() < totals.pop()

    def skips_a_stop(self, moving: np.ndarray) -> bool:
        """Whether the lines at which blipped paths stop are unevenly spaced, as when shots interleave."""
        lines = np.reshape(list(self.stops), (-1, 3)).T[moving]
        return any(len(own) > 2 and np.ptp(np.diff(own)) > 0.5 for own in map(np.unique, lines))

    def lacks_encodes(self, matrix: Shape, listed: int) -> bool:
        """`listed` is the number of encodes, if a table or the header gives it."""
        part, path = self.latest
        shots = self.parts[part]
        k, low, high = np.round([self.paths[own] for own in shots], 3).swapaxes(0, 1) + 0.0
        repeats, latest = np.array(list(shots.values())), list(shots).index(path)
        if self.moves:
            moving = (high > low).any(axis=0)
            return (
                stops_within_repeats(repeats, latest)
                or self.skips_a_stop(moving)
                or leaves_room_for_a_path(low, high, matrix)
                or (np.allclose(k, np.round(k)) and stops_within_a_box(_distinct(k)))
                or stops_before_the_edge(_distinct(k * ~moving + 0.0), as_shape(np.where(moving, 1, matrix)))
            )
        if listed:
            return len(k) < listed or stops_within_repeats(repeats, latest)
        if len(k) == 1 and not k.any():  # a single voxel, or a reference without encoding
            return False
        return is_cut_short(k, repeats, latest, matrix)


def _distinct(k: np.ndarray) -> np.ndarray:
    return np.array(list(dict.fromkeys(map(tuple, k.tolist()))))


class Tally:
    """`see` each readout as it arrives, and `add` it once it is placed, which may be later."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.counts: dict[str, Count] = {}
        self.last_role = ""

    def see(self, readout: Readout) -> None:
        if (role := readout.role) in ROLES:
            self.last_role = role

    def add(self, readouts: list[Readout]) -> list[Readout]:
        for readout in readouts:
            if (role := readout.role) in ROLES and readout.k is not None:
                if role not in self.counts:
                    self.counts[role] = Count()
                self.counts[role].add(readout, readout.k)
        return readouts

    def judge(self) -> None:
        """Mark the scan as partial if it is short. A scan of only water is judged by that."""
        run, main = self.run, "signal" if "signal" in self.counts else "water"
        if run.header.partial or run.scan_matrix or main not in self.counts:
            return
        lack = "" if run.ended else self._lack(main) or self._lack_of_repeats(main)
        if not lack and self.last_role != main and (lack := self._lack(self.last_role)):
            lack += " in its water reference" if self.last_role == "water" else " in its reference"
        if lack:
            note = f"{PARTIAL}: it ends without a last flag, and has too few {lack}."
            run.header, run.seems_short = mark_partial(run.header, note), True
            run.warn(note)
        elif self.counts[main].moves and run.relayed and not (run.ended or run.header.announced_readouts):
            run.warn(UNCHECKED)

    def _lack(self, role: str) -> str:
        """What the readouts of a role have too few of, if anything."""
        header, count = self.run.header, self.counts[role]
        if count.flags & Flag.LAST_IN_MEASUREMENT:
            return ""
        if count.slices() < header.slices and (role == "signal" or len(count.paths) > 1):
            return "slices"
        if count.last_part_is_smaller():
            return "readouts for its last slice or frame"
        if count.flags & Flag.LAST_IN_SLICE or header.whole_block:
            return ""
        table, listed = self.run.inputs.encodes, 0
        if role == "signal":
            listed = len(_distinct(table.k)) if table else len(header.announced_encodes) // 3
        return "encodes or repeats for a whole pattern" * count.lacks_encodes(_matrix(header, role), listed)

    def _lack_of_repeats(self, role: str) -> str:
        count, stated = self.counts[role], self.run.header.announced_repeats
        others = set().union(*(own.turns for own in self.counts.values())) - count.turns
        # A trajectory from a file may use a repeating loop for its shots.
        if self.run.inputs.trajectory or count.repeats() + len(others) >= stated:
            return ""
        return f"repeats for the {stated} that its header states"


def _matrix(header: Header, role: str) -> Shape:
    own = header.reference_matrix if role == "reference" else header.encoded_matrix
    return own or header.matrix
