"""To a coarse, nearly isotropic grid along the image's own axes, and back."""

import numpy as np

STEP_MM = 2.0  # the dark skull between brain and scalp is still two voxels wide


def coarse_shape(shape: tuple[int, ...], spacing: np.ndarray) -> tuple[int, ...]:
    """The same extent in steps of about `STEP_MM`. A single slice stays one."""
    return tuple(
        max(round(n * mm / STEP_MM), 1) if n > 1 else 1 for n, mm in zip(shape, spacing, strict=True)
    )


def resampled(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """On another grid over the same extent: means where it is coarser, and linear where it is finer."""
    if values.flags.f_contiguous and not values.flags.c_contiguous:  # as NIfTI has it: spare a slow copy
        return np.ascontiguousarray(resampled(values.T, shape[::-1]).T)
    values = values.astype(np.float32, copy=False)
    for axis in np.argsort(np.divide(shape, values.shape)):
        if shape[axis] != values.shape[axis]:
            weights = _weights(values.shape[axis], shape[axis])
            values = _along(weights, values, axis)
    return np.ascontiguousarray(values)


def _along(weights: np.ndarray, values: np.ndarray, axis: int) -> np.ndarray:
    if axis == 0:
        return np.tensordot(weights, values, 1)
    return weights @ values if axis == 1 else values @ weights.T


def _weights(old: int, new: int) -> np.ndarray:
    """(new, old): how much of each old voxel lies in a window about each new one."""
    centres = (np.arange(new)[:, None] + 0.5) * old / new
    half = max(old / new, 1) / 2
    starts = np.arange(old)
    overlap = np.clip(np.minimum(centres + half, starts + 1) - np.maximum(centres - half, starts), 0, None)
    return (overlap / overlap.sum(axis=1, keepdims=True)).astype(np.float32)
