"""Whether an image is a T1-weighted head. Each refusal says what was seen instead."""

import numpy as np
from scipy import ndimage

from recon_core.errors import InputError
from recon_core.segmentation import shapes
from recon_core.segmentation.brain import Outlines
from recon_core.segmentation.flooding import THIN_MM

REMEDY = "Give a T1-weighted image of a head, or a mask of your own."
FIELD_MM = (60, 600)
LENGTH_MM = (70, 235)  # of a brain, or of a slice through one
LARGEST_ML = 2600
AIR_HU = -500
FEWEST_VALUES = 12
RAY_MM = np.arange(-4, 33, 1.5)  # outwards from the brain's surface
SKULL_MM = 24  # how far out the scalp begins, at the most
# The least shares of the brain's surface. The heads tried had 0.55, 0.8 and 0.55 or more.
DARK_SKULL, ANY_SKULL, VAULT = 0.3, 0.6, 0.35
BRIGHT_FLUID = 1.05  # `fluid_contrast` was at most 0.95 on T1, and from 1.5 on T2
FAINT_CORTEX, BRIGHT_CORTEX = 0.965, 0.995  # `cortex_contrast` was 0.77 to 0.98 on T1 volumes


class Refusal(InputError):
    def __init__(self, cause: str) -> None:
        super().__init__(f"{cause} {REMEDY}")


class WrongContrast(Refusal):
    """A head, perhaps, but not T1-weighted."""


def require_field(extent_mm: np.ndarray) -> None:
    if not (np.sort(extent_mm)[1] >= FIELD_MM[0] and extent_mm.max() <= FIELD_MM[1]):
        size = " × ".join(f"{mm:.3g}" for mm in extent_mm)
        raise InputError(
            f"The image measures {size} mm, which is no field of view for a head. Check its voxel size."
        )


def require_mr_values(data: np.ndarray, spacing: np.ndarray) -> None:
    """Refuse what the values alone show to be something else."""
    if data.max() <= data.min():
        raise Refusal("The image is blank.")
    steps = np.where(np.array(data.shape) > 16, np.ceil(3 / spacing), 1).astype(int)
    sample = data[:: steps[0], :: steps[1], :: steps[2]]
    if np.percentile(sample, 10) < AIR_HU:
        raise WrongContrast("The air is far below zero, as in a CT or a phase image.")
    along = np.moveaxis(sample, int(np.argmax(sample.shape)), 0)
    same = (along[1:] == along[:-1])[along[1:] > sample.min()]
    is_labels = same.size and same.mean() > 0.6 and sample.max() < 2**16 and not (sample % 1).any()
    if is_labels or len(np.unique(sample)) < FEWEST_VALUES:
        raise Refusal("The image is made of even patches, as a mask is.")


def require_head(found: Outlines) -> None:
    """A brain has its size, dark fluid, and a dark skull with scalp and then air around most of it."""
    surface = np.argwhere(found.brain & shapes.stepped(~found.brain))
    surface = surface[:: len(surface) // 2000 + 1]
    no_brain = Refusal("No brain was found: this is no head, or it is not T1-weighted.")
    if len(surface) < 20 or found.brain.sum() < 0.1 * found.head.sum():
        raise no_brain
    centred = (surface - surface.mean(axis=0)) * found.spacing
    length = np.ptp(centred @ np.linalg.svd(centred, full_matrices=False)[2][0])
    ml = found.brain.sum() * found.spacing.prod() / 1000
    if not LENGTH_MM[0] < length < LENGTH_MM[1] or ml > LARGEST_ML:
        raise no_brain
    dark, any_skull, vault = _enclosure(found, surface)
    if dark < DARK_SKULL:
        raise Refusal("There is no dark skull under a scalp, as in a stripped brain, a phantom or a CT.")
    if fluid_contrast(found) > BRIGHT_FLUID:
        raise WrongContrast("The fluid is brighter than the tissue, as in a T2-weighted image.")
    if any_skull < ANY_SKULL or vault < VAULT:
        raise no_brain


def _enclosure(found: Outlines, surface: np.ndarray) -> tuple[float, float, float]:
    """The shares of rays from the surface that meet dark and then tissue; that or fat; and air after it."""
    shape, spacing = np.array(found.brain.shape), found.spacing
    smooth = shapes.blurred(found.brain, 5, spacing)
    normals = np.zeros((3, len(surface)))
    for axis in np.flatnonzero(shape * spacing >= THIN_MM):
        normals[axis] = -np.gradient(smooth, spacing[axis], axis=axis)[tuple(surface.T)]
    normals /= np.linalg.norm(normals, axis=0) + 1e-9
    rays = surface.T[..., None] + (normals / spacing[:, None])[..., None] * RAY_MM
    seen = ((rays > -0.5) & (rays < shape[:, None, None] - 0.5)).all(axis=0)
    usable = seen[:, RAY_MM < 14].all(axis=1)
    if not usable.any():
        return 0.0, 0.0, 0.0
    values = ndimage.map_coordinates(found.image, rays[:, usable], order=1, mode="nearest")
    in_head = ndimage.map_coordinates(found.head, rays[:, usable], order=0, mode="nearest")
    lowest = np.minimum.accumulate(values, axis=1)
    rises = (lowest < 0.7) & (values > lowest + 0.2) & (values > 1.5 * lowest) & in_head
    dark = rises[:, RAY_MM < SKULL_MM].any(axis=1)
    skull = dark | (values[:, (RAY_MM > 0) & (RAY_MM < SKULL_MM)] > 1.4).any(axis=1)
    air = ~(in_head & seen[usable]).all(axis=1)
    return float(dark.mean()), float(skull.mean()), float((skull & air).mean())


def fluid_contrast(found: Outlines) -> float:
    """How far fine detail in the brain rises above its surroundings, over how far it falls below.

    Sulci are such detail and a tumour is not, so a bright tumour does not pass for bright fluid.
    """
    inner = shapes.eroded(found.brain, 8, found.spacing)
    if not inner.any():
        return 0.0
    detail = (found.image - shapes.blurred(found.image, 4, found.spacing))[inner]
    low, middle, high = np.percentile(detail, [2, 50, 98])
    return float((high - middle) / (middle - low + 0.03))


def cortex_contrast(found: Outlines) -> float:
    """The brain's outer centimetre over the thick tissue under it: about 1 on FLAIR and PD images."""
    image, spacing = found.image, found.spacing
    depth = shapes.distance(~found.brain, 11, spacing)
    tissue = found.brain & (image > 0.6)
    deep = shapes.eroded(tissue, 5, spacing) & (depth > 10)
    weight, total = (shapes.blurred(own, 10, spacing) for own in (deep, image * deep))
    outer = tissue & (depth > 3) & (depth < 10) & (total > 0)
    return float(np.median(image[outer] * weight[outer] / total[outer])) if outer.any() else 1.0
