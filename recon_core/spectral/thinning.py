"""Removal of oversampling where k moves during the readout.

A sharp filter would ring at each blip and each turn of a gradient: by 5 to 14% for a source near the scalp in
bipolar EPSI. So the kept samples are estimated from their neighbours, for an object that lies within the FOV
and a spectrum within a band (Wiener interpolation).
"""

from functools import lru_cache

import numpy as np

from recon_core.model.kspace import KSpace

BLOCK, MARGIN = 128, 48  # samples that are estimated together, and the neighbours on either side
RIDGE = 1e-3  # about the relative error that is left
NYQUIST = 1.02  # cycles per FOV between the kept samples, with room for rounding


def thin_fid(signals: np.ndarray, factor: int, first: int) -> np.ndarray:
    """The central 1/`factor` of the band, at every `factor`-th sample from `first`, while k holds still."""
    given = np.arange(signals.shape[-1])[:, None] / factor
    return _estimated(signals, given, given[first::factor][: len(given) // factor], BLOCK * factor)


def can_thin(kspace: KSpace, factor: int) -> bool:
    """Whether the path is sampled `factor` times as finely as the FOV needs."""
    if not kspace.moves or kspace.points < 2 * factor:
        return False
    return all(np.abs(k[factor:] - k[:-factor]).max() <= NYQUIST for k in kspace.k)


def thin_path(kspace: KSpace, factor: int, band_hz: float, period: int | None = None) -> KSpace:
    """Every `factor`-th sample, with less of what lies outside the FOV. `band_hz` is the spectrum's width.

    Along a straight path they lie midway in each `factor`, so that echoes of both polarities share their k.
    """
    points = kspace.points // factor
    straight = np.count_nonzero(np.ptp(kspace.k, axis=1).max(axis=0) > 1e-3) == 1
    share = np.full(factor, 1 / factor) if straight else np.eye(factor)[0]

    def kept(values: np.ndarray) -> np.ndarray:
        return share.astype(values.dtype) @ values[: points * factor].reshape(points, factor, -1)

    cycles = np.arange(kspace.points) * kspace.dwell_s * band_hz
    alike: dict[bytes, list[int]] = {}
    for shot, k in enumerate(kspace.k):
        alike.setdefault(((k - k[0]).round(3) + 0.0).tobytes(), []).append(shot)
    data = np.empty((*kspace.data.shape[:2], points), np.complex64)
    for shots in alike.values():
        given = np.column_stack([kspace.k[shots[0]], cycles])
        signals = kspace.data if len(alike) == 1 else kspace.data[shots]
        data[shots] = _estimated(signals, given, kept(given), period or BLOCK * factor)
    start_s = kspace.start_s + share @ np.arange(factor) * kspace.dwell_s
    k = np.array([kept(own) for own in kspace.k])
    return KSpace(data, k, start_s, kspace.repeats, kspace.dwell_s * factor)


def _estimated(signals: np.ndarray, given: np.ndarray, wanted: np.ndarray, block: int) -> np.ndarray:
    """Places are rows of coordinates, along each of which the signal is band-limited to one cycle a unit."""
    factor = len(given) // len(wanted)
    step = max(min(block, 8 * BLOCK) // factor, 1)
    result = np.empty((*signals.shape[:-1], len(wanted)), np.complex64)
    for first in range(0, len(wanted), step):
        own = slice(first, first + step)
        near = slice(max(first * factor - MARGIN, 0), (first + step) * factor + MARGIN)
        places = ((part - wanted[first]).round(4) + 0.0 for part in (given[near], wanted[own]))
        result[..., own] = signals[..., near] @ _weights(*(part.tobytes() for part in places), given.shape[1])
    return result


@lru_cache(maxsize=16)
def _weights(given: bytes, wanted: bytes, axes: int) -> np.ndarray:
    """(given, wanted). A repeating path asks for the same ones at every echo."""
    at, to = (np.frombuffer(places).reshape(-1, axes) for places in (given, wanted))
    among, between = (np.sinc(at[:, None] - other).prod(axis=-1) for other in (at, to))
    return np.linalg.solve(among + RIDGE * np.eye(len(at)), between).astype(np.complex64)
