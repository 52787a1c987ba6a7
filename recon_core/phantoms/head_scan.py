"""A ¹H CSI scan of any head, from its labels in patient space."""

from dataclasses import replace

import numpy as np

from recon_core.compartments.masks import coverage, labels_of
from recon_core.errors import InputError
from recon_core.model.geometry import Grid, Shape, as_shape, transform
from recon_core.model.header import Exam
from recon_core.model.volume import Volume
from recon_core.phantoms.brain import CONCENTRATIONS, WATER_MM
from recon_core.phantoms.hardware import EddyCurrents
from recon_core.phantoms.head import LESION, SCALP
from recon_core.phantoms.lines import LINES, Resonance
from recon_core.phantoms.phantom import Phantom, Species, coordinates, oblique_axes, refine, smooth_field
from recon_core.phantoms.sampling import full_encodes
from recon_core.phantoms.simulation import Simulation, simulate

FREQUENCY_HZ, WIDTH_HZ, B0_HZ = 123.25e6, 5.0, 2.0
HETEROGENEITY = 0.08  # the relative SD of each species within a compartment
LIPID, RESIDUAL_WATER = 1.5, 0.75  # as concentrations over the brain's NAA
REFINEMENT = 4  # the object is finer than the scan, so that voxels are mixed and ring
SLAB_TILT_DEG = (-9.0, 4.0, 3.0)
MARGIN_MM = 10.0  # between the head and each edge of the FOV


def slab_through(
    labels: Volume, *, lesion: int = LESION, matrix: Shape = (16, 16, 1), thickness_mm: float = 15.0
) -> Grid:
    """A double-oblique transverse slab through the middle of the lesion, wide enough for the head."""
    axes = oblique_axes(*SLAB_TILT_DEG)
    indices = np.argwhere(labels.data)
    places_mm = transform(labels.affine, indices) @ axes.T
    in_lesion = labels.data[labels.data != 0] == lesion
    if not in_lesion.any():
        raise InputError(f"{labels.name} has no label {lesion}. Say which label is the lesion.")
    level_mm = places_mm[in_lesion, 2].mean()
    cut = places_mm[in_lesion | (np.abs(places_mm[:, 2] - level_mm) <= thickness_mm), :2]
    low, high = cut.min(axis=0), cut.max(axis=0)
    fov_mm = np.array([*np.ceil(high - low + 2 * MARGIN_MM), thickness_mm])
    return Grid(as_shape(matrix), fov_mm, np.array([*(low + high) / 2, level_mm]) @ axes, axes)


def scan_head(
    labels: Volume,
    slab: Grid,
    exam: Exam,
    *,
    lesion: int = LESION,
    matrix: Shape | None = None,
    points: int = 512,
    channels: int = 4,
    noise_sd: float = 5.0,
    seed: int = 0,
) -> Simulation:
    """All encodes of `slab` (or of `matrix` in its box), with noise readouts and a water reference.

    Label 2 is scalp, `lesion` has a tumour's spectrum, and every other label but 0 is brain. The result's
    `header` has `exam`, with the simulator's values for what that leaves empty of protocol and equipment.
    """
    slab = slab.with_shape(matrix or slab.shape)
    scan = simulate(
        _phantom(labels, refine(slab, REFINEMENT), lesion, np.random.default_rng(seed)),
        slab.shape,
        points=points,
        channels=channels,
        noise_sd=noise_sd,
        water_k=full_encodes(slab.shape),
        eddy=EddyCurrents(),
        seed=seed,
    )
    own = ("protocol_name", "sequence_name", "manufacturer", "model", "patient_position")
    filled = {name: getattr(exam, name) or getattr(scan.header.exam, name) for name in own}
    return replace(scan, header=replace(scan.header, exam=replace(exam, **filled)))


def _phantom(mask: Volume, grid: Grid, lesion: int, rng: np.random.Generator) -> Phantom:
    """Each voxel mixes the compartments as they fill it, through the slab too."""
    filling = coverage(mask, grid, labels_of(mask))

    def share(chosen: np.ndarray) -> np.ndarray:
        return filling.fractions[:, chosen].sum(axis=1).reshape(grid.shape)

    tumour, scalp = share(filling.labels == lesion), share(filling.labels == SCALP)
    brain = share(~np.isin(filling.labels, (0, SCALP, lesion)))
    if not tumour.any():
        raise InputError(f"{mask.name} has no label {lesion} in the slab. Say which label is the lesion.")
    u = coordinates(grid.shape)

    def species(name: str, level: np.ndarray, width_hz: float = WIDTH_HZ) -> Species:
        varied = level * np.maximum(1 + HETEROGENEITY * smooth_field(u, rng, 1.5), 0)
        return Species(name, varied.astype(np.float32), Resonance(LINES[name], width_hz, FREQUENCY_HZ, 4.65))

    naa, water = CONCENTRATIONS["NAA"][0], brain + 1.15 * tumour + 0.5 * scalp
    found = (
        *(species(name, normal * brain + ill * tumour) for name, (normal, ill) in CONCENTRATIONS.items()),
        species("lipid", LIPID * naa * scalp, WIDTH_HZ + 20),
        species("water", RESIDUAL_WATER * naa * water, WIDTH_HZ + 2),
    )
    field = smooth_field(u, rng, 0.6)
    field -= field[water > 0].mean()
    field *= B0_HZ / max(np.abs(field[water > 0]).max(), 1e-12)
    return Phantom(
        grid,
        filling.voxel_labels().reshape(grid.shape),
        mask.label_names,
        found,
        FREQUENCY_HZ,
        water=species("water", WATER_MM * water, WIDTH_HZ + 2),
        b0_hz=field.astype(np.float32),
    )
