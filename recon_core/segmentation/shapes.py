"""Morphology in millimetres. What lies beyond the image's edge is unknown, and neither erodes nor dilates."""

import numpy as np
from scipy import ndimage

FAR = 16_000  # the squared limit of `distance` in its own unit: twice this fits 16 bits


def distance(mask: np.ndarray, limit_mm: float, spacing: np.ndarray) -> np.ndarray:
    """The distance in mm from each voxel to the mask, up to the limit.

    The squared distance is separable. With a limit that takes a few shifts along each axis, which is
    many times faster than a whole distance transform.
    """
    squared = np.where(mask, np.int16(0), np.int16(FAR))
    for axis, mm in enumerate(spacing):
        nearest = np.ascontiguousarray(np.moveaxis(squared, axis, 0))
        given = nearest.copy()
        for shift in range(1, min(int(limit_mm / mm) + 1, len(given))):
            moved = given + np.int16(round(FAR * (shift * mm / limit_mm) ** 2))
            np.minimum(nearest[shift:], moved[:-shift], out=nearest[shift:])
            np.minimum(nearest[:-shift], moved[shift:], out=nearest[:-shift])
        squared = np.moveaxis(nearest, 0, axis)
    return np.sqrt(np.ascontiguousarray(squared) * np.float32(limit_mm**2 / FAR))


def dilated(mask: np.ndarray, radius_mm: float, spacing: np.ndarray) -> np.ndarray:
    result = np.zeros(mask.shape, bool)
    if mask.any():
        box = bounds(mask, np.ceil(radius_mm / spacing))
        result[box] = distance(mask[box], radius_mm + 0.5, spacing) <= radius_mm
    return result


def eroded(mask: np.ndarray, radius_mm: float, spacing: np.ndarray) -> np.ndarray:
    result = np.zeros(mask.shape, bool)
    if mask.any():
        box = bounds(mask, np.ones(3))
        result[box] = ~dilated(~mask[box], radius_mm, spacing)
    return result


def opened(mask: np.ndarray, radius_mm: float, spacing: np.ndarray) -> np.ndarray:
    return dilated(eroded(mask, radius_mm, spacing), radius_mm, spacing) & mask


def closed(mask: np.ndarray, radius_mm: float, spacing: np.ndarray) -> np.ndarray:
    """Closed and without holes. Beyond the image's edge, the mask is taken to go on as it is there."""
    return eroded(filled(dilated(mask, radius_mm, spacing)), radius_mm, spacing) | mask


def wrapped(mask: np.ndarray, radius_mm: float, spacing: np.ndarray) -> np.ndarray:
    """As `closed`, but the mask does not spread to an edge of the image that it merely comes near."""
    if not mask.any():
        return mask
    box = bounds(mask, np.zeros(3))
    part = mask[box]
    wide = radius_mm // spacing + 2
    margins = [
        (int(wide[axis]) * (not _cut(mask, axis, 0)), int(wide[axis]) * (not _cut(mask, axis, -1)))
        for axis in range(3)
    ]
    own = tuple(slice(low, low + n) for (low, _), n in zip(margins, part.shape, strict=True))
    result = np.zeros(mask.shape, bool)
    result[box] = closed(np.pad(part, margins), radius_mm, spacing)[own]
    return result


def _cut(mask: np.ndarray, axis: int, end: int) -> bool:
    """Whether this face of the image goes through the bulk of the mask."""
    areas = mask.sum(axis=tuple(other for other in range(3) if other != axis))
    return bool(areas[end] > 0.5 * areas.max())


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


def touching(mask: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """The connected parts that hold a seed."""
    parts, count = ndimage.label(mask)
    seeded = np.zeros(count + 1, bool)
    seeded[parts[seeds & mask]] = True
    return seeded[parts]


def stepped(mask: np.ndarray) -> np.ndarray:
    """With the six neighbours of each voxel."""
    result = mask.copy()
    result[1:] |= mask[:-1]
    result[:-1] |= mask[1:]
    result[:, 1:] |= mask[:, :-1]
    result[:, :-1] |= mask[:, 1:]
    # Rows are short, so they are shifted as one, and what crosses from a row to the next is dropped.
    for step, end in ((1, 0), (-1, -1)):
        moved = np.roll(mask, step)
        moved[..., end] = False
        result |= moved
    return result


def bounds(mask: np.ndarray, margin: np.ndarray) -> tuple[slice, ...]:
    """The box around a mask that is not empty, with a margin in voxels."""
    used = [np.flatnonzero(mask.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    return tuple(slice(max(u[0] - int(m), 0), u[-1] + 1 + int(m)) for u, m in zip(used, margin, strict=True))


def blurred(values: np.ndarray, sigma_mm: float, spacing: np.ndarray) -> np.ndarray:
    sigma = np.where(np.array(values.shape) > 1, sigma_mm / spacing, 0)
    return ndimage.gaussian_filter(values.astype(np.float32, copy=False), sigma, mode="nearest", truncate=3)
