"""Whether the encodes of a scan are a whole pattern, or only the start of one."""

from itertools import permutations

import numpy as np

from recon_core.model.geometry import Shape

IRREGULAR_SLACK = 0.25  # of the matrix, by which a random pattern may end nearer the centre than it began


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
    short = [
        np.ptp(own) + np.diff(own).max(initial=1) < size and own[0] != -own[-1]
        for own, size in zip(values, matrix, strict=True)
    ]
    if sum(short) != 1 or len(k) != np.prod([len(own) for own in values]):
        return False
    axis = short.index(True)
    slowest = next((own for own in order[0] if len(values[own]) > 1), axis)
    at_edge = abs(k[0, axis]) >= (matrix[axis] - 1) // 2
    return bool(at_edge and (axis == slowest or len(values[axis]) == 1))


def leaves_room_for_a_path(low: np.ndarray, high: np.ndarray, matrix: Shape) -> bool:
    """Whether paths between `low` and `high` (paths, 3) tile an axis from one edge, but not to the other."""
    sizes, length = np.array(matrix), (high - low).max(axis=0)
    first, last = low.min(axis=0), high.max(axis=0)
    at_edge = np.maximum(-first, last) >= (sizes - 1) // 2
    return bool(np.any((length > 0.5) & at_edge & (last - first + length + 1.5 < sizes)))


def stops_within_repeats(repeats: np.ndarray, latest: int) -> bool:
    """Whether even repeats end early: those of the last shot, or in a pass over all shots."""
    if len(np.unique(repeats)) != 2 or (np.diff(repeats) > 0).any():
        return False
    done = np.count_nonzero(repeats == repeats[0])
    in_last_shot = latest == done == len(repeats) - 1
    return bool(in_last_shot or (latest == done - 1 and repeats[0] - repeats[-1] == 1))


def lacks_opposites(k: np.ndarray, repeats: np.ndarray, latest: int, matrix: Shape) -> bool:
    """Whether some −k has fewer repeats than k, and was still to come after the encode in row `latest`.

    An even number of steps has one more on one side, unless the pattern is centred between two steps.
    """
    low, high, sizes = k.min(axis=0), k.max(axis=0), np.array(matrix)
    at_edge = (sizes % 2 == 0) & (np.maximum(-low, high) >= sizes // 2)
    if at_edge.any() and not _unmatched(k, repeats, np.sign(low + high) * at_edge - k).any():
        return False
    is_box = len(k) == np.prod([len(np.unique(column)) for column in k.T])
    even = at_edge | is_box | np.all(((np.abs(low + high) == 1) & (low * high < 0)) | (sizes == 1))
    spare = even & (((k == low) & (-low > high)) | ((k == high) & (high > -low)))
    lacking = -k[_unmatched(k, repeats, -k) & ~spare.any(axis=1)]
    if not len(lacking) or (order := raster_order(k)) is None:
        return bool(len(lacking))
    axes, senses = order
    place = (k[latest, axes] * senses).tolist()
    ahead = [own >= place for own in (lacking[:, axes] * senses).tolist()]
    if all(ahead) or not any(ahead):
        return all(ahead)
    # Gaps that the raster has passed are meant. So the pattern is irregular, and only its extent can tell.
    slowest = next(axis for axis in axes if high[axis] > low[axis])
    overhang = -(low + high)[slowest] * senses[axes.index(slowest)]
    return bool(overhang > IRREGULAR_SLACK * sizes[slowest] or k.any(axis=1).all())


def _unmatched(k: np.ndarray, repeats: np.ndarray, partners: np.ndarray) -> np.ndarray:
    count = dict(zip(map(tuple, k.tolist()), repeats.tolist(), strict=True))
    return np.array([count.get(tuple(partner), 0) for partner in partners.tolist()]) < repeats


def is_cut_short(k: np.ndarray, repeats: np.ndarray, latest: int, matrix: Shape) -> bool:
    """`k` (encodes, 3) is in the order of first acquisition, and `latest` is the row acquired last.

    A scan that went from the centre outwards and stopped at the end of a shell passes for whole.
    """
    in_rows, radii = raster_order(k) is not None, np.linalg.norm(k, axis=1)
    misses_centre = (k.min(axis=0) > 0.5).any() or (k.max(axis=0) < -0.5).any()
    weighted = radii[repeats == repeats.max()].max() < radii[repeats < repeats.max()].min(initial=np.inf)
    if misses_centre or stops_within_a_box(k):
        return True
    if (in_rows or not weighted) and stops_within_repeats(repeats, latest):
        return True
    if np.abs(k - np.round(k)).max() > 1e-3:
        return False
    if not in_rows and radii[-1] > 1 and (np.diff(radii) < 1e-6).all():  # on its way to the centre
        return True
    return stops_before_the_edge(k, matrix) or lacks_opposites(k, repeats, latest, matrix)
