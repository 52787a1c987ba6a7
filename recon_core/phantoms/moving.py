"""Scans in which k moves during a readout, so that every sample has its own k and time."""

from dataclasses import replace

import numpy as np

from recon_core.errors import InputError
from recon_core.model.geometry import Shape
from recon_core.model.kspace import KSpace
from recon_core.phantoms.hardware import EddyCurrents, channel_noise
from recon_core.phantoms.phantom import Phantom
from recon_core.phantoms.signal import encode


def acquire_paths(
    phantom: Phantom,
    matrix: Shape,
    k: np.ndarray,
    dwell_s: float,
    points: int,
    *,
    start_s: np.ndarray | float = 0.0,
    sens: np.ndarray | None = None,
    covariance: np.ndarray | None = None,
    rng: np.random.Generator | None = None,
    eddy: EddyCurrents | None = None,
) -> KSpace:
    """Sample n of shot s is at `k[s, n % period]` and `start_s[s] + n * dwell_s`.

    `k` is (shots, period, 3); a period of 1 holds k still. `covariance` adds noise. The samples at which
    all shots are where they were before are computed together, so the cost follows the distinct positions.
    """
    k = np.asarray(k, float)
    if k.ndim != 3 or k.shape[2] != 3 or not k.size or not np.isfinite(k).all():
        raise InputError("The paths must be finite numbers of the shape (shots, period, 3).")
    starts, step = np.broadcast_to(start_s, len(k)).astype(float), np.arange(points) % k.shape[1]
    data = np.empty((len(k), 1 if sens is None else sens.shape[3], points), np.complex64)
    for start in np.unique(starts):
        shots = np.flatnonzero(starts == start)
        positions, position_of = np.unique(k[shots], axis=1, return_inverse=True)
        for number in range(positions.shape[1]):
            if len(samples := np.flatnonzero(position_of.ravel()[step] == number)):
                signal = encode(phantom, matrix, positions[:, number], start + samples * dwell_s, sens, eddy)
                data[np.ix_(shots, np.arange(data.shape[1]), samples)] = signal
    clean = KSpace(data, k if k.shape[1] == 1 else k[:, step], starts, np.ones(len(k)), dwell_s)
    if covariance is None or not covariance.any():
        return clean
    noise = channel_noise(covariance, len(k), points, rng or np.random.default_rng(0))
    return replace(clean, data=data + noise)
