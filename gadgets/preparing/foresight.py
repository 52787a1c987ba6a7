"""Working ahead on a live scan: guessing its encodes for a method to solve, and transforming its lines.

A wrong guess costs time and nothing else: prepared work is found again only by its exact content.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gadgets.chain.memo import Memo, digest
from gadgets.chain.run import Run
from gadgets.chain.values import per_axis
from gadgets.preparing.select import Select
from recon_core.fourier.encoding import central_encodes, is_integer
from recon_core.fourier.lines import Lines
from recon_core.limits import memory_bytes
from recon_core.model.geometry import Shape
from recon_core.model.kspace import KSpace, Scan
from recon_core.model.readout import Readout

MAX_ENCODES = 4096
MAX_GUESSES, TELLING_ENCODES = 8, 128  # for one scan, and the encodes after which the guess stands
LEAST_LINES_BYTES = 8 << 20  # a smaller k-space is transformed in a few milliseconds
LINES_SHARE = 0.125  # of the memory, for the lines' copy of k-space
KEEP_SAMPLES = frozenset(("echoes", "align", "sens", "ecc"))  # gadgets that never write into a scan's arrays
_earlier = Memo(32)


def _protocol(run: Run) -> list[np.ndarray]:
    header = run.header
    key = digest(
        header.matrix,
        header.fov_mm,
        header.nucleus,
        header.exam.protocol_name,
        run.settings_of(Select.Settings),
    )
    return _earlier.slot(key)[1]


def remember(run: Run, kspace: KSpace) -> None:
    if not kspace.moves and len(kspace.k) <= MAX_ENCODES:
        _protocol(run)[:] = [np.column_stack([kspace.k[:, 0], kspace.repeats])]


def _announced(run: Run) -> np.ndarray | None:
    header = run.header
    if central := run.settings_of(Select.Settings).central:
        return central_encodes(per_axis(tuple(central), header.matrix))
    if (listed := header.announced_encodes).size and listed.size % 3 == 0:
        return listed.reshape(-1, 3).astype(np.float32).astype(float)
    encoded = header.encoded_matrix
    return central_encodes(encoded) if encoded and np.prod(encoded) <= MAX_ENCODES else None


def _block(seen: np.ndarray, matrix: Shape) -> np.ndarray:
    """The central block that these encodes begin, if they are a raster or run outwards from the centre.

    A raster from −2 may end at 1 or at 2. Once it has begun its second line, the first tells which.
    Going outwards, a block of five would reach 2 before it came to −2 for a second time.
    """
    low, high = seen.min(axis=0), seen.max(axis=0)
    reach = np.maximum(-low, high)
    steps = np.diff(seen, axis=0)
    has_turned = (steps > 0).any(axis=0) & (steps < 0).any(axis=0)
    is_short = high < reach
    if seen[0].any():
        is_even = is_short & (has_turned | (has_turned & is_short).any())
    else:
        is_even = is_short & ((seen == low).sum(axis=0) > 1)
    return central_encodes(np.minimum(np.round(2 * reach + 1 - is_even).astype(int), matrix).tolist())


def _as_set(k: np.ndarray) -> set[tuple[float, ...]]:
    return set(map(tuple, np.round(k, 4).tolist()))


def takes_lines(run: Run) -> bool:
    """Whether the chain is plain Fourier CSI, and hands it the samples as they were collected."""
    names, csi = list(run.stages), run.stages.get("csi")
    if not csi or csi.filter != "none" or csi.matrix or run.inputs.sens or "collect" not in names:
        return False
    return KEEP_SAMPLES.issuperset(names[names.index("collect") + 1 : names.index("csi")])


class Foresight:
    """What one scan's collector can do before the scan's end."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self._guess: set[tuple[float, ...]] = set()
        self._guesses = self._seen = self._lines_bytes = 0

    def lines(self, first: Readout) -> Lines | None:
        """For a k-space that begins with this readout, if they would save time and memory allows."""
        run = self.run
        size = 8 * math.prod((*run.header.matrix, *first.shape))
        if not (run.live and first.role == "signal" and size >= LEAST_LINES_BYTES and takes_lines(run)):
            return None
        self._lines_bytes += size
        return Lines(run.header.matrix) if self._lines_bytes <= LINES_SHARE * memory_bytes() else None

    def revised(self, shots: Sequence[np.ndarray]) -> np.ndarray | None:
        """Rows of k and repeats for the whole scan, if the `shots` so far change the guess."""
        if len(shots) == self._seen or self._guesses >= MAX_GUESSES or self._seen > TELLING_ENCODES:
            return None
        self._seen = len(shots)
        encodes = self._encodes(np.array([k[0] for k in shots]))
        if (guess := _as_set(encodes)) == self._guess:
            return None
        self._guess, self._guesses = guess, self._guesses + 1
        return encodes

    def _encodes(self, seen: np.ndarray) -> np.ndarray:
        """Those announced, or of the protocol's last scan, or else the block that the scan has begun."""
        k = _announced(self.run)
        for earlier in _protocol(self.run)[:]:
            had = _as_set(earlier[:, :3])
            if had >= _as_set(seen) if k is None else had == _as_set(k):
                return earlier
        if k is None and is_integer(seen):
            k = _block(seen, self.run.header.matrix)
        if k is None or len(k) > MAX_ENCODES:
            k, self._guesses = seen[:1], MAX_GUESSES  # the models can be made all the same
        return np.column_stack([k, np.ones(len(k))])


def expected_scan(begun: Scan, encodes: np.ndarray) -> Scan:
    """The scan as it will probably end, without samples. Its references are copies, for another thread."""
    first, k, repeats = begun.slabs[0].frames[0], encodes[:, :3], encodes[:, 3]
    empty = np.broadcast_to(np.complex64(0), (len(k), first.channels, first.points))
    frame = replace(
        KSpace.phase_encoded(empty, k, first.dwell_s, repeats), start_s=np.full(len(k), first.start_s[0])
    )
    slabs = [
        replace(s, frames=[frame], water=s.water and replace(s.water, data=s.water.data.copy()))
        for s in begun.slabs
    ]
    return Scan(slabs)
