"""From one slab's k-space to combined voxels: by WSVD weights, or by SENSE."""

from dataclasses import dataclass, field, replace

import numpy as np

from recon_core.coils.wsvd import coil_vectors, combine, in_phase, principal_vectors, starting_real
from recon_core.fourier.csi import Fourier, kspace_filter
from recon_core.fourier.encoding import is_undersampled
from recon_core.fourier.unfolding import Unfolding
from recon_core.model.geometry import Shape
from recon_core.model.kspace import KSpace, Scan, Slab
from recon_core.parallel import serial_blas

# Of the largest. Interpolation leaves such values at the edge of a masked map, and dividing by them would
# make the ringing there outshine the water.
FAINT_SENSITIVITY = 0.02


def within(kspace: KSpace, shape: Shape) -> KSpace:
    """The encodes that a grid can hold. A reference with more would alias on it."""
    k, half = kspace.encodes, np.array(shape) / 2
    inside = np.all(np.abs(k) <= half, axis=1)
    both_ends = (k == half) & np.any(k == -half, axis=0)
    keep = inside & ~both_ends.any(axis=1)
    return kspace if keep.all() else kspace.take(np.flatnonzero(keep))


def like(water: KSpace, signal: KSpace) -> KSpace | None:
    """The reference at the signal's own encodes, if it has them all. One operator then serves both."""
    rows = {key: row for row, key in enumerate(map(tuple, np.round(water.encodes, 4).tolist()))}
    order = [rows.get(key, -1) for key in map(tuple, np.round(signal.encodes, 4).tolist())]
    if min(order) < 0:
        return None
    same = order == list(range(len(rows)))
    return replace(water if same else water.take(np.array(order)), k=signal.k, repeats=signal.repeats)


def locates(water: KSpace | None, shape: Shape) -> bool:
    """Whether the reference tells voxels apart. An unencoded one says the same of all."""
    return water is not None and (len(water.k) > 1 or shape == (1, 1, 1))


def weighting_data(slab: Slab, shape: Shape) -> list[KSpace]:
    """What the coil weights come from: the water reference, or else every frame."""
    return [within(slab.water, shape)] if slab.water and locates(slab.water, shape) else slab.frames


@serial_blas()
def scan_vectors(fourier: Fourier, scan: Scan) -> list[np.ndarray]:
    """Each slab's coil vectors (voxels, channels). All frames share them, and all slabs one rule of phase."""
    voxels, first = int(np.prod(fourier.shape)), scan.slabs[0]
    if first.frames[0].channels == 1:
        return [np.ones((voxels, 1), np.complex64)] * len(scan.slabs)
    sources = [weighting_data(slab, fourier.shape) for slab in scan.slabs]
    scale = max(float(np.abs(frames[0].data[..., 0]).max()) for frames in sources) or 1.0
    parts = [fourier.coil_statistics(frames, scale) for frames in sources]
    vectors = principal_vectors(np.concatenate([grams for grams, _ in parts]))
    start = np.concatenate([first_sample for _, first_sample in parts])
    if locates(first.water, fourier.shape):
        vectors = starting_real(vectors, start)
    elif voxels > 1:
        vectors = in_phase(vectors, start.reshape(len(parts), *fourier.shape, -1))
    return np.split(vectors, len(parts))


@dataclass(frozen=True, eq=False)
class Imager:
    """`vectors` (voxels, channels) are unit WSVD vectors, or sensitivities when there is a `threshold`.

    SENSE is the truncated pseudo-inverse of Zhang's Eq. 3, with rows weighted by their repeats.
    """

    fourier: Fourier
    vectors: np.ndarray
    threshold: float | None = None
    _unfoldings: dict[bytes, Unfolding] = field(default_factory=dict)

    def image(self, kspace: KSpace) -> np.ndarray:
        """(voxels, time)."""
        if self.threshold is None:
            return self.fourier.combined(kspace, self.vectors)
        data = kspace.data
        if self.fourier.filter != "none":
            data = data * kspace_filter(self.fourier.filter, kspace).astype(np.float32)[:, None, None]
        return self._unfolding(kspace, self.threshold).image(data) * self._scale

    def noise_gain(self, kspace: KSpace) -> np.ndarray:
        """The SD of each voxel over the SD of one readout."""
        if self.threshold is None:
            return np.full(len(self.vectors), self.fourier.noise_gain(kspace))
        repeats = kspace.repeats / np.maximum(kspace_filter(self.fourier.filter, kspace), 1e-9) ** 2
        return self._unfolding(kspace, self.threshold).noise_gain(repeats) * self._scale

    def water(self, water: KSpace, *, smooth: bool = False) -> np.ndarray:
        """The image of a reference at any resolution. `smooth` unfolds it only if it would fold over."""
        shape = self.fourier.shape
        if self.threshold is None and not locates(water, shape):
            whole = combine(coil_vectors(water.data, phased=True), water.data)
            return np.repeat(whole / np.float32(np.prod(self.fourier.matrix)), len(self.vectors), axis=0)
        water = within(water, shape)
        if self.threshold is not None and smooth and not is_undersampled(water.encodes):
            power = np.sum(np.abs(self.vectors).astype(float) ** 2, axis=1, keepdims=True)
            floor = max(FAINT_SENSITIVITY**2 * power.max(), np.finfo(float).tiny)
            weights = (self.vectors / np.maximum(power, floor)).astype(np.complex64)
            return self.fourier.combined(water, weights)
        return self.image(water)

    @property
    def _scale(self) -> np.float32:
        return np.float32(len(self.vectors) / np.prod(self.fourier.matrix))

    def _unfolding(self, kspace: KSpace, threshold: float) -> Unfolding:
        key = kspace.encodes.tobytes() + kspace.repeats.tobytes()
        if (found := self._unfoldings.get(key)) is None:
            self._unfoldings.clear()
            weights = kspace.repeats / kspace.repeats.max()
            found = Unfolding(kspace.encodes, self.fourier.shape, self.vectors, weights, threshold)
            self._unfoldings[key] = found
        return found


def scan_imagers(fourier: Fourier, scan: Scan, threshold: float) -> list[Imager]:
    """One for each slab: SENSE if the scan has sensitivities."""
    grids = [slab.grid.with_shape(fourier.shape) for slab in scan.slabs]
    maps = [slab.sens.on(grid) for slab, grid in zip(scan.slabs, grids, strict=True) if slab.sens]
    if maps:
        return [Imager(fourier, sens, threshold) for sens in maps]
    return [Imager(fourier, vectors) for vectors in scan_vectors(fourier, scan)]
