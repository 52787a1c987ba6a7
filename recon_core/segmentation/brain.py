"""The outlines of the head and the brain, on the coarse grid."""

from dataclasses import dataclass

import numpy as np

from recon_core.segmentation import flooding, shapes
from recon_core.segmentation.lesions import with_lesions
from recon_core.segmentation.shading import shading
from recon_core.segmentation.skin import head_outline

HALO_MM = 3  # the blur of bright fat widens the head by this much
DEEP_MM = 20  # under the skin, most of a head is brain
CEREBRUM_MM, NECK_MM = 135, 180  # below the top of the head, where the one still is and the other begins
SULCUS_MM, FISSURE_MM = 9, 20  # the radii that close them
VAULT_MM = 24  # deeper than this, a hollow in the brain's surface is the base of the skull
RIM_MM, ATROPHIC_RIM_MM = 2.3, 3.2  # of CSF around the cortex
ATROPHIC = 0.1  # the share of open sulci in the outer centimetre


@dataclass(frozen=True)
class Outlines:
    image: np.ndarray  # over `level`
    level: np.ndarray  # of white matter, as the coil sees it
    spacing: np.ndarray
    head: np.ndarray
    brain: np.ndarray


def outlines(image: np.ndarray, spacing: np.ndarray, up: np.ndarray) -> Outlines:
    """The shading and the brain are found in turn, each from the other. The brain may come out empty.

    `up` is the patient's superior direction, along the image's axes.
    """
    head = head_outline(image, spacing)
    level, brain = np.ones_like(image), np.zeros_like(head)
    if head.any():
        box = shapes.bounds(head, np.ones(3))
        depth = shapes.distance(~head[box], 44, spacing)
        own, brain[box] = _level_and_brain(image[box], depth, _drop(head[box], spacing, up), spacing)
        margins = [(s.start, n - s.start - m) for s, n, m in zip(box, image.shape, own.shape, strict=True)]
        level = np.pad(own, margins, "edge")
        head[box] &= brain[box] | (depth > HALO_MM) | (image[box] > 0.2 * own)
    return Outlines(image / level, level, spacing, head, brain)


def _drop(head: np.ndarray, spacing: np.ndarray, up: np.ndarray) -> np.ndarray:
    """In an upright slice, how far each voxel is below the top of the head. Otherwise zero.

    In a slice the tongue or the neck can be as thick and even as the brain, and only their place tells.
    """
    up = np.where(spacing * head.shape < flooding.THIN_MM, 0, up)
    if not flooding.is_thin(head, spacing) or np.linalg.norm(up) < 0.75:
        return np.zeros(head.shape, np.float32)
    height = np.tensordot(up * spacing / np.linalg.norm(up), np.indices(head.shape), 1)
    return height[head].max() - height


def _level_and_brain(
    image: np.ndarray, depth: np.ndarray, drop: np.ndarray, spacing: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    depth, cerebrum = np.where(drop > NECK_MM, 0, depth), drop < CEREBRUM_MM
    solid = cerebrum & (depth >= min(DEEP_MM, depth.max() / 2))
    for turn, degree in enumerate((2, 2, 3)):
        level = shading(image, solid, degree, spacing, 0.08)
        flat = image / level
        grey = flooding.grey_level(flat, solid) if turn else 0.65
        matter = flooding.matter(flat, depth, cerebrum, grey, spacing)
        solid = flooding.bulk(matter, spacing)
        if not solid.any():
            return level, solid
    return level, _envelope(matter & solid, flat, depth, grey, spacing)


def _envelope(
    matter: np.ndarray, flat: np.ndarray, depth: np.ndarray, grey: float, spacing: np.ndarray
) -> np.ndarray:
    """With the edge of the cortex, the CSF in and around it, and lesions."""
    cortex = (flat > 0.9 * grey) & (flat < 1)
    for _ in range(2):
        matter = matter | (shapes.stepped(matter) & cortex)
    brain = shapes.wrapped(matter, SULCUS_MM, spacing)
    outer = flat[brain & ~shapes.eroded(brain, 10, spacing)]
    rim_mm = ATROPHIC_RIM_MM if np.count_nonzero(outer < 0.45) > ATROPHIC * outer.size else RIM_MM
    wide = shapes.wrapped(brain, FISSURE_MM, spacing)
    brain = shapes.filled(brain | (wide & (depth < VAULT_MM)) | shapes.eroded(wide, 10, spacing))
    brain = with_lesions(brain, flat, depth, spacing)
    brain |= shapes.dilated(brain, rim_mm, spacing) & (flat < 0.75) & (depth > 4)
    return shapes.blurred(brain, 3, spacing) > 0.5
