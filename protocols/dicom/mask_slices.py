"""A label volume as slices that DICOM can state, without moving a voxel wherever that is possible."""

from dataclasses import dataclass, replace

import numpy as np

from recon_core.compartments.regions import bounds, moved, require_size, resampled
from recon_core.model.volume import SourceImage, Volume

SKEW = 2e-4  # the cosine between axes that is only rounding
OFF_LATTICE = 0.02  # of a voxel, anywhere in the mask


@dataclass(frozen=True, eq=False)
class MaskSlices:
    """`labels` is (column, row, slice), on perpendicular axes. `sources` has the image under each slice."""

    labels: np.ndarray
    affine: np.ndarray
    sources: tuple[SourceImage, ...] = ()
    resampled: bool = False

    @property
    def spacing_mm(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def axes(self) -> np.ndarray:
        return _perpendicular(self.affine)


def mask_slices(mask: Volume, anatomy: Volume | None = None) -> MaskSlices:
    """On the anatomy's images if the mask's voxels are theirs, as many viewers need. Else on its own grid.

    The slices ascend along the cross product of the row and column directions.
    """
    slices = (anatomy and _on_images(mask, anatomy)) or _on_own_grid(mask)
    if np.linalg.det(slices.affine[:3, :3]) > 0:
        return slices
    affine = moved(slices.affine, (0, 0, slices.labels.shape[2] - 1)) * [1, 1, -1, 1]
    return replace(slices, labels=slices.labels[:, :, ::-1], affine=affine, sources=slices.sources[::-1])


def _perpendicular(affine: np.ndarray) -> np.ndarray:
    """The nearest orthonormal axes, as rows."""
    left, _, right = np.linalg.svd((affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)).T)
    return left @ right


def _on_own_grid(mask: Volume) -> MaskSlices:
    spacing_mm = np.linalg.norm(mask.affine[:3, :3], axis=0)
    axes = mask.affine[:3, :3] / spacing_mm
    if np.abs(axes.T @ axes - np.eye(3)).max() <= SKEW:
        across = 2 - int(np.argmax(np.array(mask.data.shape[::-1]) == 1))  # a lone slice stays one frame
        order = [axis for axis in range(3) if axis != across] + [across]
        return MaskSlices(mask.data.transpose(order), mask.affine[:, [*order, 3]])
    affine = mask.affine.astype(float)
    affine[:3, :3] = _perpendicular(mask.affine).T * spacing_mm
    first, last = bounds([mask], affine)
    shape, affine = tuple((last - first + 1).astype(int).tolist()), moved(affine, first)
    require_size(shape)
    return MaskSlices(resampled(mask, affine, shape), affine, resampled=True)


def _on_images(mask: Volume, anatomy: Volume) -> MaskSlices | None:
    """The mask may be turned, mirrored, cropped or padded. It keeps to the images that it covers."""
    to_images = np.linalg.solve(anatomy.affine, mask.affine)[:3]
    whole = np.round(to_images).astype(int)
    turn, shape = whole[:, :3], np.array(anatomy.data.shape[:3])
    drift = np.abs(to_images - whole) @ [*mask.data.shape, 1]
    if len(anatomy.sources) != shape[2] or drift.max() > OFF_LATTICE or (turn @ turn.T != np.eye(3)).any():
        return None
    data = mask.data.transpose(np.abs(turn).argmax(axis=1))
    mirrored = turn.sum(axis=1) < 0
    data = np.flip(data, tuple(np.flatnonzero(mirrored)))
    first = whole[:, 3] - mirrored * (np.array(data.shape) - 1)
    low, high = np.clip(first, 0, shape), np.clip(first + data.shape, 0, shape)
    inside = data[tuple(map(slice, low - first, high - first))]
    if (high <= low).any() or (inside.size < data.size and np.count_nonzero(inside) < np.count_nonzero(data)):
        return None
    if inside.shape[:2] != anatomy.data.shape[:2]:
        inside = np.pad(inside, [(low[0], shape[0] - high[0]), (low[1], shape[1] - high[1]), (0, 0)])
    return MaskSlices(inside, moved(anatomy.affine, (0, 0, low[2])), anatomy.sources[low[2] : high[2]])
