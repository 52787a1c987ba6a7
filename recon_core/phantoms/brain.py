"""A head with a tumour, for ¹H at short echo time."""

import numpy as np

from recon_core.model.geometry import Grid
from recon_core.phantoms.lines import LINES, Resonance
from recon_core.phantoms.phantom import Phantom, Species, coordinates, radius, smooth_field

BRAIN, TUMOUR, SCALP = 1, 2, 3
CONCENTRATIONS = {  # roughly mM, in brain and in tumour
    "NAA": (12.0, 3.0),
    "Cr": (8.0, 5.5),
    "Cho": (2.2, 5.0),
    "mI": (5.0, 7.0),
    "Glx": (9.0, 6.0),
    "Lac": (0.3, 8.0),
}
WATER_MM = 40_000.0


def brain_phantom(
    grid: Grid,
    *,
    seed: int = 0,
    heterogeneity: float = 0.1,
    b0_hz: float = 0.0,
    lipid: float = 1.0,
    residual_water: float = 0.5,
    width_hz: float = 5.0,
    frequency_hz: float = 123.25e6,
    show_tumour: bool = True,
) -> Phantom:
    """Brain (label 1), tumour (2) and scalp (3), filling `grid`; a slice or a volume as `grid` is.

    `heterogeneity` is about the relative SD of each species within a compartment; 0 makes them uniform.
    `b0_hz` is the largest offset in the brain. `lipid` (in the scalp) and `residual_water` are the
    areas of their main lines over that of the brain's NAA singlet. Without `show_tumour`, the anatomy
    has normal tissue in its place.
    """
    rng = np.random.default_rng(seed)
    u = coordinates(grid.shape)
    encoded = np.array(grid.shape) > 1
    centre = (np.array([0.018, -0.012, 0.01]) + rng.uniform(-0.008, 0.008, 3)) * encoded
    semi_axes = np.array([0.43, 0.455, 0.45])
    head = radius(u, centre, semi_axes, 6.0) * (1 - 0.06 * (u - centre)[..., 1])  # narrower in front
    tumour_centre = centre + (np.array([0.135, -0.11, 0.05]) + rng.uniform(-0.015, 0.015, 3)) * encoded
    lesion = radius(u, tumour_centre, np.array([0.125, 0.105, 0.16]), 30.0) + 0.06 * smooth_field(u, rng, 4)

    labels = np.zeros(grid.shape, np.uint8)
    labels[(head > 0.86) & (head <= 1)] = SCALP
    labels[head <= 0.79] = BRAIN
    labels[(labels == BRAIN) & (lesion <= 1)] = TUMOUR
    brain, tumour, scalp = (labels == label for label in (BRAIN, TUMOUR, SCALP))

    grey = 0.5 + 0.5 * np.tanh((head - 0.66 + 0.055 * smooth_field(u, rng, 6)) / 0.025)
    ventricles = brain & (
        (radius(u, centre + np.array([-0.055, 0.02, 0]), np.array([0.026, 0.13, 0.12]), 10.0) <= 1)
        | (radius(u, centre + np.array([0.025, 0.065, 0]), np.array([0.02, 0.09, 0.1]), -14.0) <= 1)
    )
    anatomy = brain * (0.8 - 0.28 * grey) + tumour * (0.28 + 0.3 * lesion**3) + scalp * 1.0
    if not show_tumour:
        anatomy[tumour] = 0.8 - 0.28 * grey[tumour]
    anatomy[ventricles] = 0.12

    def varied(level: np.ndarray) -> np.ndarray:
        texture = 0.8 * smooth_field(u, rng, 1.5) + rng.choice([-1, 1]) * brain * (grey - 0.4)
        return (level * np.maximum(1 + heterogeneity * texture, 0)).astype(np.float32)

    def species(name: str, amplitude: np.ndarray, width: float) -> Species:
        return Species(name, amplitude, Resonance(LINES[name], width, frequency_hz, 4.65))

    tissue = 1 - min(3 * heterogeneity, 1) * ventricles
    found = [
        species(name, varied(tissue * (normal * brain + abnormal * tumour)), width_hz)
        for name, (normal, abnormal) in CONCENTRATIONS.items()
    ]
    naa = CONCENTRATIONS["NAA"][0]
    water = varied(1.0 * brain + 1.15 * tumour + 0.5 * scalp)
    found.append(species("lipid", varied(lipid * naa * scalp), width_hz + 20))
    found.append(species("water", residual_water * 1.5 * naa * water, width_hz + 2))

    field = smooth_field(u, rng, 0.6)
    field -= field[brain | tumour].mean()
    field *= b0_hz / max(np.abs(field[brain | tumour]).max(), 1e-12)
    return Phantom(
        grid,
        labels,
        {BRAIN: "brain", TUMOUR: "tumour", SCALP: "scalp"},
        tuple(found),
        frequency_hz,
        water=species("water", WATER_MM * water, width_hz + 2),
        b0_hz=field.astype(np.float32) if b0_hz else None,
        anatomy=anatomy.astype(np.float32),
    )
