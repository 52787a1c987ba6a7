"""From a label volume on any grid to the compartments of a scan."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from recon_core.errors import InputError
from recon_core.limits import require_memory
from recon_core.model.geometry import Grid, lattice, transform, voxel_centres
from recon_core.model.volume import Volume

MAX_LABELS = 256
MAX_SAMPLES = 4_000_000  # points at which a mask is sampled over one FOV
MAX_PARTS = 2048  # samples along one axis of one voxel
SAMPLE_BYTES = 150  # allowed for each sample of the plane in hand


@dataclass(frozen=True, eq=False)
class Coverage:
    """How a mask fills the voxels of a grid."""

    labels: np.ndarray  # every label in the mask, ascending, starting with 0
    fractions: np.ndarray  # (voxels, labels); each row sums to one
    covered: np.ndarray  # (voxels,) the share of each voxel that the mask has a value for

    def voxel_labels(self) -> np.ndarray:
        """The 50% rule: a voxel goes to the label that fills half of it, or else to the largest share."""
        scores = self.fractions.copy()
        scores[:, 0] -= 1e-6
        return self.labels[np.argmax(scores, axis=1)]


def labels_of(mask: Volume) -> np.ndarray:
    """The mask's labels in ascending order, with 0 whether or not it occurs."""
    values = mask.data.ravel("K")
    run_ends = np.append(values[:-1][values[:-1] != values[1:]], values[-1:])  # far fewer to sort
    labels = np.union1d([0], run_ends)
    if len(labels) == 1:
        raise InputError(
            f"{mask.name} holds no labels: every value is 0. Save the segmentation as whole numbers."
        )
    if len(labels) > MAX_LABELS:
        raise InputError(
            f"{mask.name} has {len(labels)} different values; the limit is {MAX_LABELS}. Is it a label image?"
        )
    return labels


def drawn_slice(mask: Volume, grid: Grid) -> Volume:
    """The mask, cut to one slice if it was drawn on just that slice and the slice axis has no encoding."""
    step = mask.affine[:3, :3]
    along = int(np.argmax(np.abs(grid.axes[2] @ step) / np.linalg.norm(step, axis=0)))
    drawn = np.flatnonzero(mask.data.any(axis=tuple(a for a in range(3) if a != along)))
    if grid.shape[2] > 1 or len(drawn) != 1 or mask.data.shape[along] == 1:
        return mask
    affine = mask.affine.astype(float)
    affine[:3, 3] += step[:, along] * drawn[0]
    return replace(mask, data=mask.data.take(drawn, axis=along), affine=affine)


def _subdivision(to_mask: np.ndarray, mask_shape: tuple[int, ...], shape: np.ndarray) -> np.ndarray:
    """Samples per voxel along each axis: two for each voxel of the mask, and 12 where that is cheap.

    Past MAX_SAMPLES there are fewer, but along an axis without encoding always enough to hit a thin mask
    everywhere, however it is tilted.
    """
    per_voxel = np.linalg.norm(to_mask, axis=0) / shape
    parts = np.clip(2 * np.ceil(per_voxel - 1e-3), 4, MAX_PARTS)
    thinness = (np.abs(to_mask) / np.array(mask_shape)[:, None]).max(axis=0)  # FOV over the mask's depth
    fewest = np.where(shape == 1, np.clip(np.ceil(2 * thinness), 2, parts), 2)
    finer = parts * np.ceil(12 / parts)
    if np.prod(finer * shape) <= MAX_SAMPLES / 8:
        return finer.astype(int)
    if np.prod(parts * shape) > MAX_SAMPLES:
        parts = np.maximum(parts / 2, fewest)  # still exact for a mask whose voxels tile the grid's
    while np.prod(parts * shape) > MAX_SAMPLES and (parts > fewest).any():
        parts = np.maximum(np.floor(parts * 0.9), fewest)
    return parts.astype(int)


