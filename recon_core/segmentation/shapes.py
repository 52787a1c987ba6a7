"""Morphology in millimetres. What lies beyond the image's edge is unknown, and neither erodes nor dilates."""

import numpy as np
from scipy import ndimage


def depth(mask: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """The distance in mm from each voxel to the nearest one outside the mask."""
    if mask.all():
        return np.full(mask.shape, np.inf, np.float32)
    return ndimage.distance_transform_edt(mask, spacing).astype(np.float32)


def dilated(mask: np.ndarray, radius_mm: float, spacing: np.ndarray) -> np.ndarray:
    result = np.zeros_like(mask)
    if mask.any():
        box = bounds(mask, np.ceil(radius_mm / spacing))
        result[box] = depth(~mask[box], spacing) <= radius_mm
    return result


def eroded(mask: np.ndarray, radius_mm: float, spacing: np.ndarray) -> np.ndarray:
    result = np.zeros_like(mask)
    if mask.any():
        box = bounds(mask, np.ones(3))
        result[box] = depth(mask[box], spacing) > radius_mm
    return result


def opened(mask: np.ndarray, radius_mm: float, spacing: np.ndarray) -> np.ndarray:
    return dilated(eroded(mask, radius_mm, spacing), radius_mm, spacing) & mask


def closed(mask: np.ndarray, radius_mm: float, spacing: np.ndarray) -> np.ndarray:
    """Closed and without holes. The image's edge does not attract the mask."""
    margins = [(n, n) for n in np.where(np.array(mask.shape) > 1, radius_mm // spacing + 2, 0).astype(int)]
    grown = filled(dilated(np.pad(mask, margins), radius_mm, spacing))
    own = tuple(slice(low, low + n) for (low, _), n in zip(margins, mask.shape, strict=True))
    return eroded(grown, radius_mm, spacing)[own] | mask


def filled(mask: np.ndarray) -> np.ndarray:
    """With every cavity that does not reach the image's edge."""
    gaps, count = ndimage.label(~mask)
    is_open = np.zeros(count + 1, bool)
    for axis in np.flatnonzero(np.array(mask.shape) > 1):
        is_open[gaps.take([0, -1], axis)] = True
    return mask | ~is_open[gaps]


def filled_in_planes(mask: np.ndarray) -> np.ndarray:
    """With every cavity that is enclosed in some plane of the grid, as one that the image's edge cuts is."""
    result = mask.copy()
    for axis in range(3):
        if min(np.delete(mask.shape, axis)) > 1:
            for plane, given in zip(np.moveaxis(result, axis, 0), np.moveaxis(mask, axis, 0), strict=True):
                plane |= filled(given)
    return result


def largest(mask: np.ndarray, share: float = 1.0) -> np.ndarray:
    """The connected parts that have at least this share of the largest one's size."""
    parts, _ = ndimage.label(mask)
    sizes = np.bincount(parts.ravel())
    sizes[0] = 0
    return (sizes >= max(share * sizes.max(), 1))[parts]


def bounds(mask: np.ndarray, margin: np.ndarray) -> tuple[slice, ...]:
    """The box around a mask that is not empty, with a margin in voxels."""
    box = ndimage.find_objects(mask.view(np.uint8))[0]
    return tuple(slice(max(s.start - int(m), 0), s.stop + int(m)) for s, m in zip(box, margin, strict=True))


def blurred(values: np.ndarray, sigma_mm: float, spacing: np.ndarray) -> np.ndarray:
    sigma = np.where(np.array(values.shape) > 1, sigma_mm / spacing, 0)
    return ndimage.gaussian_filter(values.astype(np.float32, copy=False), sigma, mode="nearest", truncate=3)
