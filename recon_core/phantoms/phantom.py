"""An object to scan: ρ(u, t) = Σ amplitude(u) · fid(t) · exp(rate(u)·t) over its species."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from recon_core.errors import InputError
from recon_core.model.geometry import Grid, Shape, voxel_centres
from recon_core.model.volume import Volume

BLOCK_VOXELS = 2048  # whose signals are held at once


@dataclass(frozen=True, eq=False)
class Species:
    """A concentration map (x, y, z) and the FID of unit concentration as a function of seconds."""

    name: str
    amplitude: np.ndarray
    fid: Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Phantom:
    """Maps on `grid`, which is the scan's FOV divided more finely than the scan divides it.

    `species` are what the scan sees, and `water` what an unsuppressed reference sees.
    """

    grid: Grid
    labels: np.ndarray
    label_names: dict[int, str]
    species: tuple[Species, ...]
    frequency_hz: float
    nucleus: str = "1H"
    water: Species | None = None
    b0_hz: np.ndarray | None = None
    anatomy: np.ndarray | None = None
    broadening_hz: np.ndarray | None = None  # adds to every line's width

    @property
    def rate_per_s(self) -> np.ndarray:
        """2πi·b0 − π·broadening in each voxel."""
        rate = np.zeros(self.grid.shape, complex)
        if self.b0_hz is not None:
            rate += 2j * np.pi * self.b0_hz.astype(float)
        if self.broadening_hz is not None:
            rate -= np.pi * self.broadening_hz
        return rate

    @property
    def mask(self) -> Volume:
        return Volume(self.labels, self.grid.affine, "mask", self.label_names)

    def mean_fids(self, times_s: np.ndarray, *, b0: bool = True) -> dict[int, np.ndarray]:
        """The mean signal of each label that occurs, with or without the field's dephasing."""
        fids = np.array([species.fid(times_s) for species in self.species])
        amplitudes = np.array([species.amplitude.ravel() for species in self.species])
        result, rate = {}, self.rate_per_s.ravel()
        for label in np.unique(self.labels).tolist():
            inside = self.labels.ravel() == label
            if b0 and rate.any():
                voxels = np.flatnonzero(inside & amplitudes.any(axis=0))
                sums = sum(
                    amplitudes[:, block] @ np.exp(np.outer(rate[block], times_s))
                    for block in np.array_split(voxels, len(voxels) // BLOCK_VOXELS + 1)
                )
            else:
                sums = amplitudes[:, inside].sum(axis=1, keepdims=True)
            result[label] = (sums * fids).sum(axis=0) / inside.sum()
        return result

    def amplitude_maps(self, shape: Shape) -> dict[str, np.ndarray]:
        """Each species' mean concentration in the voxels of a coarser grid over the same FOV."""
        if any(fine % n for fine, n in zip(self.grid.shape, shape, strict=True)):
            raise InputError(f"The matrix {shape} must divide the phantom's, {self.grid.shape}.")
        blocks = [size for fine, n in zip(self.grid.shape, shape, strict=True) for size in (n, fine // n)]
        return {s.name: s.amplitude.reshape(blocks).mean(axis=(1, 3, 5)) for s in self.species}


def refine(grid: Grid, factor: int) -> Grid:
    """The same box with each encoded axis divided `factor` times more finely."""
    return grid.with_shape([n * factor if n > 1 else 1 for n in grid.shape])


def oblique_axes(about_x_deg: float, about_y_deg: float, in_plane_deg: float = 0.0) -> np.ndarray:
    """Read, phase and slice directions as rows: a transverse plane, turned in itself and tilted twice."""
    rotation = np.eye(3)
    for (a, b), degrees in (((0, 1), in_plane_deg), ((1, 2), about_x_deg), ((2, 0), about_y_deg)):
        step, cos, sin = np.eye(3), np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
        step[[a, a, b, b], [a, b, a, b]] = cos, -sin, sin, cos
        rotation = step @ rotation
    return rotation.T


def coordinates(shape: Shape) -> np.ndarray:
    """The u of every voxel: (x, y, z, 3)."""
    return np.stack(np.meshgrid(*(voxel_centres(n) for n in shape), indexing="ij"), axis=-1)


def radius(u: np.ndarray, centre: np.ndarray, semi_axes: np.ndarray, turn_deg: float = 0.0) -> np.ndarray:
    """The distance from the centre of an ellipsoid, in units that make its surface 1."""
    return np.linalg.norm((u - centre) @ oblique_axes(0, 0, turn_deg).T / semi_axes, axis=-1)


def smooth_field(u: np.ndarray, rng: np.random.Generator, cycles: float) -> np.ndarray:
    """A random field of about unit variance, made of waves of around `cycles` per FOV."""
    waves = 12
    phase = 2 * np.pi * (u @ rng.normal(0, cycles, (3, waves)) + rng.random(waves))
    return np.cos(phase).sum(axis=-1) * np.sqrt(2 / waves)
