"""A mask of brain and scalp from a T1-weighted image."""

import numpy as np

from recon_core.errors import InputError
from recon_core.model.volume import Volume
from recon_core.segmentation.brain import outlines
from recon_core.segmentation.lattice import coarse_shape, resampled
from recon_core.tissues.labels import NUMBERS, SCALP

BRAIN = 1
NOTE = "The mask is automatic. Check it against the anatomy."


def segment_head(anatomy: Volume, *, tissues: bool = False) -> Volume:
    """Brain 1 and scalp 2 on the anatomy's grid; with `tissues`, 3 to 5 in place of the brain."""
    data = anatomy.data
    if not data.max() > max(data.min(), 0):
        raise InputError(f"{anatomy.name} is blank. Give a T1-weighted image of a head.")
    spacing = np.linalg.norm(anatomy.affine[:3, :3], axis=0)
    shape = coarse_shape(data.shape, spacing)
    found = outlines(resampled(data, shape), spacing * data.shape / shape)
    labels = np.zeros(data.shape, np.uint8)
    labels[resampled(found.head & (found.image > 0.4), data.shape) > 0.5] = SCALP
    brain = resampled(found.brain, data.shape) > 0.5
    labels[brain] = BRAIN
    names = {BRAIN: "brain", SCALP: "scalp"}
    if tissues:
        labels[brain] = np.array([5, 3, 4])[
            np.digitize(resampled(found.image, data.shape)[brain], [0.5, 0.87])
        ]
        names = {SCALP: "scalp", **NUMBERS}
    return Volume(labels, anatomy.affine, "automatic mask", names, (NOTE,), anatomy.exam, tuple(names))
