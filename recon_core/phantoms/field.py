"""What B0, broadening and eddy currents do to each voxel's signal, as a short sum of maps times waves."""

import numpy as np

from recon_core.phantoms.hardware import EddyCurrents
from recon_core.phantoms.phantom import Phantom, coordinates

TOLERANCE = 1e-6  # singular values below this share of the largest are dropped


def field_terms(
    phantom: Phantom, times_s: np.ndarray, eddy: EddyCurrents | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """exp(rate(u)·t + i·eddy(u, t)) = Σ weights (terms, x, y, z) · waves (*times, terms), by an SVD."""
    from scipy.interpolate import make_interp_spline

    filled = np.any([s.amplitude != 0 for s in phantom.species], axis=0)
    rate = phantom.rate_per_s[filled]
    fastest = np.abs(rate).max()
    if eddy is not None:
        fastest += 2 * np.pi * (abs(eddy.offset_hz) + np.abs(eddy.gradient_hz).sum() / 2) + 2 / eddy.decay_s
    knots_s = np.linspace(0, times_s.max(), int(2 * fastest * times_s.max()) + 8)
    exponent = np.outer(rate, knots_s)
    if eddy is not None:
        exponent += 1j * eddy.phase(coordinates(filled.shape)[filled], knots_s)
    field = np.exp(exponent, out=exponent)
    energy, vectors = np.linalg.eigh(field.conj().T @ field)
    kept = vectors[:, energy >= TOLERANCE**2 * energy[-1]]
    weights = np.zeros((kept.shape[1], *filled.shape), np.complex64)
    weights[:, filled] = (field @ kept).T
    return weights, make_interp_spline(knots_s, kept.conj(), 7)(times_s)
