"""What a scan says about each voxel before any method runs: its coil vector and its eddy-current phase."""

from dataclasses import dataclass

import numpy as np

from recon_core.coils.wsvd import coil_vectors, combine
from recon_core.fourier.csi import Fourier, eddy_phasor, leading_signals
from recon_core.model.geometry import Shape
from recon_core.model.kspace import KSpace, Scan, Slab


def within(kspace: KSpace, shape: Shape) -> KSpace:
    """The encodes that a grid can hold. A reference with more would alias on it."""
    k, half = kspace.encodes, np.array(shape) / 2
    inside = np.all(np.abs(k) <= half, axis=1)
    both_ends = (k == half) & np.any(k == -half, axis=0)
    keep = inside & ~both_ends.any(axis=1)
    return kspace if keep.all() else kspace.take(np.flatnonzero(keep))


def locates(water: KSpace | None, shape: Shape) -> bool:
    """Whether the reference tells voxels apart. An unencoded one says the same of all."""
    return water is not None and (len(water.k) > 1 or shape == (1, 1, 1))


def weighting_data(slab: Slab, shape: Shape) -> list[KSpace]:
    """What the coil weights come from: the water reference, or else every frame."""
    return [within(slab.water, shape)] if slab.water and locates(slab.water, shape) else slab.frames


def scan_vectors(fourier: Fourier, scan: Scan) -> list[np.ndarray]:
    """Each slab's coil vectors (voxels, channels). All frames share them, and all slabs one rule of phase."""
    voxels, first = int(np.prod(fourier.shape)), scan.slabs[0]
    if first.frames[0].channels == 1:
        return [np.ones((voxels, 1), np.complex64)] * len(scan.slabs)
    parts = [
        leading_signals(fourier.channels, weighting_data(slab, fourier.shape), voxels) for slab in scan.slabs
    ]
    signals = parts[0] if len(parts) == 1 else np.concatenate(parts)
    return np.split(coil_vectors(signals, phased=locates(first.water, fourier.shape)), len(parts))


@dataclass(frozen=True, eq=False)
class WaterImage:
    """The combined water signal of each voxel: (voxels, time)."""

    signals: np.ndarray
    times_s: np.ndarray

    @classmethod
    def of(cls, fourier: Fourier, water: KSpace, vectors: np.ndarray) -> "WaterImage":
        if locates(water, fourier.shape):
            return cls(fourier.combined(within(water, fourier.shape), vectors), water.times)
        whole = combine(coil_vectors(water.data, phased=True), water.data) / np.float32(
            np.prod(fourier.matrix)
        )
        return cls(np.repeat(whole, len(vectors), axis=0), water.times)

    def phasor(self, times_s: np.ndarray, repair: bool) -> np.ndarray:
        """What eddy currents and the field have multiplied each voxel's signal by: (voxels, times)."""
        return eddy_phasor(self.signals, self.times_s, times_s, repair)
