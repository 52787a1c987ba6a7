"""From closed contours on parallel planes to voxels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from recon_core.compartments.regions import moved, require_size
from recon_core.errors import InputError
from recon_core.model.volume import Volume

SAME_PLANE_MM = 0.1
MISSING_PLANE = 1.9  # a gap this many times the usual one has room for a plane that was not drawn on
MAX_SLICE_MM = 15.0
MAX_CROSSINGS = 5_000_000  # of edges with the rows of one plane


def area_vector(points: np.ndarray) -> np.ndarray:
    """Along the polygon's normal, and as long as its area."""
    centred = points - points.mean(axis=0)
    return np.cross(centred, np.roll(centred, -1, axis=0)).sum(axis=0) / 2


def distinct(heights: Sequence[float] | np.ndarray, same_mm: float = SAME_PLANE_MM) -> np.ndarray:
    """Ascending, with the lowest of those that are the same."""
    ordered = np.sort(heights)
    return ordered[np.diff(ordered, prepend=-np.inf) > same_mm]


def plane_limits(planes: np.ndarray, usual_mm: float, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From where to where each of a structure's planes counts: halfway to its neighbours.

    A gap is a break in the structure if it is much wider than those beside it; or than its narrowest, and
    holds one of the `known` planes or is wider than any slice. At a break or an end, a plane reaches as far
    as on its other side.
    """
    gaps = np.diff(planes)
    padded = np.pad(gaps, 1)
    beside = np.maximum(padded[:-2], padded[2:]) if len(gaps) > 1 else np.full(len(gaps), usual_mm)
    skips = np.searchsorted(known, planes[1:] - SAME_PLANE_MM) > np.searchsorted(
        known, planes[:-1] + SAME_PLANE_MM
    )
    wide = gaps > MISSING_PLANE * gaps.min(initial=np.inf)
    breaks = (gaps > MISSING_PLANE * beside) | (wide & skips) | (gaps > max(MAX_SLICE_MM, 1.1 * usual_mm))
    joined = np.pad(np.where(breaks, 0, gaps), 1)
    below, above = joined[:-1], joined[1:]
    either = np.where(below + above > 0, below + above, usual_mm)
    return planes - np.where(below, below, either) / 2, planes + np.where(above, above, either) / 2


def filled(polygons: Sequence[np.ndarray], shape: tuple[int, int]) -> np.ndarray:
    """The pixels whose centres lie inside an odd number of the polygons, which are in pixel indices.

    That makes a hole of a contour within another, and of one joined to it by a keyhole.
    """
    start = np.concatenate(polygons)
    end = np.concatenate([np.roll(polygon, -1, axis=0) for polygon in polygons])
    first, stop = np.ceil(np.sort([start[:, 1], end[:, 1]], axis=0)).astype(int)
    counts = stop - first
    if counts.sum() > MAX_CROSSINGS:
        raise InputError("A contour is too intricate to fill. Smooth it, and export it again.")
    edge = np.repeat(np.arange(len(start)), counts)
    row = first[edge] + np.arange(len(edge)) - np.repeat(np.cumsum(counts) - counts, counts)
    (x, y), (dx, dy) = start[edge].T, (end - start)[edge].T
    column = np.ceil(x + (row - y) * dx / dy - 1e-9).astype(int)
    crossings = np.zeros((shape[0] + 1, shape[1]), bool)
    np.logical_xor.at(crossings, (column, row), True)
    return np.logical_xor.accumulate(crossings, axis=0)[:-1]


@dataclass(frozen=True, eq=False)
class Stack:
    """One structure's contours on parallel planes."""

    contours: list[np.ndarray]  # each (points, 3) in mm, along two axes in the plane and the normal
    planes: np.ndarray
    low: np.ndarray  # from `plane_limits`
    high: np.ndarray

    def voxels(self, axes: np.ndarray, step_mm: np.ndarray, origin_mm: np.ndarray) -> Volume:
        """On the part that it reaches of a lattice along `axes`, in whose terms the origin is."""
        points = np.concatenate(self.contours)
        least, most = [*points.min(axis=0)[:2], self.low[0]], [*points.max(axis=0)[:2], self.high[-1]]
        first = np.floor((least - origin_mm) / step_mm + [0, 0, 0.999])
        extent = np.maximum(np.ceil((most - origin_mm) / step_mm + [1, 1, 0]) - first, 1)
        require_size(extent)
        data = np.zeros(extent.astype(int), bool)
        on_plane: dict[int, dict[bytes, np.ndarray]] = {}
        for contour in self.contours:  # one that is stored twice must not cancel itself
            plane = int(np.abs(self.planes - contour[:, 2].mean()).argmin())
            indices = (contour - origin_mm) / step_mm - first
            on_plane.setdefault(plane, {})[contour.tobytes()] = indices[:, :2]
        heights = origin_mm[2] + step_mm[2] * (first[2] + np.arange(data.shape[2]))
        for plane, polygons in on_plane.items():
            start, stop = np.searchsorted(heights, [self.low[plane], self.high[plane]])
            inside = filled(list(polygons.values()), (data.shape[0], data.shape[1]))
            data[..., start:stop] |= inside[..., None]
        affine = np.eye(4)
        affine[:3] = np.column_stack([axes.T * step_mm, origin_mm @ axes])
        return Volume(data, moved(affine, first))
