"""RAPID-SI scans, after Bhaduri et al., PLoS ONE 13:e0207015 (2018)."""

from dataclasses import replace
from typing import Literal

import numpy as np

from recon_core.errors import InputError
from recon_core.model.geometry import Grid, Shape
from recon_core.model.kspace import KSpace
from recon_core.model.volume import Volume
from recon_core.phantoms.brain import BRAIN, CONCENTRATIONS, TUMOUR, brain_phantom
from recon_core.phantoms.hardware import channel_noise, coil_sensitivities, noise_covariance
from recon_core.phantoms.lines import Line, Resonance
from recon_core.phantoms.moving import acquire_paths
from recon_core.phantoms.phantom import Phantom, coordinates, oblique_axes, refine, smooth_field
from recon_core.phantoms.sampling import full_encodes
from recon_core.phantoms.simulation import Simulation, simulated_header
from recon_core.rapid.order import Order, partition_lines

NAA_AREA = 3 * CONCENTRATIONS["NAA"][0]
PAPER_LINES = {  # four singlets and a doublet
    "NAA": (Line(2.008, 3),),
    "Cr": (Line(3.027, 3),),
    "Cho": (Line(3.21, 9),),
    "mI": (Line(3.56, 2),),
    "Lac": (Line(1.314, 3, 1, 6.93),),
    "Glx": (),
}


def blipped_paths(
    matrix: Shape, factor: int, points: int, axis: int = 1, ramp: int = 0, order: Order = "sequential"
) -> np.ndarray:
    """k (shots, points, 3): each shot steps through `factor` lines along `axis`, in that `order`.

    The first `ramp` samples after each blip are still on their way.
    """
    if factor < 1 or matrix[axis] % factor or points // factor <= ramp:
        raise InputError(f"R = {factor} must divide the {matrix[axis]} lines, and leave samples to each.")
    encodes, lines = full_encodes(matrix), partition_lines(matrix[axis], factor, order)
    first = encodes[np.isin(encodes[:, axis], lines[:, 0])]
    blips = np.diff(lines)[np.searchsorted(lines[:, 0], first[:, axis])]
    starts = points // factor * np.arange(1, factor)
    done = np.clip((np.arange(points) - starts[:, None] + 1) / (ramp + 1), 0, 1)
    return first[:, None] + (blips @ done)[..., None] * np.eye(3)[axis]


def rapid_scan(
    factor: int = 8,
    *,
    snr: float | None = 30.0,
    b0_hz: float = 0.0,
    channels: int = 1,
    matrix: Shape = (16, 16, 1),
    blip_axis: int = 1,
    order: Order = "centric",
    points: int = 512,
    dwell_s: float = 5e-4,
    ramp: int = 0,
    water: Literal["blipped", "csi"] | None = None,
    lipid: float = 0.3,
    residual_water: float = 0.5,
    multiplets: bool = True,
    fineness: int = 3,
    seed: int = 0,
) -> Simulation:
    """A head with a tumour, with R = `factor` and an unencoded reference FID. A 3D `matrix` gives a volume.

    `snr` is the area of the brain's NAA singlet over the SD of one complex sample in a voxel of full CSI;
    None is no noise. `b0_hz` is the range of a smooth field across the brain. The phantom's grid is
    `fineness` times finer than `matrix`. Without `multiplets` the metabolites have only the paper's lines.
    """
    fov_mm = np.array([176.0, 192, 15 * matrix[2]])
    grid = Grid(matrix, fov_mm, np.array([4.0, -12, 22]), oblique_axes(-12, 5, 3))
    phantom = brain_phantom(refine(grid, fineness), seed=seed, lipid=lipid, residual_water=residual_water)
    if not multiplets:
        species = [
            replace(s, fid=replace(s.fid, lines=PAPER_LINES.get(s.name, s.fid.lines)))
            for s in phantom.species
            if isinstance(s.fid, Resonance) and PAPER_LINES.get(s.name) != ()
        ]
        phantom = replace(phantom, species=tuple(species))
    rng = np.random.default_rng([seed, 2])
    field = smooth_field(coordinates(phantom.grid.shape), rng, 0.6)
    inside = field[np.isin(phantom.labels, (BRAIN, TUMOUR))]
    field = (field - inside.mean()) / np.ptp(inside)
    phantom = replace(phantom, b0_hz=(b0_hz * field).astype(np.float32) if b0_hz else None)
    sens = coil_sensitivities(phantom.grid.shape, channels, seed)
    covariance = noise_covariance(channels, seed) * ((NAA_AREA / snr) ** 2 * grid.size if snr else 0)

    def acquire(source: Phantom, k: np.ndarray) -> KSpace:
        return acquire_paths(source, matrix, k, dwell_s, points, sens=sens, covariance=covariance, rng=rng)

    paths = blipped_paths(matrix, factor, points, blip_axis, ramp, order)
    signal, reference = acquire(phantom, paths), acquire(phantom, np.zeros((1, 1, 3)))
    noise, unsuppressed = channel_noise(covariance, 4, points, rng) if snr else None, None
    if water and phantom.water:
        k = paths if water == "blipped" else full_encodes(matrix)[:, None]
        unsuppressed = acquire(replace(phantom, species=(phantom.water,)), k)
    header = simulated_header(phantom, matrix, "rapid", seed)
    header = replace(header, repetition_time_ms=2000.0, exam=replace(header.exam, body_part="BRAIN"))
    coils = Volume(sens, phantom.grid.affine, "sens")
    return Simulation(header, phantom, signal, coils, covariance, noise, unsuppressed, reference)
