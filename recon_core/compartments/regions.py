"""Regions that may overlap, each on a grid of its own, and the label volume that they make."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from recon_core.errors import InputError
from recon_core.limits import require_memory
from recon_core.model.geometry import transform
from recon_core.model.volume import Volume

MAX_VOXELS = 1 << 28  # 512 × 512 × 1024
BYTES_PER_VOXEL = 8  # labels, a region and their temporary copies
MAX_LISTED = 12  # names in one message
MAX_NAME = 64  # as in DICOM
QUOTED = re.compile("“([^”]*)”")  # how `--anonymize` finds a structure's name in a message
Box = tuple[slice, ...]


def listed(names: Iterable[str]) -> str:
    """Names of structures, for a message."""
    quoted = [f"“{name[:MAX_NAME].replace('”', '')}”" for name in names]
    return ", ".join(quoted[:MAX_LISTED]) + f" and {len(quoted) - MAX_LISTED} more" * (
        len(quoted) > MAX_LISTED
    )


def require_size(shape: Iterable[float], what: str = "The mask") -> None:
    if not (voxels := math.prod(map(float, shape))) <= MAX_VOXELS:
        raise InputError(f"{what} would have {voxels:.3g} voxels; the limit is {MAX_VOXELS:.3g}. Crop it.")
    require_memory(BYTES_PER_VOXEL * voxels, what, "Crop it")


def moved(affine: np.ndarray, first: Sequence[float] | np.ndarray) -> np.ndarray:
    """The affine of the same lattice, starting at the index `first`."""
    result = affine.astype(float)
    result[:3, 3] += result[:3, :3] @ np.asarray(first)
    return result


def cropped(volume: Volume) -> Volume:
    """Cut to the box of its non-zero voxels. One voxel, if there are none."""
    used = [np.flatnonzero(volume.data.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    box = tuple(slice(own[0], own[-1] + 1) if len(own) else slice(0, 1) for own in used)
    affine = moved(volume.affine, [side.start for side in box])
    return replace(volume, data=volume.data[box].copy(), affine=affine)


def bounds(volumes: Iterable[Volume], affine: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and last indices of a lattice whose centres the volumes' boxes may hold."""
    corners: list[np.ndarray] = []
    for volume in volumes:
        own = np.array(list(product(*((-0.5, n - 0.5) for n in volume.data.shape))))
        corners.extend(transform(np.linalg.solve(affine, volume.affine), own))
    return np.ceil(np.min(corners, axis=0) - 1e-3), np.floor(np.max(corners, axis=0) + 1e-3)


def resampled(volume: Volume, affine: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The values on another grid, by nearest neighbour."""
    if volume.data.shape == shape and np.allclose(volume.affine, affine, atol=1e-4, rtol=0):
        return volume.data
    from scipy.ndimage import affine_transform

    to_volume = np.linalg.solve(volume.affine, affine)
    to_volume[:3, 3] += 1e-4  # a sample on a face goes one way, whatever the rounding error
    return affine_transform(volume.data, to_volume, output_shape=shape, order=0, mode="grid-constant")


def placed(volume: Volume, affine: np.ndarray, shape: tuple[int, ...]) -> tuple[Box, np.ndarray]:
    """The part of a grid that a volume reaches, and its values there."""
    low, high = bounds([volume], affine)
    first = np.clip(low, 0, np.array(shape) - 1).astype(int)
    end = np.clip(high + 1, first + 1, shape).astype(int)
    box = tuple(map(slice, first, end))
    return box, resampled(volume, moved(affine, first), tuple((end - first).tolist()))


def label_type(largest: int) -> type:
    return np.uint8 if largest < 256 else np.int32


def flattened(regions: Mapping[int, Volume], affine: np.ndarray, shape: tuple[int, ...], name: str) -> Volume:
    """Binary regions, by their labels, as one volume. Where they overlap, the smaller one wins.

    So a lesion stays whole inside an organ, whatever their order. Of two of one size, the later wins.
    """
    require_size(shape)
    parts = {label: placed(region, affine, shape) for label, region in regions.items()}
    sizes = {label: np.count_nonzero(inside) for label, (_, inside) in parts.items()}
    labels: np.ndarray = np.zeros(shape, label_type(max(regions)))
    for label in sorted(sizes, key=lambda label: -sizes[label]):
        box, inside = parts[label]
        labels[box][inside] = label
    left = {label: np.count_nonzero(labels[box] == label) for label, (box, _) in parts.items()}
    notes = []
    if cut := [regions[label].name for label in regions if 0 < left[label] < sizes[label]]:
        notes.append(f"{name} has overlaps. The smaller region wins each, which took from {listed(cut)}.")
    if lost := [regions[label].name for label in regions if not left[label]]:
        notes.append(f"{name}: left out, as other regions overlap all of it or it is tiny: {listed(lost)}.")
    names = {label: regions[label].name for label in regions if left[label] and regions[label].name}
    return Volume(labels, affine, name, names, tuple(notes))
