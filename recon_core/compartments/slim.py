"""SLIM's integrals over compartments (Tyler et al., NMR Biomed 36:e4950, Eq. 9) as sums over points.

Points travel as arrays (5, points): u along the three axes, the share of the FOV, and the compartment.
"""

from collections.abc import Iterator

import numpy as np

from recon_core.compartments.masks import coverage
from recon_core.compartments.slam import Sources
from recon_core.errors import InputError
from recon_core.model.geometry import Grid, lattice, transform, voxel_centres, voxel_positions
from recon_core.model.volume import Volume

FINE = 8  # points per scan voxel and axis, where the mask does not supply its own
SLIVER = 1e-3  # of a mask voxel: less than this inside the FOV is a rounding error
BLOCK = 1 << 17  # points handled at a time
MAX_VISITED = 1 << 30
MAX_UNREACHED = 40_000  # points for the part of the FOV outside the mask, which is all label 0
SECTION_STEPS = 512  # each way, at which the mask's cross-section is sampled
CORNERS = lattice([np.array([-0.5, 0.5])] * 3)


def slim_sources(mask: Volume, grid: Grid, labels: np.ndarray, max_points: int) -> Sources:
    """The mask's own voxel centres inside one slab, and label 0 where the mask does not reach.

    A voxel that a face of the FOV cuts counts in part, at the centre of that part. Along an axis without
    encoding a thinner mask stands for the whole slab, as in `coverage`. Past `max_points`, the points of
    one label in one cell merge to their centroid, which keeps each compartment's volume and first moment.
    """
    max_points = max(max_points, len(labels))
    outside = _unreached(mask, grid, min(max_points // 2, MAX_UNREACHED))
    budget = max(max_points - outside.shape[1], len(labels))
    cells = _cells(mask, grid, 0.7 * budget)
    blocks, total, done = [np.zeros((5, 0))], 0, 0
    for block in _mask_points(mask, grid, labels):
        blocks.append(block)
        total += block.shape[1]
        if total > budget:
            blocks[done:] = [_merged(part, cells) for part in blocks[done:]]
            done = len(blocks)
    points = np.concatenate(blocks, axis=1)
    if total > budget:
        while (merged := _merged(points, cells)).shape[1] > budget:
            cells = np.maximum(np.floor(0.85 * cells), 1)
        points = merged
    # The mask's own volume is known better than that of the sampled remainder.
    if 0.5 * outside[3].sum() < (rest := 1 - points[3].sum()) < 2 * outside[3].sum():
        outside[3] *= rest / outside[3].sum()
    points = np.concatenate([points, outside], axis=1)
    volume = points[3] * grid.size / points[3].sum()
    return Sources(np.ascontiguousarray(points[:3].T), volume, points[4].astype(int), len(labels))


def point_edges(mask: Volume, grid: Grid) -> np.ndarray:
    """The box for which each of the mask's points stands before any merging: its edges in u, as columns."""
    step = mask.to_fov(grid)[:3, :3]
    return step / _parts(step, np.array(grid.shape))


def _parts(step: np.ndarray, shape: np.ndarray) -> np.ndarray:
    length = np.linalg.norm(step * np.where(shape > 1, shape, 0)[:, None], axis=0)  # in scan voxels
    return np.where(length > 1 + SLIVER, np.ceil(FINE * length - 0.01), 1)


def _mask_points(mask: Volume, grid: Grid, labels: np.ndarray) -> Iterator[np.ndarray]:
    """Blocks of the mask's voxels in the FOV. Those coarser than a scan voxel are subdivided."""
    to_fov, shape = mask.to_fov(grid), np.array(grid.shape)
    to_mask, step = np.linalg.inv(to_fov), to_fov[:3, :3]
    parts = _parts(step, shape)
    reach = (transform(to_mask, CORNERS) + 0.5) * parts
    first = np.maximum(np.floor(reach.min(axis=0)), 0)
    last = np.minimum(np.ceil(reach.max(axis=0)), parts * mask.data.shape)
    if (last <= first).any():
        return
    if np.prod(last - first) > MAX_VISITED:
        raise InputError(f"{mask.name} would give SLIM over a billion points. Check its voxel size.")
    x, y, z = ((np.arange(a, b) + 0.5) / n - 0.5 for a, b, n in zip(first, last, parts, strict=True))
    width = np.linalg.norm(step / parts, axis=1)[:, None]  # of a point's box, along each axis of the FOV
    share = abs(np.linalg.det(step / parts))
    flat = np.flatnonzero(shape == 1)
    profile = _section_areas(mask, to_mask, flat) if len(flat) == 2 else None
    rows = lattice([x, y])
    for block in np.array_split(rows, -(-len(rows) // max(BLOCK // len(z), 1))):
        start = step[:, :2] @ block.T + to_fov[:3, 3:]
        u = (start[:, :, None] + step[:, 2, None, None] * z).reshape(3, -1)
        near = np.flatnonzero((np.abs(u) < 0.5 + width * (0.5 - SLIVER)).all(axis=0))
        if not len(near):
            continue
        points = np.empty((5, len(near)))
        points[:3] = u = u.take(near, axis=1)
        points[3] = share
        for axis in range(3):
            half = width[axis, 0] / 2
            cut = np.flatnonzero(np.abs(u[axis]) > 0.5 - half * (1 - 2 * SLIVER))
            low, high = np.maximum(u[axis, cut] - half, -0.5), np.minimum(u[axis, cut] + half, 0.5)
            points[axis, cut] = (low + high) / 2
            points[3, cut] *= (high - low) / (2 * half)
        if len(flat) == 1:
            own = 0.5 * points[3] / share * width[flat[0]]  # keeps a point at the mask's edge bounded
            points[3] /= np.maximum(_chords(mask, to_mask, points[:3], flat[0]), own)
        elif profile is not None and len(profile[0]):
            points[3] /= np.interp(points[np.argmax(shape)], *profile)
        i, j = np.rint(block.T).astype(int)
        points[4] = np.searchsorted(labels, mask.data[i, j][:, np.rint(z).astype(int)].ravel()[near])
        yield points


def _chords(mask: Volume, to_mask: np.ndarray, u: np.ndarray, axis: int) -> np.ndarray:
    """The share of the FOV along `axis` that lies inside the mask, on the lines through u (3, points)."""
    index = to_mask[:3, :3] @ u + to_mask[:3, 3:]
    low, high = -0.5 - u[axis], 0.5 - u[axis]
    for position, rate, size in zip(index, to_mask[:3, axis], mask.data.shape, strict=True):
        ends = (np.array([[-0.5], [size - 0.5]]) - position) / (rate if abs(rate) > 1e-12 else 1e-12)
        low, high = np.maximum(low, ends.min(axis=0)), np.minimum(high, ends.max(axis=0))
    return np.maximum(high - low, 0)


def _section_areas(mask: Volume, to_mask: np.ndarray, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For 1D encoding: u along the encoded axis, and the share of the FOV's section in the mask there."""
    thinness = (np.abs(to_mask[:3, :3]) / np.array(mask.data.shape)[:, None]).max(axis=0)
    across, along = flat[np.argsort(thinness[flat])]
    sizes = [SECTION_STEPS] * 3
    sizes[along] = 1
    chords = _chords(mask, to_mask, voxel_positions(sizes).T, along).reshape(sizes)
    areas = chords.mean(axis=(across, along))
    return voxel_centres(SECTION_STEPS)[areas > 0], areas[areas > 0]


def _unreached(mask: Volume, grid: Grid, most: int) -> np.ndarray:
    """At most `most` points of label 0 for the part of the FOV that lies outside the mask's box."""
    shape, size = np.array(grid.shape), np.array(mask.data.shape)
    if mask.contains(mask.indices(grid, CORNERS)).all():
        return np.zeros((5, 0))
    to_index = np.diag([*size, 1.0])
    to_index[:3, 3] = (size - 1) / 2
    box = Volume(np.zeros((1, 1, 1), np.uint8), mask.affine @ to_index, mask.name)
    parts = min((most / grid.size) ** (1 / max((shape > 1).sum(), 1)), 4 * FINE)
    fine = grid.with_shape(np.where(shape > 1, np.maximum(shape * (int(parts) or parts), 1), 1))
    u = voxel_positions(fine.shape)
    if shape.min() == 1:
        empty = 1 - coverage(box, fine, np.zeros(1, int)).covered
    else:
        index = box.indices(fine, u)
        half = np.linalg.norm(np.linalg.solve(box.affine, fine.affine)[:3, :3], axis=1) / 2
        overlap = (np.minimum(index + half, 0.5) - np.maximum(index - half, -0.5)) / (2 * half)
        empty = 1 - np.maximum(overlap, 0).prod(axis=1)
    return np.vstack([u.T, empty / fine.size, 0 * empty])[:, empty > 10 * SLIVER]


def _cells(mask: Volume, grid: Grid, count: float) -> np.ndarray:
    """About `count` cells. Axes without encoding get what the others cannot use."""
    shape = np.array(grid.shape)
    encoded = shape > 1
    finest = np.maximum(np.ceil(1.01 / np.linalg.norm(mask.to_fov(grid)[:3, :3], axis=1)), FINE * shape)
    per_voxel = (count / grid.size) ** (1 / max(encoded.sum(), 1))
    cells = np.where(encoded, np.clip(np.floor(shape * per_voxel), 1, finest), 1)
    spare = (count / cells.prod()) ** (1 / max((~encoded).sum(), 1))
    return np.where(encoded, cells, max(np.floor(spare), 1))


def _merged(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """One point, at the centroid, for each compartment in each cell."""
    if not points.shape[1]:
        return points
    key = points[4].astype(np.int64)
    for u, count in zip(points[:3], cells.astype(int), strict=True):
        # The offset keeps voxel centres off the cells' faces, where rounding would split them.
        key = key * count + np.minimum(((u + 0.5) * count + 1e-3).astype(np.int64), count - 1)
    runs = np.flatnonzero(np.diff(key, prepend=-1))  # neighbours mostly share a key, so few are sorted
    keys, group = np.unique(key[runs], return_inverse=True)
    volume = np.bincount(group, np.add.reduceat(points[3], runs))
    centroid = [np.bincount(group, np.add.reduceat(u * points[3], runs)) / volume for u in points[:3]]
    return np.vstack([*centroid, volume, keys // int(cells.prod())])
