"""The signal equation. It shares no code with the reconstruction's operators, so it can check them.

s(k, c, t) = N · mean over the phantom's voxels of sens(u, c) · ρ(u, t) · exp(i·eddy(u, t)) · exp(−2πi k·u),
where N counts the voxels of the scan's matrix: a uniform ρ then reconstructs to ρ.
"""

from collections.abc import Iterator

import numpy as np

from recon_core.model.geometry import Shape, voxel_centres
from recon_core.phantoms.hardware import EddyCurrents
from recon_core.phantoms.phantom import Phantom, coordinates

BLOCK_POINTS = 128
BLOCK_VALUES = 4_000_000  # in one intermediate array: 32 MB
TOLERANCE = 1e-6  # singular values below this share of a block's largest are dropped


def encode(
    phantom: Phantom,
    matrix: Shape,
    k: np.ndarray,
    times_s: np.ndarray,
    sens: np.ndarray | None = None,
    eddy: EddyCurrents | None = None,
) -> np.ndarray:
    """The noise-free signal (encodes, channels, times) at any `k` (encodes, 3).

    `sens` is (x, y, z, channels) on the phantom's grid.
    """
    grid = phantom.grid
    coils = np.ones((grid.size, 1), np.complex64) if sens is None else sens.reshape(grid.size, -1)
    distinct, index = np.unique(np.asarray(k, float), axis=0, return_inverse=True)
    signal = np.empty((len(distinct), coils.shape[1], len(times_s)), np.complex64)
    for block, maps, basis in _factors(phantom, times_s, eddy):
        step = max(1, BLOCK_VALUES // maps.size)
        for first in range(0, coils.shape[1], step):
            seen = coils[:, first : first + step, None].astype(np.complex64) * maps[:, None]
            weights = _transform(seen.reshape(*grid.shape, -1), distinct).reshape(-1, len(basis))
            fids = (weights @ basis).reshape(len(distinct), seen.shape[1], -1)
            signal[:, first : first + step, block] = fids
    signal *= np.float32(np.prod(matrix) / grid.size)
    return signal[index.ravel()]


def _factors(
    phantom: Phantom, times_s: np.ndarray, eddy: EddyCurrents | None
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Blocks of time in which ρ is maps (voxels, rank) times a basis (rank, times)."""
    amplitudes = np.stack([s.amplitude.ravel() for s in phantom.species], axis=1).astype(np.complex64)
    fids = np.array([s.fid(times_s) for s in phantom.species], np.complex64)
    filled = np.flatnonzero(amplitudes.any(axis=1))
    if (phantom.b0_hz is None and phantom.broadening_hz is None and eddy is None) or not len(filled):
        yield slice(None), amplitudes, fids
        return
    u = coordinates(phantom.grid.shape).reshape(-1, 3)[filled]
    b0_hz = np.zeros(len(u)) if phantom.b0_hz is None else phantom.b0_hz.ravel()[filled].astype(float)
    for first in range(0, len(times_s), BLOCK_POINTS):
        block = slice(first, first + BLOCK_POINTS)
        phase = np.outer(2 * np.pi * b0_hz, times_s[block])
        if eddy is not None:
            phase += eddy.phase(u, times_s[block])
        phase = phase.astype(np.float32)
        density = (amplitudes[filled] @ fids[:, block]) * (np.cos(phase) + 1j * np.sin(phase))
        if phantom.broadening_hz is not None:
            density *= np.exp(-np.pi * np.outer(phantom.broadening_hz.ravel()[filled], times_s[block]))
        precise = density.astype(complex)
        energy, vectors = np.linalg.eigh(precise.conj().T @ precise)
        kept = vectors[:, energy >= TOLERANCE**2 * energy[-1]].astype(np.complex64)
        maps = np.zeros((len(amplitudes), kept.shape[1]), np.complex64)
        maps[filled] = density @ kept
        yield block, maps, kept.conj().T


def _transform(images: np.ndarray, k: np.ndarray) -> np.ndarray:
    """Σ images(u) exp(−2πi k·u) for images (x, y, z, columns): (encodes, columns)."""

    def waves(steps: np.ndarray, axis: int) -> np.ndarray:
        return np.exp(-2j * np.pi * np.outer(steps, voxel_centres(images.shape[axis]))).astype(np.complex64)

    result = np.empty((len(k), images.shape[3]), np.complex64)
    steps, plane_of = np.unique(k[:, 0], return_inverse=True)
    chunk = max(1, BLOCK_VALUES // images[0].size)
    for first in range(0, len(steps), chunk):  # encodes that share kx share the sum over x
        planes = waves(steps[first : first + chunk], 0) @ images.reshape(len(images), -1)
        for number, plane in enumerate(planes, first):
            rows = np.flatnonzero(plane_of == number)
            across = waves(k[rows, 1], 1)[:, :, None] * waves(k[rows, 2], 2)[:, None, :]
            result[rows] = across.reshape(len(rows), -1) @ plane.reshape(-1, images.shape[3])
    return result
