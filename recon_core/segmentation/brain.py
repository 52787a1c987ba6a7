"""The outlines of the head and the brain, on the coarse grid."""

from dataclasses import dataclass

import numpy as np

from recon_core.segmentation import shapes
from recon_core.segmentation.shading import shading


@dataclass(frozen=True)
class Outlines:
    image: np.ndarray
    spacing: np.ndarray
    head: np.ndarray
    brain: np.ndarray


def outlines(image: np.ndarray, spacing: np.ndarray) -> Outlines:
    head = shapes.filled_in_planes(
        shapes.closed(shapes.largest(image > 0.1 * np.percentile(image, 98)), 6, spacing)
    )
    below = shapes.depth(head, spacing)
    flat = image / shading(image, below > min(20, below.max() / 2), 2, spacing, 0.15)
    core = shapes.largest(shapes.eroded((flat > 0.55) & (flat < 1.35) & (below > 6), 5, spacing))
    brain = shapes.closed(shapes.dilated(core, 7, spacing) & (flat > 0.4), 8, spacing)
    return Outlines(flat, spacing, head, brain)
