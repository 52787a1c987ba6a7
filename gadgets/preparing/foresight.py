"""Guessing a live scan's encodes at its first readout, so that the method can solve for them meanwhile.

A wrong guess costs time and nothing else: prepared work is found again only by its exact content.
"""

from dataclasses import replace

import numpy as np

from gadgets.chain.memo import Memo, digest
from gadgets.chain.run import Run
from gadgets.chain.values import per_axis
from gadgets.preparing.select import Select
from recon_core.fourier.encoding import central_encodes
from recon_core.model.kspace import KSpace, Scan

MAX_ENCODES = 4096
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


def expected_scan(run: Run, begun: Scan) -> Scan:
    """The scan as it will probably end, without samples. Its references are copies, for another thread."""
    first = begun.slabs[0].frames[0]
    k, repeats = _announced(run), None
    if earlier := _protocol(run)[:]:
        same = k is None or np.array_equal(np.unique(k, axis=0), np.unique(earlier[0][:, :3], axis=0))
        k, repeats = (earlier[0][:, :3], earlier[0][:, 3]) if same else (k, None)
    if k is None or len(k) > MAX_ENCODES:
        k = first.k[:, 0]
    empty = np.broadcast_to(np.complex64(0), (len(k), first.channels, first.points))
    frame = replace(
        KSpace.phase_encoded(empty, k, first.dwell_s, repeats), start_s=np.full(len(k), first.start_s[0])
    )
    slabs = [
        replace(s, frames=[frame], water=s.water and replace(s.water, data=s.water.data.copy()))
        for s in begun.slabs
    ]
    return Scan(slabs)
