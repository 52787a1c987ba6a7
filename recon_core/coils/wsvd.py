"""Combination of whitened channels by SVD (Rodgers and Robson, Magn Reson Med 63:881, 2010)."""

import numpy as np

from recon_core.parallel import chunks, in_threads, serial_blas

ALIKE = 0.98  # the length of the mean coil vector, above which the coils look the same from every voxel
BLOCK = 32  # locations at a time, which bounds the copies
EXACT_VALUES = 50_000  # in a stack of Gram matrices, from which `_by_squaring` takes the place of `eigh`


# BLAS's threads would meet once for each location, and wait long whenever a core is busy.
@serial_blas()
def gram(signals: np.ndarray) -> np.ndarray:
    """Z Zᴴ for signals (locations, channels, time)."""
    result = np.empty((len(signals), signals.shape[1], signals.shape[1]), np.complex64)
    for part in chunks(len(signals), BLOCK):
        block = np.ascontiguousarray(signals[part])
        np.matmul(block, block.conj().transpose(0, 2, 1), out=result[part])
    return result


@serial_blas()
def principal_vectors(grams: np.ndarray) -> np.ndarray:
    """The unit coil vector of each location: the leading eigenvector of its Gram matrix.

    Its phase is arbitrary, so one rule fixes it everywhere: the vector has a real, positive projection on
    the whole object's coil vector, whose largest entry is real. One channel is thereby left as it is.
    """
    vectors = np.linalg.eigh(grams)[1][..., -1] if grams.size < EXACT_VALUES else _by_squaring(grams)
    whole = np.linalg.eigh(grams.sum(axis=0))[1][:, -1]
    whole = whole * np.exp(-1j * np.angle(whole[np.argmax(np.abs(whole))]))
    return (vectors * np.exp(-1j * np.angle(vectors @ whole.conj()))[:, None]).astype(np.complex64)


def _by_squaring(grams: np.ndarray) -> np.ndarray:
    """Leading eigenvectors from the 256th power, several times faster than `eigh` for many matrices.

    They differ from the exact ones only where the two largest eigenvalues are within a few per cent, as in
    pure noise, and any mix of the two serves as well.
    """
    vectors = np.empty(grams.shape[:2], np.complex64)

    def fill(part: slice) -> None:
        power = grams[part] + np.float32(1e-30) * np.eye(grams.shape[1], dtype=np.float32)
        for _ in range(4):
            power *= 1 / np.einsum("vcc->v", power).real[:, None, None]
            power = power @ power
            power = power @ power
        column = power[np.arange(len(power)), :, np.einsum("vcc->vc", power).real.argmax(axis=1)]
        vectors[part] = column / np.linalg.norm(column, axis=1, keepdims=True)

    in_threads(fill, chunks(len(grams), BLOCK))
    return vectors


@serial_blas()
def combine(vectors: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """uᴴZ for vectors (locations, channels) and signals (..., locations, channels, time)."""
    return (vectors.conj()[:, None, :] @ signals)[..., 0, :]


def starting_real(vectors: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The vectors, turned so that they combine `start` (locations, channels) to real, positive values."""
    return (vectors * np.exp(1j * np.angle(combine(vectors, start[..., None])))).astype(np.complex64)


def unit_scale(signals: np.ndarray) -> np.ndarray:
    """The signals scaled to a peak near one, so that their squares stay within single precision."""
    peak = float(np.abs(signals[..., :8]).max())
    return signals if peak == 0 or 1e-9 < peak < 1e9 else signals / np.float32(peak)


def coil_vectors(signals: np.ndarray, *, phased: bool = False) -> np.ndarray:
    """WSVD vectors for signals (locations, channels, time).

    `phased` is for a water reference: the combined signal then starts real and positive everywhere.
    One channel needs no combining and keeps its phase.
    """
    if signals.shape[1] == 1:
        return np.ones((len(signals), 1), np.complex64)
    vectors = principal_vectors(gram(unit_scale(signals)))
    return starting_real(vectors, signals[..., 0]) if phased else vectors


def in_phase(vectors: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The vectors (voxels, channels), turned so that the object's voxels add up and do not cancel.

    `start` (..., channels) is the first sample of the channel images on their grid. Its local mean is a
    smooth map of the coils, to which each vector is matched. Unlike a voxel's own phase, this keeps the sign
    of ringing. Where the mean is within the noise, a vector keeps its phase. So do all if the coils look
    alike everywhere, since differences in phase are then the object's.
    """
    smooth = start.astype(complex)
    for axis in np.flatnonzero(np.array(start.shape[:-1]) > 1):
        along = np.moveaxis(smooth, axis, 0)
        along[1:] += along[:-1].copy()
        along[:-1] += along[1:].copy()
    smooth = smooth.reshape(vectors.shape)
    match = np.sum(vectors.conj() * smooth, axis=1)
    power = np.abs(match) ** 2
    if np.linalg.norm(power @ vectors) >= ALIKE * power.sum():
        return vectors
    unexplained = np.sum(np.abs(smooth - vectors * match[:, None]) ** 2, axis=1)
    noise = np.sqrt(np.median(unexplained) / (vectors.shape[1] - 1))
    match *= np.exp(-1j * np.angle(match.sum()))
    weight = np.clip(np.abs(match) / (2 * noise + 1e-300) - 1, 0, 1)
    return (vectors * np.exp(1j * weight * np.angle(match))[:, None]).astype(np.complex64)
