"""Whether the encodes of a scan are a whole pattern, or only the start of one."""

from itertools import permutations

import numpy as np

from recon_core.model.geometry import Shape


def raster_order(points: np.ndarray) -> tuple[list[int], np.ndarray] | None:
    """The axes from slowest to fastest and the sense of each, if distinct `points` (n, 3) come row by row."""
    steps = np.diff(points, axis=0)
    for axes in permutations(range(3)):
        ordered = steps[:, axes]
        leading = np.argmax(ordered != 0, axis=1)
        signs = np.sign(ordered[np.arange(len(ordered)), leading])
        senses = [set(signs[leading == place].tolist()) or {1.0} for place in range(3)]
        if all(len(sense) == 1 for sense in senses):
            return list(axes), np.array([sense.pop() for sense in senses])
    return None


def stops_within_a_box(points: np.ndarray) -> bool:
    """Whether the points fill, row by row, the box of their values on each axis, but not to its end."""
    if (order := raster_order(points)) is None:
        return False
    ranked = [np.unique(column, return_inverse=True) for column in (points[:, order[0]] * order[1]).T]
    shape = [len(values) for values, _ in ranked]
    places = np.ravel_multi_index([ranks for _, ranks in ranked], shape)
    return bool(np.array_equal(places, np.arange(len(points))) and len(points) < np.prod(shape))


def stops_before_the_edge(k: np.ndarray, matrix: Shape) -> bool:
    """Whether whole rows began at one edge of the matrix, and leave room for another before the other."""
    if (order := raster_order(k)) is None:
        return False
    values = [np.unique(column) for column in k.T]
    strides = [np.diff(own).min() if len(own) > 1 else 1 for own in values]
    short = [np.ptp(own) + stride < size for own, stride, size in zip(values, strides, matrix, strict=True)]
    if sum(short) != 1 or len(k) != np.prod([len(own) for own in values]):
        return False
    axis = short.index(True)
    slowest = next((own for own in order[0] if len(values[own]) > 1), axis)
    at_edge = abs(k[0, axis]) >= (matrix[axis] - 1) // 2
    return bool(at_edge and (axis == slowest or len(values[axis]) == 1))


def lacks_opposites(k: np.ndarray, repeats: np.ndarray, latest: int) -> bool:
    """Whether some −k has fewer repeats than k, and was still to come after the encode in row `latest`.

    An even number of steps has one more on one side. In a raster, a gap that the scan has passed is meant.
    """
    low, high = k.min(axis=0), k.max(axis=0)
    spare = ((k == low) & (-low > high)) | ((k == high) & (high > -low))
    count = dict(zip(map(tuple, k.tolist()), repeats.tolist(), strict=True))
    paired = k[~spare.any(axis=1)].tolist()
    lacking = [own for own in paired if count.get(tuple(-value for value in own), 0) < count[tuple(own)]]
    if not lacking or (order := raster_order(k)) is None:
        return bool(lacking)
    axes, senses = order
    place = (k[latest, axes] * senses).tolist()
    return any(own >= place for own in (-np.array(lacking)[:, axes] * senses).tolist())


def is_cut_short(k: np.ndarray, repeats: np.ndarray, latest: int, matrix: Shape) -> bool:
    """`k` (encodes, 3) is in the order of first acquisition, and `latest` is the row acquired last.

    A scan that went from the centre outwards and stopped at the end of a shell passes for whole.
    """
    fewer_at_the_end = (np.diff(repeats) <= 0).all() and repeats[-1] < repeats[0]
    in_passes = fewer_at_the_end and latest in (len(k) - 1, np.count_nonzero(repeats == repeats[0]) - 1)
    even = len(np.unique(repeats)) == 2 and (repeats[0] - repeats[-1] == 1 or repeats[-2] == repeats[0])
    misses_centre = (k.min(axis=0) > 0.5).any() or (k.max(axis=0) < -0.5).any()
    if misses_centre or stops_within_a_box(k) or (in_passes and even and raster_order(k) is not None):
        return True
    if np.abs(k - np.round(k)).max() > 1e-3:
        return False
    return stops_before_the_edge(k, matrix) or lacks_opposites(k, repeats, latest)
