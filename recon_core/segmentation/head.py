"""A mask of brain and scalp from a T1-weighted image."""

import numpy as np

from recon_core.errors import InputError
from recon_core.model.volume import Volume
from recon_core.segmentation import checks
from recon_core.segmentation.brain import outlines
from recon_core.segmentation.lattice import coarse_shape, resampled
from recon_core.segmentation.matter import tissue_labels
from recon_core.tissues.labels import NUMBERS, SCALP

BRAIN = 1
APART_MM = 9  # slices further apart say nothing about what lies between them
SMALLEST_ML = 600  # of a whole brain past infancy
NOTE = "The mask is automatic. Check it against the anatomy."
FAINT = (
    "White matter is hardly brighter than grey, as on a scout or a FLAIR, PD or spin-echo image. "
    "The brain's outline is less sure, and tissues are unreliable."
)


def segment_head(anatomy: Volume, *, tissues: bool = False) -> Volume:
    """Brain 1 and scalp 2 on the anatomy's grid; with `tissues`, 3 to 5 in place of the brain.

    The scalp is all of the head that is not brain. Raises `InputError` for anything but a T1-weighted head.
    """
    spacing = np.linalg.norm(anatomy.affine[:3, :3], axis=0)
    checks.require_field(spacing * anatomy.data.shape)
    checks.require_mr_values(anatomy.data, spacing)
    up = anatomy.affine[2, :3] / spacing
    across = int(np.argmax(spacing))
    if spacing[across] > APART_MM and anatomy.data.shape[across] > 1:
        labels, notes = _each_slice(anatomy.data, spacing, up, across, tissues)
    else:
        labels, notes = _labels(anatomy.data, spacing, up, tissues)
    names = {SCALP: "scalp", **NUMBERS} if tissues else {BRAIN: "brain", SCALP: "scalp"}
    return Volume(labels, anatomy.affine, "automatic mask", names, (NOTE, *notes), anatomy.exam, tuple(names))


def _labels(
    data: np.ndarray, spacing: np.ndarray, up: np.ndarray, tissues: bool
) -> tuple[np.ndarray, list[str]]:
    shape = coarse_shape(data.shape, spacing)
    coarse = resampled(data, shape)
    zero, top = np.percentile(coarse, [0.1, 100]).astype(np.float32)
    if top <= zero:
        raise checks.Refusal("The image is blank.")
    found = outlines(np.maximum(coarse - zero, 0) / (top - zero), spacing * data.shape / shape, up)
    checks.require_head(found)
    cortex = checks.cortex_contrast(found)
    if tissues and cortex > checks.BRIGHT_CORTEX:
        raise InputError(
            "White matter is no brighter than grey, as on a FLAIR or PD image. "
            "Give a T1-weighted volume such as an MPRAGE, or do without the tissues."
        )
    notes = [FAINT] * (cortex > checks.FAINT_CORTEX)
    brain_ml = found.brain.sum() * found.spacing.prod() / 1000
    if brain_ml < SMALLEST_ML and min(data.shape * spacing) > 120:
        notes.append(f"The brain measures only {brain_ml:.0f} ml. Part of it may have been missed.")
    labels = (resampled(found.head, data.shape) > 0.5) * np.uint8(SCALP)
    brain = resampled(found.brain, data.shape) > 0.5
    labels[brain] = tissue_labels((data - zero) / (top - zero), brain, spacing, found) if tissues else BRAIN
    return labels, notes


def _each_slice(
    data: np.ndarray, spacing: np.ndarray, up: np.ndarray, across: int, tissues: bool
) -> tuple[np.ndarray, list[str]]:
    """A scout's slices, one by one. Those that miss the brain stay without labels."""
    labels, count = np.zeros(data.shape, np.uint8), data.shape[across]
    notes: list[str] = []
    refusals: dict[int, InputError] = {}
    thin = np.where(np.arange(3) == across, APART_MM, spacing)
    for index in range(count):
        own = (slice(None),) * across + (slice(index, index + 1),)
        try:
            labels[own], said = _labels(data[own], thin, up, tissues)
            notes += said
        except InputError as refusal:
            refusals[index] = refusal
    done = count - len(refusals)
    contrasts = [own for own in refusals.values() if isinstance(own, checks.WrongContrast)]
    if contrasts and len(contrasts) >= done:
        raise contrasts[0]
    if done < count / 3:
        raise refusals[min(refusals, key=lambda index: abs(index - count // 2))]
    if refusals:
        numbers = ", ".join(str(index + 1) for index in refusals)
        notes.append(f"These of the {count} slices could not be segmented, and have no labels: {numbers}.")
    return labels, list(dict.fromkeys(notes))
