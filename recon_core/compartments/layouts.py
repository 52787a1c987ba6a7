"""A mask laid out over the slabs of a scan, as the sources of SLAM or of SLIM."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from recon_core.compartments.masks import (
    coverage,
    drawn_slice,
    label_name,
    labels_of,
    lost_labels,
    require_compartments,
)
from recon_core.compartments.slam import Sources
from recon_core.compartments.slim import slim_sources
from recon_core.model.geometry import Grid, as_shape, stack_slices
from recon_core.model.spectra import Compartments
from recon_core.model.volume import Volume

SHOWN_VOXELS = 70_000  # at most, in the label image of a SLIM result


@dataclass(frozen=True, eq=False)
class MaskLayout:
    compartments: Compartments
    sources: list[Sources]  # for each slab
    membership: list[np.ndarray]  # for each slab, (compartments, voxels)
    warnings: list[str]


def _named(
    mask: Volume, labels: np.ndarray, images: Sequence[np.ndarray], grids: Sequence[Grid]
) -> Compartments:
    image = np.concatenate([part.reshape(grids[0].shape) for part in images], axis=2)
    names = tuple(label_name(mask, n) for n in labels.tolist())
    return Compartments(tuple(labels.tolist()), names, image, stack_slices(grids))


def voxel_layout(mask: Volume, grids: Sequence[Grid]) -> MaskLayout:
    """Each voxel goes whole to one label, by the 50% rule."""
    labels, drawn = labels_of(mask), drawn_slice(mask, stack_slices(grids))
    filled = [coverage(drawn, grid, labels) for grid in grids]
    images = [part.voxel_labels() for part in filled]
    kept = np.isin(labels, images)
    require_compartments(mask, labels, np.any([part.fractions.any(axis=0) for part in filled], axis=0), kept)
    labels = labels[kept]
    sources = [Sources.on_grid(labels.searchsorted(image), grids[0].shape, len(labels)) for image in images]
    membership = [(image == labels[:, None]) * 1.0 for image in images]
    warnings = lost_labels(mask, labels.tolist())
    if len(grids) == 1 and grids[0].size == 1 and (share := filled[0].fractions[0, kept][0]) < 0.95:
        warnings.append(
            f"This is a single voxel, of which {label_name(mask, int(labels[0]))} fills {share:.0%}. "
            "A mask cannot divide it: the spectrum is that of the whole voxel."
        )
    return MaskLayout(_named(mask, labels, images, grids), sources, membership, warnings)


def fine_layout(mask: Volume, grids: Sequence[Grid], max_points: int) -> MaskLayout:
    """The mask's own points."""
    labels, drawn = labels_of(mask), drawn_slice(mask, stack_slices(grids))
    sources = [slim_sources(drawn, grid, labels, max_points) for grid in grids]
    kept = np.sum([own.sizes for own in sources], axis=0) > 0
    require_compartments(mask, labels, kept, kept)
    renumbered = np.cumsum(kept) - 1
    sources = [replace(own, member=renumbered[own.member], count=int(kept.sum())) for own in sources]
    shape = np.array(grids[0].shape)
    room = SHOWN_VOXELS / len(grids) / shape.prod()
    factor = int(np.clip(room ** (1 / max(int(np.sum(shape > 1)), 1)), 1, 6))
    shown = [grid.with_shape(as_shape(np.where(shape > 1, shape * factor, 1))) for grid in grids]
    images = [coverage(drawn, grid, labels).voxel_labels() for grid in shown]
    membership = [coverage(drawn, grid, labels).fractions.T[kept] for grid in grids]
    warnings = lost_labels(mask, labels[kept].tolist())
    return MaskLayout(_named(mask, labels[kept], images, shown), sources, membership, warnings)
