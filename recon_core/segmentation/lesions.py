"""Lesions at the brain's surface, which leave a pit in what looks like brain.

A lesion deep inside is a cavity, and is filled with the ventricles. One at the surface is known either by
its place, as a pit under the vault of the skull, or as a blob of one intensity that the brain half encloses.
"""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from recon_core.segmentation import shapes

SPAN_MM = 40  # the ball that rolls over a pit
THICK_MM = 4.1  # the least radius of a pit or a blob
RISE_MM = 22  # how far below the brain's surface that ball may sink
# The least share of its surface that adjoins the brain. A hollow in the skull's base has up to 0.6.
VAULT_CONTACT, PIT_CONTACT, BLOB_CONTACT = 0.62, 0.66, 0.5
MASS_MM, MASS_CONTACT = 10, 0.15  # no marrow, nor the fat behind an eye, is so thick
DARK, BRIGHT = (0.3, 0.75), 1.15  # of white matter


def with_lesions(brain: np.ndarray, flat: np.ndarray, depth: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """`flat` is the image over white matter's level, and `depth` the distance from the air."""
    surface = brain & shapes.stepped(~brain)
    if not surface.any():
        return brain
    vault_mm = float(np.percentile(depth[surface], 20))
    hull = shapes.wrapped(brain, SPAN_MM, spacing)
    lesions, smooth = np.zeros_like(brain), shapes.blurred(flat, 1, spacing)
    for box, pit in _parts(hull & ~brain, spacing):
        if _is_bony(smooth[box][pit]):
            continue
        mouth = shapes.dilated(pit, 3, spacing) & ~hull[box]
        contact = _contact(pit, brain[box])
        under_vault = mouth.any() and np.percentile(depth[box][mouth], 80) < vault_mm + RISE_MM
        if under_vault and contact > VAULT_CONTACT:
            lesions[box] |= _raised(pit, brain[box], flat[box], depth[box], spacing)
        elif contact > PIT_CONTACT:
            lesions[box] |= pit
    near = shapes.dilated(hull, RISE_MM, spacing) & (depth > vault_mm - 3)
    dark = near & (flat > DARK[0]) & (flat < DARK[1]) & ~brain
    enhancing = shapes.filled(near & (flat > BRIGHT))  # with the necrosis inside a ring
    masses = shapes.opened(enhancing, MASS_MM, spacing)
    for like, least in ((dark, BLOB_CONTACT), (enhancing, BLOB_CONTACT), (masses, MASS_CONTACT)):
        for box, blob in _parts(like, spacing):
            if _contact(blob, brain[box] | lesions[box]) > least:
                lesions[box] |= shapes.stepped(blob)
    seams = shapes.dilated(lesions, 6, spacing) & shapes.closed(brain | lesions, 6, spacing)
    return shapes.filled(brain | seams)


def _parts(mask: np.ndarray, spacing: np.ndarray) -> Iterator[tuple[tuple[slice, ...], np.ndarray]]:
    """Each thick part, within a box around it."""
    parts, _ = ndimage.label(shapes.opened(mask, THICK_MM, spacing))
    margin = np.ceil(RISE_MM / spacing).astype(int) + 1
    for number, tight in enumerate(ndimage.find_objects(parts), start=1):
        box = tuple(slice(max(s.start - m, 0), s.stop + m) for s, m in zip(tight, margin, strict=True))
        yield box, parts[box] == number


def _is_bony(values: np.ndarray) -> bool:
    """The base of the skull mixes air and bone with marrow. A cyst may be as dark, but is even."""
    low, high = np.percentile(values, [15, 75])
    return bool(low < 0.2 and high - low > 0.2)


def _contact(part: np.ndarray, brain: np.ndarray) -> float:
    around = shapes.stepped(part) & ~part
    return float(shapes.stepped(brain)[around].mean()) if around.any() else 0.0


def _raised(
    pit: np.ndarray, brain: np.ndarray, flat: np.ndarray, depth: np.ndarray, spacing: np.ndarray
) -> np.ndarray:
    """A pit, filled up to the depth under the skin that the brain has around it, but not into dark bone."""
    around = shapes.dilated(pit, RISE_MM, spacing)
    level = np.percentile(depth[around & brain], 1)
    soft = flat > min(0.6 * np.percentile(flat[pit], 25), DARK[0])
    return pit | shapes.opened((around & soft & (depth > level) & ~brain) | pit, 2.9, spacing)
