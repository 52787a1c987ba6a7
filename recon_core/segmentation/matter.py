"""Grey matter, white matter and CSF within a brain, by three clusters of intensity."""

import numpy as np

from recon_core.segmentation import shapes
from recon_core.segmentation.brain import Outlines
from recon_core.segmentation.lattice import resampled
from recon_core.segmentation.shading import shading
from recon_core.tissues.labels import NUMBERS

GREY, WHITE, CSF = NUMBERS
DARKEST_FIRST = np.array([CSF, GREY, WHITE], np.uint8)
BRIGHTEST = 1.2  # of white matter: vessels and enhancing lesions must not make a cluster
SMOOTHING_MM = 0.5
SAMPLES = 100_000


def tissue_labels(image: np.ndarray, brain: np.ndarray, spacing: np.ndarray, found: Outlines) -> np.ndarray:
    """The label of each voxel of `brain`. It, `image` and `spacing` are of the anatomy's own grid."""
    box = shapes.bounds(brain, np.ones(3))
    flat = shapes.blurred(image[box] / resampled(_level(found), image.shape)[box], SMOOTHING_MM, spacing)
    values = flat[brain[box]]
    return DARKEST_FIRST[np.digitize(values, _borders(_centres(values)))]


def _level(found: Outlines) -> np.ndarray:
    """The shading again, now that grey matter can have its say beside white."""
    flat, level = found.image, found.level
    inner = shapes.eroded(found.brain, 3, found.spacing)
    for _ in range(3):
        centres = _centres(flat[found.brain])
        cluster = np.digitize(flat, _borders(centres))
        rest = shading(flat / centres[cluster], inner & (cluster > 0), 3, found.spacing, 0.1, lean=1)
        flat, level = flat / rest, level * rest
    return level


def _centres(values: np.ndarray) -> np.ndarray:
    """By k-means, ascending."""
    values = np.minimum(values[:: len(values) // SAMPLES + 1], BRIGHTEST)
    centres = np.percentile(values, [5, 40, 85])
    for _ in range(20):
        cluster = np.digitize(values, _borders(centres))
        counts = np.bincount(cluster, minlength=3)
        centres = np.where(counts, np.bincount(cluster, values, 3) / np.maximum(counts, 1), centres)
    if counts[2]:  # its darker side is mixed with grey matter, so pure white matter is above the mean
        centres[2] = np.percentile(values[cluster == 2], 65)
    return np.maximum(centres, 1e-3)


def _borders(centres: np.ndarray) -> np.ndarray:
    """Halfway, so that a voxel of two tissues goes to the one that fills more of it."""
    return (centres[1:] + centres[:-1]) / 2