def coverage(mask: Volume, grid: Grid, labels: np.ndarray) -> Coverage:
    """Sample the mask on a lattice that divides each voxel of `grid`.

    Along an axis without encoding only the samples inside the mask count, so a mask thinner than the
    slab stands for the whole slab. Whatever else the mask does not reach has label 0.
    """
    to_mask = np.linalg.inv(mask.to_fov(grid))
    shape = np.array(grid.shape)
    parts = _subdivision(to_mask[:3, :3], mask.data.shape, shape)
    plane = np.prod(parts * shape, dtype=float) / shape[0]
    require_memory(SAMPLE_BYTES * plane, f"Sampling {mask.name}", "Check its voxel size")
    x, y, z = (voxel_centres(n) for n in parts * shape)
    # The mask's index is linear in u, so all planes share what y and z add to it.
    across = transform(to_mask, lattice([np.zeros(1), y, z])).T.copy()
    flat = tuple(2 * a + 1 for a in range(3) if shape[a] == 1)
    blocks = (1, parts[0], shape[1], parts[1], shape[2], parts[2])
    voxels = np.arange(shape[1] * shape[2]).reshape(1, 1, shape[1], 1, shape[2], 1)
    first_cells = np.broadcast_to(voxels * len(labels), blocks).ravel()
    whole = _weights(np.ones(blocks, bool), flat)
    counts = np.zeros((*shape, len(labels)))
    for own, plane_x in zip(counts, x.reshape(shape[0], -1), strict=True):  # to bound the memory
        index = (np.outer(to_mask[:3, 0], plane_x)[..., None] + across[:, None]).reshape(3, -1)
        cells, weights = first_cells, whole
        if not (inside := mask.contains(index.T)).all():
            index, cells = index.compress(inside, axis=1), cells[inside]
            weights = _weights(inside.reshape(blocks), flat)[inside]
        cells = cells + np.searchsorted(labels, _nearest(mask.data, index))
        own[:] = np.bincount(cells, weights, own.size).reshape(own.shape)
    covered = counts.sum(axis=-1)
    counts[..., 0] += 1 - covered
    return Coverage(labels, counts.reshape(-1, len(labels)), covered.ravel())


def _weights(inside: np.ndarray, flat: tuple[int, ...]) -> np.ndarray:
    """Each sample's share of its voxel. `inside` has a voxel and a sample axis for each of x, y and z."""
    depth = inside.sum(axis=flat, keepdims=True)
    columns = depth.size / np.prod(inside.shape[::2])
    return np.broadcast_to(1 / np.maximum(depth, 1) / columns, inside.shape).ravel()


def _nearest(data: np.ndarray, index: np.ndarray) -> np.ndarray:
    """The values at fractional indices (3, samples) that lie within the data. It overwrites the indices."""
    index += 0.5001  # a sample on the face between two voxels goes one way, whatever the rounding error
    nearest = index.astype(np.intp)
    for along, size in zip(nearest, data.shape, strict=True):
        np.minimum(along, size - 1, out=along)
    if not data.flags.forc:
        return data[tuple(nearest)]
    x, y, z = (stride // data.itemsize for stride in data.strides)
    return data.ravel("K").take(nearest[0] * x + nearest[1] * y + nearest[2] * z)


def label_name(mask: Volume, label: int) -> str:
    return mask.label_names.get(label, "other" if label == 0 else f"label {label}")


def require_compartments(mask: Volume, labels: np.ndarray, touched: np.ndarray, kept: np.ndarray) -> None:
    """Refuse a mask that misses the FOV, or that loses a label on the way to the scan's grid.

    An automatic label may be lost, since nobody asked for it: see `lost_labels`.
    """
    if not touched[1:].any():
        raise InputError(
            f"{mask.name} has no label inside the field of view. Check that it was drawn on this examination."
        )
    for label, is_touched, is_kept in zip(labels[1:].tolist(), touched[1:], kept[1:], strict=True):
        if label in mask.automatic and kept[1:].any():
            continue
        name = f"label {label}" + (f" ({mask.label_names[label]})" if label in mask.label_names else "")
        if not is_touched:
            raise InputError(f"{mask.name}: {name} lies outside the field of view. Remove it from the mask.")
        if not is_kept:
            raise InputError(
                f"{mask.name}: {name} fills less than half of every voxel, so it vanishes on the scan's "
                "grid. Enlarge it, merge it with another, or use --method slim."
            )


def lost_labels(mask: Volume, kept: Sequence[int]) -> list[str]:
    """A warning for each automatic label that is no compartment of the scan."""
    return [
        f"The automatic label {label_name(mask, label)} is too thin for the scan's grid, or outside it, so "
        "it is no compartment. Any signal from it counts with its neighbours'; --method slim keeps thin ones."
        for label in mask.automatic
        if label not in kept and (mask.data == label).any()
    ]
