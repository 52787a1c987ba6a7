"""Combination of whitened channels by SVD (Rodgers and Robson, Magn Reson Med 63:881, 2010)."""

import numpy as np


def gram(signals: np.ndarray) -> np.ndarray:
    """Z Zᴴ for signals (locations, channels, time), a few locations at a time to bound the copies."""
    result = np.empty((len(signals), signals.shape[1], signals.shape[1]), np.complex64)
    for start in range(0, len(signals), 32):
        block = np.ascontiguousarray(signals[start : start + 32])
        np.matmul(block, block.conj().transpose(0, 2, 1), out=result[start : start + 32])
    return result


def principal_vectors(grams: np.ndarray) -> np.ndarray:
    """The unit coil vector of each location: the leading eigenvector of its Gram matrix.

    Its phase is arbitrary, so one rule fixes it everywhere: the vector has a real, positive projection on
    the whole object's coil vector, whose largest entry is real. One channel is thereby left as it is.
    """
    vectors = np.linalg.eigh(grams)[1][..., -1]
    whole = np.linalg.eigh(grams.sum(axis=0))[1][:, -1]
    whole = whole * np.exp(-1j * np.angle(whole[np.argmax(np.abs(whole))]))
    return (vectors * np.exp(-1j * np.angle(vectors @ whole.conj()))[:, None]).astype(np.complex64)


def combine(vectors: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """uᴴZ for vectors (locations, channels) and signals (..., locations, channels, time)."""
    return (vectors.conj()[:, None, :] @ signals)[..., 0, :]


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
    if phased:
        vectors *= np.exp(1j * np.angle(combine(vectors, signals[..., :1])))
    return vectors
