"""Fourier chemical shift imaging with WSVD coil combination."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from recon_core.coils.wsvd import combine
from recon_core.fourier.encoding import GridEncoding
from recon_core.model.geometry import Shape
from recon_core.model.kspace import KSpace
from recon_core.spectral.eddy import phasor, resample_phase, water_phase

WEIGHT_POINTS = 256  # of a grid's FIDs that fix its coil weights; the rest is mostly noise
BLOCK_BYTES = 16 << 20


def kspace_filter(name: str, kspace: KSpace) -> np.ndarray:
    """The weight of each encode, one at the centre. `acquired` keeps the weighting of the repeats."""
    if name == "acquired":
        return kspace.repeats / kspace.repeats.max()
    k = kspace.encodes
    floor = {"none": 1.0, "hamming": 0.54, "hann": 0.5}[name]
    edge = np.maximum(np.abs(k).max(axis=0), (np.ptp(k, axis=0) + 1) / 2)
    return np.prod(floor + (1 - floor) * np.cos(np.pi * k / edge), axis=1)


@dataclass(frozen=True)
class Fourier:
    """The zero-filled inverse DFT onto `shape`.

    It divides by the voxels of the scan's own `matrix`, so neither zero-filling nor leaving out
    outer encodes changes the value of a uniform region.
    """

    matrix: Shape
    shape: Shape
    filter: str = "none"

    def weights(self, kspace: KSpace) -> np.ndarray:
        return (kspace_filter(self.filter, kspace) / np.prod(self.matrix)).astype(np.float32)

    def channels(self, kspace: KSpace) -> np.ndarray:
        """Every channel's image: (voxels, channels, time)."""
        encoding, weights = GridEncoding(kspace.encodes, self.shape), self.weights(kspace)[:, None, None]
        image = np.empty((int(np.prod(self.shape)), *kspace.data.shape[1:]), np.complex64)
        for block in _channel_blocks(len(image), kspace):
            image[:, block] = encoding.adjoint(kspace.data[:, block] * weights)
        return image

    def combined(self, kspace: KSpace, vectors: np.ndarray) -> np.ndarray:
        """The combined image (voxels, time), without ever holding all channels' images."""
        encoding, weights = GridEncoding(kspace.encodes, self.shape), self.weights(kspace)
        uniform = np.ptp(weights) == 0
        image = np.zeros((len(vectors), kspace.points), np.complex64)
        for block in _channel_blocks(len(image), kspace):
            data = kspace.data[:, block] if uniform else kspace.data[:, block] * weights[:, None, None]
            image += combine(vectors[:, block], encoding.adjoint(data))
        return image * weights[0] if uniform else image

    def noise_gain(self, kspace: KSpace) -> float:
        """The SD of a voxel over the SD of one readout."""
        return float(np.sqrt(np.sum(self.weights(kspace).astype(float) ** 2 / kspace.repeats)))


def _channel_blocks(voxels: int, kspace: KSpace) -> list[slice]:
    step = max(1, BLOCK_BYTES // (8 * max(voxels, len(kspace.data)) * kspace.points))
    return [slice(start, start + step) for start in range(0, kspace.channels, step)]


def leading_signals(
    images: Callable[[KSpace], np.ndarray], frames: Sequence[KSpace], voxels: int
) -> np.ndarray:
    """The start of each frame's channel images, side by side in time, from which coil weights are found."""
    points = frames[0].points if voxels == 1 else max(WEIGHT_POINTS // len(frames), 16)
    parts = [images(frame.head(points)) for frame in frames]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


def eddy_phasor(water: np.ndarray, water_s: np.ndarray, times_s: np.ndarray, repair: bool) -> np.ndarray:
    """exp(i·phase) of combined water signals at `times_s`: the factor on each voxel's signal."""
    return phasor(resample_phase(water_phase(water, repair=repair), water_s, times_s))
