"""The outlines of the head and the brain, on the coarse grid."""

from dataclasses import dataclass

import numpy as np

from recon_core.segmentation import flooding, shapes
from recon_core.segmentation.lesions import with_lesions
from recon_core.segmentation.shading import shading
from recon_core.segmentation.skin import head_outline

DEEP_MM = 20  # under the skin, most of a head is brain
SULCUS_MM, FISSURE_MM = 9, 20  # the radii that close them
VAULT_MM = 24  # deeper than this, a hollow in the brain's surface is the base of the skull
RIM_MM = 2.3  # of CSF around the cortex


@dataclass(frozen=True)
class Outlines:
    image: np.ndarray  # over `level`
    level: np.ndarray  # of white matter, as the coil sees it
    spacing: np.ndarray
    head: np.ndarray
    brain: np.ndarray


def outlines(image: np.ndarray, spacing: np.ndarray) -> Outlines:
    """The shading and the brain are found in turn, each from the other. The brain may come out empty."""
    head = head_outline(image, spacing)
    level, brain = np.ones_like(image), np.zeros_like(head)
    if head.any():
        box = shapes.bounds(head, np.ones(3))
        depth = shapes.distance(~head[box], 44, spacing)
        own, brain[box] = _level_and_brain(image[box], depth, spacing)
        margins = [(s.start, n - s.start - m) for s, n, m in zip(box, image.shape, own.shape, strict=True)]
        level = np.pad(own, margins, "edge")
    return Outlines(image / level, level, spacing, head, brain)


def _level_and_brain(
    image: np.ndarray, depth: np.ndarray, spacing: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    solid = depth >= min(DEEP_MM, depth.max() / 2)
    for turn, degree in enumerate((2, 2, 3)):
        level = shading(image, solid, degree, spacing, 0.08)
        flat = image / level
        grey = flooding.grey_level(flat, solid) if turn else 0.65
        matter = flooding.matter(flat, depth, grey, spacing)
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
    wide = shapes.wrapped(brain, FISSURE_MM, spacing)
    brain = shapes.filled(brain | (wide & (depth < VAULT_MM)) | shapes.eroded(wide, 10, spacing))
    brain = with_lesions(brain, flat, depth, spacing)
    brain |= shapes.dilated(brain, RIM_MM, spacing) & (flat < 0.75) & (depth > 4)
    return shapes.blurred(brain, 3, spacing) > 0.5
