"""Two discs of phosphorus acids, after Fig. 2 of Zhang et al., J Magn Reson 237:125 (2013)."""

import numpy as np

from recon_core.model.geometry import Grid
from recon_core.phantoms.lines import LINES, Resonance
from recon_core.phantoms.phantom import Phantom, Species, coordinates, oblique_axes

CONCENTRATION_MM = 300.0
FREQUENCY_HZ = 51.7e6
DISCS = {  # centre and radius in mm, and tilts in degrees; the paper gives no sizes
    "H3PO2": ((-6.0, 4.0, -27.0), 52.0, (4.0, -3.0)),
    "H3PO4": ((9.0, -7.0, 14.0), 46.0, (-7.0, 6.0)),
}
THICKNESS_MM = 22.0


def disc_phantom(grid: Grid, *, seed: int = 0) -> Phantom:
    """H₃PO₂ (label 1) and H₃PO₄ (2), uniform, stacked askew along the slice axis of `grid`."""
    rng = np.random.default_rng(seed)
    points_mm = coordinates(grid.shape) * grid.fov_mm
    labels = np.zeros(grid.shape, np.uint8)
    for label, (centre_mm, radius_mm, tilts) in enumerate(DISCS.values(), 1):
        own = (points_mm - centre_mm - rng.uniform(-1.5, 1.5, 3)) @ oblique_axes(*tilts).T
        across = np.linalg.norm(own[..., :2], axis=-1)
        labels[(across <= radius_mm) & (np.abs(own[..., 2]) <= THICKNESS_MM / 2)] = label
    names = dict(enumerate(DISCS, 1))
    level = np.float32(CONCENTRATION_MM)
    species = tuple(
        Species(name, level * (labels == label), Resonance(LINES[name], 15, FREQUENCY_HZ, 0))
        for label, name in names.items()
    )
    return Phantom(grid, labels, names, species, FREQUENCY_HZ, "31P", anatomy=(labels > 0).astype(np.float32))
