"""The signal equation of `signal.py` for echo trains on a Cartesian grid, at any size.

The field's term is interpolated between a few frequencies f: exp(2πi·b0(u)·t) = Σ weight_f(u) exp(2πi·f·t).
Each species and frequency then needs one spatial transform, however many times are sampled.
With broadening or eddy currents, the terms are those of `field.py` instead.
"""

import numpy as np

from recon_core.model.geometry import Shape, voxel_centres
from recon_core.phantoms.field import field_terms
from recon_core.phantoms.hardware import EddyCurrents
from recon_core.phantoms.phantom import Phantom


def encode_trains(
    phantom: Phantom,
    matrix: Shape,
    kx: np.ndarray,
    ky: np.ndarray,
    kz: np.ndarray,
    times_s: np.ndarray,
    sens: np.ndarray,
    eddy: EddyCurrents | None = None,
) -> np.ndarray:
    """The noise-free signal (ky × kz, channels, samples); sample n is at `kx[n]` and `times_s[n]`."""
    nx, ny, nz = phantom.grid.shape
    steps, step_of = np.unique(kx, return_inverse=True)
    along_x, along_y, along_z = (
        np.exp(-2j * np.pi * np.outer(k, voxel_centres(n))).astype(np.complex64)
        for k, n in ((steps, nx), (ky, ny), (kz, nz))
    )
    species = [s for s in phantom.species if s.amplitude.any()]
    if eddy is None and phantom.broadening_hz is None:
        weights, waves = _field_terms(phantom, times_s)
    else:
        weights, waves = field_terms(phantom, times_s, eddy)
        weights, waves = np.ascontiguousarray(weights.transpose(0, 2, 1, 3)), waves.T
    basis = np.array([s.fid(times_s) * waves for s in species], np.complex64).reshape(-1, len(times_s))
    basis *= np.float32(np.prod(matrix) / phantom.grid.size)
    signal = np.empty((len(ky) * len(kz), sens.shape[3], len(times_s)), np.complex64)
    spectra = np.empty((len(basis), len(steps), len(signal)), np.complex64)
    for channel in range(sens.shape[3]):
        for number, one in enumerate(species):
            seen = np.ascontiguousarray((sens[..., channel] * one.amplitude).transpose(1, 0, 2), np.complex64)
            for term, weight in enumerate(weights, number * len(weights)):
                image = (along_y @ (seen * weight).reshape(ny, -1)).reshape(-1, nz) @ along_z.T
                image = image.reshape(len(ky), nx, -1).transpose(1, 0, 2).reshape(nx, -1)
                spectra[term] = along_x @ image
        for step in range(len(steps)):
            samples = np.flatnonzero(step_of == step)
            signal[:, channel, samples] = spectra[:, step].T @ basis[:, samples]
    return signal


def _field_terms(phantom: Phantom, times_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev interpolation in frequency, good to 1e-5: weights (terms, y, x, z), waves (terms, times)."""
    if phantom.b0_hz is None:
        return np.ones((1, 1, 1, 1), np.float32), np.ones((1, len(times_s)))
    filled = phantom.b0_hz[np.any([s.amplitude != 0 for s in phantom.species], axis=0)]
    middle, reach = float(filled.max() + filled.min()) / 2, max(float(np.ptp(filled)) / 2, 1e-6)
    b0_hz = np.ascontiguousarray(phantom.b0_hz.transpose(1, 0, 2), np.float32)
    centre_s = float(times_s.max() + times_s.min()) / 2
    radians = np.pi * reach * np.ptp(times_s)
    orders = np.arange(int(radians + 4.5 * radians ** (1 / 3) + 3))
    angles = np.pi * (orders + 0.5) / len(orders)
    at_nodes = np.exp(2j * np.pi * np.outer(middle + reach * np.cos(angles), times_s - centre_s))
    waves = (np.cos(np.outer(orders, angles)) * np.where(orders, 2, 1)[:, None] / len(orders)) @ at_nodes
    angle = np.arccos(np.clip((b0_hz - middle) / reach, -1, 1))
    turned = np.exp(2j * np.pi * centre_s * b0_hz).astype(np.complex64)
    return np.array([np.cos(order * angle) * turned for order in orders.tolist()]), waves
