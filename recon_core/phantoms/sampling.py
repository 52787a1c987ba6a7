"""Lists of phase encodes (readouts, 3) in cycles per FOV. A repeated row is a repeated readout."""

import numpy as np

from recon_core.model.geometry import Shape, lattice


def full_encodes(matrix: Shape, averages: int = 1) -> np.ndarray:
    """Every integer encode; an axis of 4 runs −2 … 1."""
    return np.repeat(lattice([np.arange(n) - n // 2 for n in matrix]), averages, axis=0).astype(float)


def weighted_encodes(matrix: Shape, averages: int) -> np.ndarray:
    """Siemens acquisition weighting: 1 + round((averages − 1)(1 + cos πr)/2) repeats at radius r ≤ 1.

    It gives the 396 readouts published for 8 × 16 × 8 with 4 averages, and is not checked against a scan.
    """
    k = full_encodes(matrix)
    r = np.linalg.norm(k / np.maximum((np.array(matrix) - 1) // 2, 1), axis=1)
    repeats = 1 + np.floor(0.5 + (averages - 1) * (0.5 + 0.5 * np.cos(np.pi * r))).astype(int)
    return np.repeat(k, np.where(r <= 1 + 1e-9, repeats, 0), axis=0)
