"""How well a mask's outline agrees with the object in a coarse image."""

from dataclasses import dataclass

import numpy as np

BRIGHT_PERCENTILE = 95
OBJECT, AIR = 0.3, 0.08  # of the bright level; between them a voxel counts for neither
LABELLED, UNLABELLED = 0.5, 0.02  # of a voxel's volume


@dataclass(frozen=True)
class Agreement:
    labels_in_air: float  # the share of the labelled voxels
    object_unlabelled: float  # the share of the object's voxels


def agreement(image: np.ndarray, labelled: np.ndarray, excited: np.ndarray) -> Agreement:
    """All are (read, phase, slice): magnitudes, the labelled share of each voxel, and where signal can be.

    What the object encloses is no air, since a ring of scalp may far outshine the brain.
    """
    from scipy.ndimage import binary_fill_holes

    level = np.percentile(image[excited], BRIGHT_PERCENTILE)
    filled = image > AIR * level
    for axis in range(3):
        planes = np.moveaxis(filled, axis, 0)
        if min(planes.shape[1:]) > 1:
            planes[:] = [binary_fill_holes(plane) for plane in planes]
    inside, bright = excited & (labelled > LABELLED), excited & (image > OBJECT * level)
    return Agreement(
        float(np.mean(~filled[inside])) if inside.any() else 0.0,
        float(np.mean(labelled[bright] < UNLABELLED)) if bright.any() else 0.0,
    )
