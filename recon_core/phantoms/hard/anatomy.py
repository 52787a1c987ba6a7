"""A double-oblique slab of a head, with a lesion and the regions in which methods are judged."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from recon_core.compartments.masks import coverage
from recon_core.errors import InputError
from recon_core.model.geometry import Grid, Shape, transform
from recon_core.model.volume import Volume
from recon_core.phantoms.head import BRAIN, LESION, SCALP
from recon_core.phantoms.phantom import coordinates, oblique_axes, radius, smooth_field
from recon_core.tissues.labels import NUMBERS, tissue_labels

CONTRALATERAL, FRONTAL = 7, 8
REGIONS = {LESION: "lesion", CONTRALATERAL: "contralateral", FRONTAL: "frontal", BRAIN: "other brain"}
TILT_DEG = (-9.0, 5.0, 4.0)
DEPTH_MM = 52.0  # of the slab's middle, below the top of the brain
OFF_CENTRE_MM = (6.0, -4.0)  # of the FOV, from the middle of the head
LESION_AT_MM, LESION_RADII_MM = (31.0, 14.0, 0.0), np.array([17.0, 21, 19])
FRONTAL_MM = 35.0  # from the front of the brain
FAT_MM, BONE_MM = 8.0, 4.0  # fat lies within the first of the skin, and beyond the second from the brain


@dataclass(frozen=True, eq=False)
class Anatomy:
    """Maps (x, y, z) on `grid`."""

    grid: Grid
    shares: dict[str, np.ndarray]  # how much of each voxel is grey, white, CSF, lesion and scalp
    fat: np.ndarray  # the part of the scalp's share that holds lipid
    labels: np.ndarray  # `REGIONS` and the scalp
    places_mm: np.ndarray  # (x, y, z, 3) along read, phase and slice, from the middle of the slab's brain
    front_mm: float  # where the brain begins along phase

    @property
    def brain(self) -> np.ndarray:
        return np.isin(self.labels, list(REGIONS))


def cut(tissues: Volume, shape: Shape, fov_mm: np.ndarray, rng: np.random.Generator) -> Anatomy:
    """`tissues` is numbered as by `segment_head(..., tissues=True)`. Read runs to the left, phase back."""
    present = set(np.unique(tissues.data).tolist()) - {0}
    if present != {SCALP, *NUMBERS} or tissue_labels(tissues) != NUMBERS:
        raise InputError(
            f"{tissues.name} must label scalp 2, grey matter 3, white matter 4, CSF 5 and nothing else. "
            "Make it with `mrsinode segment --tissues`."
        )
    grid = _slab(tissues, shape, fov_mm, rng)
    fractions = coverage(tissues, grid, np.array([0, SCALP, *NUMBERS])).fractions.T.reshape(-1, *shape)
    air, scalp, matter = fractions[0], fractions[1], fractions[2:]
    brain = matter.sum(axis=0) >= 0.5
    places_mm = coordinates(shape) * fov_mm
    places_mm[..., :2] -= places_mm[brain].mean(axis=0)[:2]
    front_mm = float(places_mm[brain][:, 1].min())

    centre_mm = (LESION_AT_MM + rng.uniform(-4, 4, 3)) * (rng.choice([-1, 1]), 1, 1)
    turn_deg, rough = rng.uniform(-30, 30), 0.06 * smooth_field(places_mm / 100, rng, 2.0)
    edge, mirrored = (
        radius(places_mm * (side, 1, 1), centre_mm, LESION_RADII_MM, turn_deg) + rough for side in (1, -1)
    )
    ill = np.clip(0.5 + (1 - edge) / 0.2, 0, 1)  # it fades out over about 4 mm
    shares = {name: own * (1 - ill) for name, own in zip(NUMBERS.values(), matter, strict=True)}
    shares |= {"lesion": matter.sum(axis=0) * ill, "scalp": scalp}

    labels = np.where(brain, BRAIN, np.where(air < 0.5, SCALP, 0)).astype(np.uint8)
    labels[brain & (places_mm[..., 1] < front_mm + FRONTAL_MM)] = FRONTAL
    labels[brain & (mirrored < 1)] = CONTRALATERAL
    labels[brain & (edge < 1)] = LESION
    from_air_mm, from_brain_mm = (
        ndimage.distance_transform_edt(inside, grid.spacing_mm) for inside in (labels > 0, ~brain)
    )
    fat = scalp * ((from_air_mm <= FAT_MM) & (from_brain_mm > BONE_MM))
    return Anatomy(grid, shares, fat, labels, places_mm, front_mm)


def _slab(tissues: Volume, shape: Shape, fov_mm: np.ndarray, rng: np.random.Generator) -> Grid:
    axes = oblique_axes(*(TILT_DEG + rng.uniform(-2, 2, 3)))
    indices = np.argwhere(tissues.data)
    places_mm = transform(tissues.affine, indices) @ axes.T
    level_mm = np.percentile(places_mm[tissues.data[tuple(indices.T)] != SCALP, 2], 99.9) - DEPTH_MM
    reach_mm = max(fov_mm[2], np.linalg.norm(tissues.affine[:3, :3], axis=0).max()) / 2
    within = places_mm[np.abs(places_mm[:, 2] - level_mm) <= reach_mm, :2]
    if not len(within):
        raise InputError(f"{tissues.name} does not reach {DEPTH_MM:g} mm below the top of its brain.")
    low, high = within.min(axis=0), within.max(axis=0)
    needed_mm = high - low + 2 * np.abs(OFF_CENTRE_MM)
    if (needed_mm > fov_mm[:2]).any():
        raise InputError(f"{tissues.name} needs a field of view of {np.ceil(needed_mm.max()):.0f} mm.")
    return Grid(shape, fov_mm, np.array([*((low + high) / 2 + OFF_CENTRE_MM), level_mm]) @ axes, axes)
