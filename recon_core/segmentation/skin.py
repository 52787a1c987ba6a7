"""The outline of the head against the air."""

import numpy as np

from recon_core.segmentation import shapes
from recon_core.segmentation.shading import shading

SKIN_LEVEL = 0.25  # of the tissue nearby
GAP_MM = 8  # closes the ears, the nose and a thick skull


def head_outline(image: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Solid. The threshold follows the coil's shading, so that the side far from the coil is kept."""
    smooth = shapes.blurred(image, 1.5, spacing)
    tissue = smooth > _otsu(np.sqrt(smooth[::2, ::2, ::2])) ** 2
    floor = _noise_ceiling(smooth[~shapes.filled(shapes.dilated(tissue, 10, spacing))])
    for _ in range(2):
        tissue = smooth > np.maximum(SKIN_LEVEL * shading(smooth, tissue, 2, spacing, 0.5), floor)
    solid = shapes.filled_in_planes(shapes.wrapped(shapes.largest(tissue, 0.02), GAP_MM, spacing))
    return shapes.largest(shapes.opened(solid, 4, spacing))


def _otsu(values: np.ndarray) -> float:
    """The threshold that leaves the least variance on its two sides."""
    counts, edges = np.histogram(np.minimum(values, np.percentile(values, 98)).astype(float), 128)
    share = np.cumsum(counts)[:-1] / counts.sum()
    moments = np.cumsum(counts * np.arange(len(counts))) / counts.sum()
    between = (moments[-1] * share - moments[:-1]) ** 2 / np.maximum(share * (1 - share), 1e-9)
    return float(edges[np.argmax(between) + 1])


def _noise_ceiling(air: np.ndarray) -> float:
    """From the darker half, as the rest may be the head's dim side."""
    if not air.size:
        return 0.0
    low, middle = np.percentile(air, [16, 50])
    return float(min(middle + 5 * (middle - low), 2.5 * middle))
