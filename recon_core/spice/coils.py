"""Virtual channels, coil vectors from low-resolution data, and the conjugate-phase image."""

import numpy as np

from recon_core.coils.wsvd import in_phase, principal_vectors, starting_real
from recon_core.fourier.csi import Fourier
from recon_core.fourier.voxels import within
from recon_core.model.geometry import Shape
from recon_core.model.kspace import KSpace
from recon_core.parallel import chunks
from recon_core.spectral.eddy import phasor
from recon_core.subspace.time import VaryingPhase, phase_factors

WEIGHT_POINTS, START_POINTS = 96, 16
FAINT = 0.15  # of the bright voxels' signal


def leading_channels(values: np.ndarray, share: float, most: int) -> np.ndarray:
    """Orthonormal rows (virtual, channels) that keep `share` of the energy of `values` (..., channels)."""
    parts = chunks(len(values), 2**16 // values[0].size)
    flats = (values[part].reshape(-1, values.shape[-1]).astype(complex) for part in parts)
    energies, vectors = np.linalg.eigh(np.asarray(sum(flat.T @ flat.conj() for flat in flats)))
    count = 1 + int(np.sum(np.cumsum(energies[::-1]) < share * energies.sum()))
    return vectors[:, ::-1][:, : min(count, most)].conj().T.astype(np.complex64)


def coil_maps(fids: KSpace, shape: Shape, *, water: bool) -> np.ndarray:
    """Smooth unit SVD vectors (voxels, channels), with the rule of phase that CSI uses."""
    if fids.channels == 1:
        return np.ones((int(np.prod(shape)), 1), np.complex64)
    head = within(fids.head(WEIGHT_POINTS), shape)
    scale = float(np.abs(head.data).max()) or 1
    grams, start = Fourier(shape, shape, "hamming").coil_statistics([head], scale)
    vectors = principal_vectors(grams)
    return starting_real(vectors, start) if water else in_phase(vectors, start.reshape(1, *shape, -1))


def with_signal(fids: KSpace, shape: Shape, maps: np.ndarray) -> np.ndarray:
    """The voxels that hold signal. Elsewhere `coil_maps` are noise, which would take up virtual channels."""
    head = within(fids.head(START_POINTS), shape)
    image = Fourier(shape, shape, "hamming").combined(head, maps)
    level = np.abs(image).mean(axis=1)
    return level >= FAINT * np.percentile(level, 99)


def conjugate_phase(
    fids: KSpace, shape: Shape, maps: np.ndarray, b0_hz: np.ndarray, varying: VaryingPhase | None = None
) -> np.ndarray:
    """The zero-filled, combined image (voxels, time) with each voxel's field rewound."""
    power = np.sum(np.abs(maps) ** 2, axis=1, keepdims=True)
    weights = np.divide(maps, power, out=np.zeros_like(maps), where=power > 1e-4 * power.max())
    image = Fourier(shape, shape).combined(within(fids, shape), weights)
    places, courses = phase_factors(b0_hz, varying, fids.times)
    image *= phasor(-places.astype(np.float32) @ courses.astype(np.float32))
    return image
