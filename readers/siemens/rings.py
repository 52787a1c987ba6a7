"""Recognises the concentric-ring sequence of Hingerl et al. (Magn Reson Med 79:2874, 2018)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from readers.siemens.mdh import IDB, LIN, TICK_S, Mdh
from readers.siemens.protocol import Protocol
from recon_core.model.header import Header

RINGS = "siemens-rings"
MAX_RINGS, MAX_INTERLEAVES = 512, 16
INTERLEAVES = 8  # the ICE parameter that holds their count


def are_rings(signal: Sequence[Mdh]) -> bool:
    """Each Lin has one start point and count of interleaves in its ICE parameters, moving outwards."""
    rings = {head.counters[LIN]: head.ice for head in signal}
    if len(signal[0].ice) <= INTERLEAVES or max(rings) >= MAX_RINGS:
        return False
    for head in signal:
        stated = rings[head.counters[LIN]][INTERLEAVES]
        if not head.counters[IDB] < head.ice[INTERLEAVES] == stated <= MAX_INTERLEAVES:
            return False
    starts = np.array([rings[ring][:4] for ring in sorted(rings)]).astype(np.int16)
    return bool((np.diff(np.hypot(starts[:, 0], starts[:, 2]), prepend=0) > 0).all())


def ring_header(
    header: Header, protocol: Protocol, signal: Sequence[Mdh], noise: Sequence[Mdh]
) -> Header | None:
    """The header of a ring scan, with what its readouts cannot carry; None for any other scan."""
    program = protocol.text("alICEProgramPara").split()[6:8]
    if len(program) < 2 or not all(v.isdecimal() and len(v) < 6 for v in program):
        return None
    if int(program[0]) < 2 or min(header.matrix[:2]) < 2 or not are_rings(signal):
        return None
    rings = {head.counters[LIN]: head.ice for head in signal}
    header = header.having(unknown_encoding=None, scan_kind=None, sampling=None, final_matrix=None).having(
        layout=RINGS,
        spectral_points=int(program[0]),
        remove_oversampling=False,
        oversampling=1.0,
        ring_reference_points=int(program[1]),
        ring_interleaves=[rings[n][INTERLEAVES] if n in rings else 0 for n in range(max(rings) + 1)],
        ring_noise_dwell_us=1e6 * _noise_dwell_s(noise) if noise else None,
    )
    x, y, z = header.fov_mm
    if header.matrix[2] == 1:  # the protocol keeps the thickness of a 3D slab
        z = min(z, header.voi_thickness_mm or z)
    return replace(header, fov_mm=(x, y, z), trajectory="other")


def _noise_dwell_s(noise: Sequence[Mdh]) -> float:
    """The protocol does not state it, but noise readouts follow each other without a gap. 0 if unknown."""
    if len(noise) < 3:
        return 0.0
    return (noise[-1].time_stamp - noise[0].time_stamp) * TICK_S / sum(head.samples for head in noise[:-1])
