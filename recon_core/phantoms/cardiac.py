"""A chest in the short-axis view, for ³¹P."""

import numpy as np

from recon_core.model.geometry import Grid
from recon_core.phantoms.lines import LINES, Resonance
from recon_core.phantoms.phantom import Phantom, Species, coordinates, radius, smooth_field

HEART, CHEST_WALL, BLOOD, LIVER = 1, 2, 3, 4
NAMES = {HEART: "heart", CHEST_WALL: "chest wall", BLOOD: "blood", LIVER: "liver"}
ATP = (5.5, 7.0, 0.8, 2.8)
CONCENTRATIONS = {  # roughly mM, in the order of the labels
    "PCr": (11.0, 28.0, 0.0, 0.0),
    "gATP": ATP,
    "aATP": ATP,
    "bATP": ATP,
    "Pi": (1.0, 3.0, 0.3, 1.5),
    "PDE": (2.0, 2.5, 1.0, 7.0),
    "DPG": (0.0, 0.0, 2.7, 0.0),
}
BRIGHTNESS = (0.45, 0.55, 1.0, 0.35)
WIDTH_HZ, FREQUENCY_HZ = 35.0, 120.3e6  # ³¹P at 7 T


def cardiac_phantom(grid: Grid, *, seed: int = 0, heterogeneity: float = 0.15) -> Phantom:
    """Myocardium (label 1), chest wall (2), blood (3) and liver (4), filling `grid`.

    The phase axis runs from the chest wall to the back. `heterogeneity` is about the relative SD of each
    species within a compartment; 0 makes them uniform. The labels depend on the seed alone.
    """
    rng = np.random.default_rng(seed)
    u = coordinates(grid.shape)
    encoded = np.array(grid.shape) > 1
    centre = (np.array([0.06, -0.03, 0.03]) + rng.uniform(-0.015, 0.015, 3)) * encoded
    x, y, z = np.moveaxis(u, -1, 0)
    depth = y + 0.42 - 0.55 * (x - 0.04) ** 2 - 0.06 * z  # below the skin

    labels = np.zeros(grid.shape, np.uint8)
    liver_centre = np.array([-0.28, 0.14, -0.2]) * encoded
    labels[radius(u, liver_centre, np.array([0.18, 0.25, 0.26]), 15.0) <= 1] = LIVER
    labels[radius(u, centre, np.array([0.215, 0.195, 0.3]), 25.0) <= 1] = HEART
    labels[radius(u, centre + 0.015 * encoded, np.array([0.125, 0.11, 0.21]), 25.0) <= 1] = BLOOD
    labels[(depth > 0) & (depth < 0.115) & (np.abs(x) < 0.46) & (np.abs(z) < 0.44)] = CHEST_WALL

    def by_label(values: tuple[float, ...]) -> np.ndarray:
        return np.array([0, *values], np.float32)[labels]

    def species(name: str) -> Species:
        texture = np.maximum(1 + heterogeneity * smooth_field(u, rng, 1.5), 0).astype(np.float32)
        resonance = Resonance(LINES[name], WIDTH_HZ, FREQUENCY_HZ, 0.0)
        return Species(name, by_label(CONCENTRATIONS[name]) * texture, resonance)

    found = tuple(map(species, CONCENTRATIONS))
    anatomy = by_label(BRIGHTNESS) + np.float32(0.1) * ((labels == 0) & (depth > 0))
    return Phantom(grid, labels, dict(NAMES), found, FREQUENCY_HZ, "31P", anatomy=anatomy)
