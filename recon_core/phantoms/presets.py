"""Ready-made simulations by name. Each takes `seed`, and its docstring describes it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from recon_core.model.geometry import Grid
from recon_core.phantoms.brain import brain_phantom
from recon_core.phantoms.hardware import EddyCurrents
from recon_core.phantoms.phantom import oblique_axes, refine
from recon_core.phantoms.sampling import full_encodes
from recon_core.phantoms.simulation import Simulation, simulate


def demo(seed: int = 0) -> Simulation:
    """A brain slice with a tumour: 16 × 18 encodes, 8 channels, noise readouts and a water reference."""
    grid = Grid((16, 18, 1), np.array([176.0, 198, 15]), np.array([4.0, -12, 22]), oblique_axes(-12, 5, 3))
    scan = simulate(
        brain_phantom(refine(grid, 5), seed=seed, heterogeneity=0.08, b0_hz=2.0, lipid=1.5),
        grid.shape,
        channels=8,
        noise_sd=5.0,
        water_k=full_encodes(grid.shape),
        eddy=EddyCurrents(),
        seed=seed,
        name="demo",
    )
    return replace(scan, header=replace(scan.header, exam=replace(scan.header.exam, body_part="BRAIN")))


PRESETS: dict[str, Callable[..., Simulation]] = {"demo": demo}
