"""Grey and white matter, by a race between the brain's core and the skin.

Both spread through the image from its brightest level down. They meet in the dark of the skull, so that
a thin bridge across it costs a few voxels and not the scalp.
"""

import numpy as np

from recon_core.segmentation import shapes

# Intensities are relative to white matter.
BRIGHTEST, FAT = 1.2, 1.3
SKIN_MM = (5.0, 11.0)  # the least and the most that is surely not brain
CORE_MM = (4.1, 5.0, 6.1, 7.5)  # erosions, tried in turn until the core is clear of the skin
LEVELS, STEPS = 7, 8
THIN_MM = 40
BULK_MM = 10  # thinner than this, a branch is the spinal cord or a leak


def is_thin(image: np.ndarray, spacing: np.ndarray) -> bool:
    return bool(min(image.shape * spacing) < THIN_MM)


def grey_level(flat: np.ndarray, brain: np.ndarray) -> float:
    """The darkest that still is grey matter: low for an MPRAGE and high for a spin echo."""
    values = flat[brain & (flat > 0.5)]
    return float(np.clip(np.percentile(values, 20) - 0.05, 0.5, 0.87)) if values.size else 0.65


def matter(
    flat: np.ndarray, depth: np.ndarray, seat: np.ndarray, grey: float, spacing: np.ndarray
) -> np.ndarray:
    """`flat` is the image over white matter's level, and `depth` the distance from the air.

    The core is sought within `seat`.
    """
    inside = _core(flat, depth, seat, grey, spacing)
    if not inside.any():
        return inside
    outside = _scalp(flat, depth, inside, spacing)
    height = shapes.blurred(np.clip(np.minimum(flat, 1 + 2 * (BRIGHTEST - flat)), 0, 1), 1.5, spacing)
    plain = flat < BRIGHTEST - 0.05
    # In a slice the gyri are joined only through their cortex, and there are fewer ways to leak.
    lowest = 0.75 * grey if is_thin(flat, spacing) else grey
    for level in np.linspace(0.92, lowest, LEVELS):
        free = (height > level) & ~inside & ~outside
        for _ in range(STEPS):
            inside |= shapes.stepped(inside) & free & plain
            free &= ~inside
            outside |= shapes.stepped(outside) & free
            free &= ~outside
    if is_thin(flat, spacing):  # and a lobe may be an island that neither reaches
        islands = shapes.opened((flat > grey) & plain & ~inside & ~outside, 3, spacing)
        inside |= shapes.touching(islands, shapes.dilated(inside, 10, spacing))
    inside &= flat > 0.9 * grey
    # Where grey matter is bright, so are marrow and dura, and thicker sheets of them have been taken.
    return shapes.largest(shapes.opened(inside, 2.3 if grey < 0.7 else 3.5, spacing), 0.02)


def bulk(tissue: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Solid, and without thin branches."""
    solid = shapes.wrapped(tissue, 8, spacing)
    inner = shapes.largest(shapes.eroded(solid, BULK_MM, spacing), 0.1)
    return shapes.dilated(inner, BULK_MM + 3, spacing) & solid


def _core(
    flat: np.ndarray, depth: np.ndarray, seat: np.ndarray, grey: float, spacing: np.ndarray
) -> np.ndarray:
    """What surely is brain: the thick and even tissue that lies deep."""
    tissue = (flat > grey) & (flat < BRIGHTEST) & (depth > SKIN_MM[0])
    tissue |= shapes.blurred(tissue, 2, spacing) > 0.7
    share = 0.15 if is_thin(flat, spacing) else 1.0  # a slice may cut the brain into parts
    core = np.zeros_like(tissue)
    for radius in CORE_MM:
        inner = shapes.largest(shapes.eroded(tissue, radius, spacing) & seat, share)
        if not inner.any():
            break
        core = inner
        if np.mean(depth[core] < SKIN_MM[0] + radius + 1.5) < 0.002:
            break
    return core & (depth > 12)


def _scalp(flat: np.ndarray, depth: np.ndarray, core: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """What surely is not brain: the skin, and the fat that is joined to it."""
    skin = depth <= np.clip(np.percentile(depth[core], 1) - 7, *SKIN_MM)
    scalp = shapes.touching(skin | (flat > FAT), skin) & ~shapes.dilated(core, 6, spacing)
    fringe = shapes.stepped(shapes.stepped(scalp & (flat > FAT)) & ~core & (flat > 1))
    return scalp | (fringe & ~core & (flat > 0.8))
