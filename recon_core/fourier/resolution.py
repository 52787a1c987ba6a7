"""The true resolution of a k-space, which may have been zero-filled to a finer grid."""

import numpy as np

from recon_core.fourier.encoding import is_integer
from recon_core.model.geometry import lattice
from recon_core.model.kspace import KSpace

EARLY_SAMPLES = 16
# An object's k-space fades by degrees. Zero-filling shows as a cliff, with next to nothing beyond it.
CLIFF, EMPTY = 30.0, 3e-3
SAME_REACH = 0.85  # so that one step fewer in 16, as in elliptical sampling, is the same resolution
MAX_TERMS = 400  # of `smooth_reach`, which bounds its time
ROUNDING = 1e-4  # of an image's RMS: the misfit that it may have besides its noise


def reach(kspace: KSpace) -> np.ndarray:
    """The largest |k| along each axis at which there are data, in cycles per FOV."""
    k = np.abs(kspace.k.reshape(-1, 3))
    if kspace.moves or not is_integer(k):
        return k.max(axis=0)
    level = np.linalg.norm(kspace.data[..., :EARLY_SAMPLES].astype(complex), axis=(1, 2))
    return np.array([_edge(np.round(steps), level) for steps in k.T])


def _edge(steps: np.ndarray, level: np.ndarray) -> float:
    for step in np.unique(steps)[:-1]:
        beyond = level[steps > step].max()
        if beyond < min(level[steps == step].max() / CLIFF, EMPTY * level.max()):
            return float(step)
    return float(steps.max())


def is_coarser(own: np.ndarray, other: np.ndarray) -> bool:
    """Whether one reach falls short of another on some axis."""
    return bool(np.any(own < SAME_REACH * other))


def without_filling(kspace: KSpace, true_reach: np.ndarray) -> KSpace:
    """The encodes within the reach. A compartment solve would take the zeros beyond for measurements."""
    inside = np.all(np.abs(kspace.k) <= true_reach + 0.5, axis=(1, 2))
    return kspace if inside.all() else kspace.take(np.flatnonzero(inside))


def smooth_reach(image: np.ndarray, noise_sd: float) -> int | None:
    """The least |k| whose encodes explain an image (read, phase, slice) to its noise; None if it takes many.

    This finds interpolation that a later mask or phase correction has hidden from `reach`: only voxels
    with signal are fitted, and their magnitudes may stand for them.
    """
    inside, sizes = np.abs(image) > 0.2 * np.abs(image).max(), np.array(image.shape)
    values = np.column_stack([image[inside], np.abs(image[inside])])
    allowed = 1.3 * noise_sd + ROUNDING * np.sqrt(np.mean(np.abs(values) ** 2))
    for largest in range(1, int(sizes.max()) // 4 + 1):
        k = lattice([np.arange(-min(largest, n // 2), min(largest, n // 2) + 1) for n in sizes])
        if len(k) > min(MAX_TERMS, 0.7 * len(values)):
            break
        waves = np.exp(2j * np.pi * (np.argwhere(inside) / sizes) @ k.T)
        misfits = np.linalg.norm(values - waves @ np.linalg.lstsq(waves, values, rcond=None)[0], axis=0)
        if misfits.min() < allowed * np.sqrt(len(values) - len(k)):
            return largest
    return None
