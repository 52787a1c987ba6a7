"""Binary images, one for each label."""

import math
from collections.abc import Sequence

import numpy as np

from recon_core.compartments.regions import bounds, moved, resampled
from recon_core.errors import InputError
from recon_core.limits import require_memory
from recon_core.model.volume import Volume


def _common_grid(volumes: Sequence[Volume]) -> tuple[np.ndarray, tuple[int, ...]]:
    """The affine and shape of the finest volume's grid, extended to hold them all."""
    finest = min(volumes, key=lambda volume: round(abs(np.linalg.det(volume.affine)), 4))
    low, high = bounds(volumes, finest.affine)
    shape = tuple(int(n) for n in high - low + 1)
    # A single slice stands for a whole slab, which it no longer would as one layer of a thicker volume.
    if min(shape) > 1 and (thin := [volume for volume in volumes if 1 in volume.data.shape]):
        raise InputError(
            f"{thin[0].name} is a single slice, and not on the grid of the other masks. "
            "Resample the masks onto one grid."
        )
    require_memory(8 * math.prod(shape), "A grid that holds all the masks", "Resample them onto one grid")
    return moved(finest.affine, low), shape


def merged(binary: Sequence[Volume]) -> Volume:
    """Labels 1, 2, … on one grid. Where regions overlap, the later one wins."""
    affine, shape = _common_grid(binary)
    labels = np.zeros(shape, np.uint16)
    for label, volume in enumerate(binary, start=1):
        labels[resampled(volume, affine, shape)] = label
    for label, volume in enumerate(binary, start=1):
        if not (labels == label).any():
            raise InputError(
                f"{volume.name} is wholly covered by later masks. Give the larger regions first."
            )
    names = {label: volume.name for label, volume in enumerate(binary, start=1)}
    automatic = tuple(label for label, volume in enumerate(binary, start=1) if volume.automatic)
    return Volume(labels, affine, " + ".join(names.values()), names, automatic=automatic)
