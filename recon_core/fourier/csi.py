"""Fourier chemical shift imaging with WSVD coil combination."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import iadd

import numpy as np

from recon_core.coils.wsvd import gram
from recon_core.fourier.encoding import GridEncoding, density_weights, is_integer, is_orthogonal
from recon_core.fourier.lines import Hybrid
from recon_core.model.geometry import Shape
from recon_core.model.kspace import KSpace
from recon_core.parallel import in_threads, serial_blas, shares

THREAD_VALUES = 1 << 20  # the least work that is worth a thread
WEIGHT_POINTS = 256  # of a grid's FIDs that fix its coil weights; the rest is mostly noise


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
        """The filter, times the share of k-space that each encode stands for if some lie close together."""
        k, weights = kspace.encodes, kspace_filter(self.filter, kspace) / np.prod(self.matrix)
        if not is_integer(k):
            weights = weights * density_weights(k)
        elif not is_orthogonal(k, self.shape):
            _, same, counts = np.unique(np.round(k), axis=0, return_inverse=True, return_counts=True)
            weights = weights / counts[same.ravel()]
        return weights.astype(np.float32)

    def channels(self, kspace: KSpace) -> np.ndarray:
        """Every channel's image: (voxels, channels, time)."""
        return self._image(kspace, None, (int(np.prod(self.shape)), kspace.channels))

    def combined(self, kspace: KSpace, vectors: np.ndarray) -> np.ndarray:
        """The combined image (voxels, time), without ever holding all channels' images."""
        return self._image(kspace, vectors, (len(vectors),))

    def _image(self, kspace: KSpace, vectors: np.ndarray | None, shape: tuple[int, ...]) -> np.ndarray:
        if hybrid := self._hybrid(kspace):
            return hybrid.channels() if vectors is None else hybrid.combined(vectors)
        encoding, weights = GridEncoding(kspace.encodes, self.shape), self.weights(kspace)
        image = np.empty((*shape, kspace.points), np.complex64)

        def fill(part: slice) -> None:
            for voxels, times, block in encoding.adjoint_blocks(kspace.data[..., part], weights, vectors):
                image[voxels, ..., part][..., times] = block

        in_threads(fill, self._shares(kspace))
        return image

    def _hybrid(self, kspace: KSpace, scale: float = 1.0) -> Hybrid | None:
        """What was transformed during the scan, which serves only if all encodes weigh the same."""
        if kspace.lines is None or np.ptp(weights := self.weights(kspace)) > 0:
            return None
        return kspace.lines.hybrid(kspace, self.shape, float(weights[0]) / scale)

    def _shares(self, kspace: KSpace) -> list[slice]:
        return shares(kspace.points, THREAD_VALUES // (int(np.prod(self.shape)) * kspace.channels))

    def coil_statistics(self, frames: Sequence[KSpace], scale: float) -> tuple[np.ndarray, np.ndarray]:
        """Each voxel's Gram matrix of the channels over the start of all frames, and its first sample.

        `scale` is about the size of the data, and keeps their squares within single precision.
        """
        points = frames[0].points if self.shape == (1, 1, 1) else max(WEIGHT_POINTS // len(frames), 16)
        size = int(np.prod(self.shape))

        def grams_of(kspace: KSpace, part: slice) -> np.ndarray:
            weights = self.weights(kspace) / np.float32(scale)
            blocks = GridEncoding(kspace.encodes, self.shape).adjoint_blocks(kspace.data[..., part], weights)
            grams = np.zeros((size, kspace.channels, kspace.channels), np.complex64)
            for voxels, _, block in blocks:
                grams[voxels] += gram(block)
            return grams

        def parts_of(head: KSpace) -> list[np.ndarray]:
            if len(head.k) ** 2 < size and is_integer(head.encodes):
                return [self._grams_of_few(head, scale)]
            if hybrid := self._hybrid(head, scale):
                return [hybrid.grams()]
            return in_threads(partial(grams_of, head), self._shares(head))

        grams = (part for frame in frames for part in parts_of(frame.head(points)))
        return reduce(iadd, grams), self.channels(frames[0].head(1))[..., 0] / np.float32(scale)

    @serial_blas()
    def _grams_of_few(self, kspace: KSpace, scale: float) -> np.ndarray:
        """A product of images is the transform of the encodes' correlation, which is quick for few encodes.

        It is in double precision, since a faint voxel's matrix is then a small difference of large terms.
        """
        count, channels, k = len(kspace.k), kspace.channels, np.round(kspace.encodes)
        weights = self.weights(kspace).astype(float) / scale
        rows = (kspace.data * weights[:, None, None]).reshape(-1, kspace.points)
        pairs = (rows @ rows.conj().T).reshape(count, channels, count, channels).swapaxes(1, 2)
        lags, which = np.unique((k[:, None] - k).reshape(-1, 3), axis=0, return_inverse=True)
        correlation = np.zeros((len(lags), channels, channels), complex)
        for own, products in zip(which.reshape(count, count), pairs, strict=True):
            np.add.at(correlation, own, products)
        encoding = GridEncoding(lags, self.shape)
        grams = np.empty((math.prod(self.shape), channels, channels), np.complex64)
        for channel in range(channels):
            grams[:, channel] = encoding.adjoint(correlation[:, channel])
        return grams

    def noise_gain(self, kspace: KSpace) -> float:
        """The SD of a voxel over the SD of one readout."""
        return float(np.sqrt(np.sum(self.weights(kspace).astype(float) ** 2 / kspace.repeats)))

    def noise_factor(self, kspace: KSpace, mixing: np.ndarray) -> np.ndarray:
        """The factor on each voxel's noise SD, when the shots have been multiplied by `mixing`."""
        sources = (mixing / np.sqrt(kspace.repeats)).astype(np.complex64)
        image = self.channels(replace(kspace, data=sources[:, None]))
        return np.linalg.norm(image[:, 0], axis=1) / self.noise_gain(kspace)
