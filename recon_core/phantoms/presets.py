"""Ready-made simulations by name. Each takes `seed`, and its docstring describes it.

Those of plain phase encoding also take `k` (readouts, 3), which they play in place of their own encodes.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from recon_core.model.geometry import Grid
from recon_core.phantoms.brain import brain_phantom
from recon_core.phantoms.cardiac import cardiac_phantom
from recon_core.phantoms.discs import disc_phantom
from recon_core.phantoms.hardware import EddyCurrents, surface_coil
from recon_core.phantoms.phantom import oblique_axes, refine
from recon_core.phantoms.rapid import rapid_scan
from recon_core.phantoms.sampling import full_encodes, weighted_encodes
from recon_core.phantoms.simulation import Simulation, simulate
from recon_core.phantoms.spice import spice_scan
from recon_core.phantoms.spiral import spiral_scan

BRAIN_GRID = Grid(
    (33, 27, 1), np.array([230.0, 188, 13.2]), np.array([3.0, -14, 26]), oblique_axes(-10, 4, 90)
)
CARDIAC_GRID = Grid(
    (8, 16, 8), np.array([240.0, 240, 200]), np.array([28.0, -35, 12]), oblique_axes(24, -38, 9)
)
DISC_GRID = Grid((10, 10, 20), np.array([160.0, 160, 100]), np.array([5.0, -20, 8]), oblique_axes(90, 0))


def demo(seed: int = 0, k: np.ndarray | None = None) -> Simulation:
    """A brain slice with a tumour: 16 × 18 encodes, 8 channels, noise readouts and a water reference."""
    grid = Grid((16, 18, 1), np.array([176.0, 198, 15]), np.array([4.0, -12, 22]), oblique_axes(-12, 5, 3))
    scan = simulate(
        brain_phantom(refine(grid, 5), seed=seed, heterogeneity=0.08, b0_hz=2.0, lipid=1.5),
        grid.shape,
        k,
        channels=8,
        noise_sd=5.0,
        water_k=full_encodes(grid.shape),
        eddy=EddyCurrents(),
        seed=seed,
        name="demo",
    )
    return _of_body_part(scan, "BRAIN")


def discs_31p(seed: int = 0, k: np.ndarray | None = None) -> Simulation:
    """Zhang's two ³¹P discs on a 14 cm loop: all 10 × 10 × 20 encodes, of which SLAM needs 2 × 2 × 5."""
    fine = refine(DISC_GRID, 4)
    scan = simulate(
        disc_phantom(fine, seed=seed),
        DISC_GRID.shape,
        k,
        dwell_s=2.5e-4,
        sens=surface_coil(fine, np.array([0.0, 0, -75]), 2, 70.0),
        noise_sd=4.0,
        seed=seed,
        name="discs-31p",
    )
    return replace(scan, header=replace(scan.header, repetition_time_ms=717.0))


def brain(seed: int = 0, k: np.ndarray | None = None) -> Simulation:
    """One slice of Zhang's brain protocol: 33 × 27 encodes, 32 channels, scalp lipid, a water reference."""
    scan = simulate(
        brain_phantom(refine(BRAIN_GRID, 3), seed=seed, b0_hz=3.0, lipid=5.0),
        BRAIN_GRID.shape,
        k,
        dwell_s=1e-3,
        channels=32,
        noise_sd=5.0,
        noise_readouts=16,
        water_k=full_encodes((13, 11, 1)),
        eddy=EddyCurrents(),
        seed=seed,
        name="brain",
    )
    return _of_body_part(scan, "BRAIN")


def cardiac(seed: int = 0, k: np.ndarray | None = None) -> Simulation:
    """Tyler's 7 T cardiac ³¹P protocol: 8 × 16 × 8 in 396 weighted readouts, under a 15 cm loop."""
    fine = CARDIAC_GRID.with_shape((48, 64, 40))
    scan = simulate(
        cardiac_phantom(fine, seed=seed),
        CARDIAC_GRID.shape,
        weighted_encodes(CARDIAC_GRID.shape, 4) if k is None else k,
        dwell_s=1.25e-4,
        sens=surface_coil(fine, np.array([12.0, -145, 0]), 1, 75.0),
        noise_sd=0.6,
        seed=seed,
        name="cardiac",
    )
    header = replace(scan.header, repetition_time_ms=1000.0)
    return _of_body_part(replace(scan, header=header), "HEART")


def rapid(seed: int = 0) -> Simulation:
    """RAPID-SI of a brain slice with a tumour: 16 × 16 at R = 8, 8 channels and a reference FID."""
    return rapid_scan(8, channels=8, multiplets=False, seed=seed)


def spice_2d(seed: int = 0) -> Simulation:
    """Lam's 10-minute SPICE slice: 12 × 12 CSI, and 80 × 80 EPSI of 128 echoes, with 12 channels."""
    return spice_scan(
        (80, 80, 1),
        echoes=128,
        averages=4,
        points=512,
        channels=12,
        lipid=10.0,
        residual_water=10.0,
        ghost=True,
        seed=seed,
    )


def spice_3d(seed: int = 0) -> Simulation:
    """Lam's SPICE volume: 16 × 16 × 16 slow EPSI, and 80 × 80 × 20 EPSI of 120 echoes, with 12 channels."""
    return spice_scan(
        (80, 80, 20),
        training=(16, 16, 16),
        echoes=120,
        slow_epsi=True,
        points=512,
        dwell_s=1 / 1500,
        channels=12,
        lipid=10.0,
        residual_water=10.0,
        ghost=True,
        fov_mm=(240.0, 240.0, 72.0),
        seed=seed,
    )


def spiral(seed: int = 0, *, averages: int = 5, snr: float | None = 3.0) -> Simulation:
    """Bhave's spiral slice: 60 × 60 × 256 in 24 interleaves and 5 averages, 12 channels, a water
    reference.
    """
    return spiral_scan(
        (60, 60, 1), echoes=256, channels=12, averages=averages, snr=snr, b0_hz=20.0, lipid=30.0, seed=seed
    )


def _of_body_part(scan: Simulation, body_part: str) -> Simulation:
    return replace(scan, header=replace(scan.header, exam=replace(scan.header.exam, body_part=body_part)))


PRESETS: dict[str, Callable[..., Simulation]] = {
    "demo": demo,
    "discs-31p": discs_31p,
    "brain": brain,
    "cardiac": cardiac,
    "rapid": rapid,
    "spice-2d": spice_2d,
    "spice-3d": spice_3d,
    "spiral": spiral,
}
