"""What the joint solve's model lacks, such as the field within a voxel, treated as coloured noise.

In each window it has the spectrum of the tissue's, the broad or the water's lines, as the field spreads
them. Water can be so strong that a small error in its shape would otherwise swamp the metabolites.
"""

import numpy as np

from recon_core.rapid.prior import WATER, Lines
from recon_core.rapid.system import Encoding

SPREAD_HZ = 10.0  # beyond the field map's
LEAST_WATER = 0.1  # of the water's rms over k-space
UNSEEN = 2.0  # the model's error over the part of it that the residual shows
SIGMAS = 3.0  # by which a residual must pass the noise


def whiteners(
    encoding: Encoding, lines: Lines, density: np.ndarray, sd: float, residual: np.ndarray | None
) -> np.ndarray:
    """C^(−1/2) for each window. `density` (voxels,) weighs the field; `residual` is the last solve's."""
    partitions, result = encoding.partitions, []
    for window, (shots, _) in enumerate(encoding.windows):
        times_s, turns = encoding.columns.times_s[window], encoding.turns[:, window]
        spread = (turns.T * density) @ turns.conj() / density.sum()
        spread *= np.exp(-0.5 * (2 * np.pi * SPREAD_HZ * np.subtract.outer(times_s, times_s)) ** 2)
        weight = np.sqrt(partitions.repeats[shots])[:, None, None] / sd
        covariance = np.zeros_like(spread)
        for kind in np.unique(lines.kinds):
            signal = lines.fid(kind, times_s)
            own = np.outer(signal, signal.conj()) * spread * np.mean(weight**2) / len(density)
            power = LEAST_WATER**2 * (kind == WATER)
            if residual is not None:
                power += min(UNSEEN**2 * _excess(own, residual[shots] * weight), 1)
            covariance += power * own
        values, vectors = np.linalg.eigh(covariance)
        result.append((vectors / np.sqrt(1 + np.maximum(values, 0))) @ vectors.conj().T)
    return np.array(result)


def _excess(covariance: np.ndarray, residual: np.ndarray) -> float:
    """The multiple of `covariance` that the residual (..., samples) has beyond unit noise."""
    rows, size = residual.reshape(-1, len(covariance)), np.linalg.norm(covariance) + 1e-100
    found = np.vdot(rows, rows @ covariance.T).real / len(rows) - np.trace(covariance).real
    return float(max(found / size - SIGMAS / np.sqrt(len(rows)), 0) / size)
