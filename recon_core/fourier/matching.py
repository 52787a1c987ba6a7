"""Finding the mirroring and shift that lay one reconstruction of a scan on another.

Both become maps of a few spectral bands on a periodic lattice whose index 0 is the centre of the FOV.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from recon_core.model.spectra import Spectra

BANDS, KEPT_BANDS = 16, 4
PROTON_PPM = (0.0, 5.5)
LONGEST_DECAY_S = 0.025  # of the weighting, about the T2* of tissue
FLAT = 0.1  # SD over mean
SPACE = (-3, -2, -1)


def band_maps(spectra: Spectra, other: Spectra) -> np.ndarray:
    """The signal's size in overlapping bands of the range that both cover: (bands, read, phase, slice).

    Magnitudes do not depend on how either side phased its voxels or combined its coils. The factor t keeps
    the tails of water, which the scanner may have removed, out of the other bands.
    """
    both = (spectra, other)
    low, high = max(own.ppm()[0] for own in both), min(own.ppm()[-1] for own in both)
    if spectra.nucleus == "1H":
        low, high = max(low, PROTON_PPM[0]), min(high, PROTON_PPM[1])
    centres, step = np.linspace(low, high, BANDS, retstep=True)
    decay_s = min(LONGEST_DECAY_S, *(own.points * own.dwell_s / 5 for own in both))
    times = spectra.times[spectra.times < spectra.start_s + 8 * decay_s] - spectra.start_s
    weighted = spectra.data[0, ..., : len(times)] * (times * np.exp(-times / decay_s)).astype(np.float32)
    weighted /= np.abs(weighted).max() or 1
    size = max(len(times), 4 * BANDS)
    power = np.abs(np.fft.fftshift(np.fft.fft(weighted, size), axes=-1)) ** 2
    windows = np.clip(1 - np.abs(spectra.ppm(size)[:, None] - centres) / abs(step), 0, None)
    return np.moveaxis(np.sqrt(power @ windows.astype(np.float32)), -1, 0)


@dataclass(frozen=True, eq=False)
class Target:
    """The other reconstruction's maps (bands, lattice), and a weight of one where it has voxels."""

    maps: np.ndarray
    weight: np.ndarray

    @classmethod
    def gathered(cls, values: np.ndarray, cells: np.ndarray, shape: Sequence[int]) -> "Target":
        """From values (bands, points) and the lattice indices (points, 3) nearest to those points."""
        flat, size = np.ravel_multi_index(tuple(cells.T), shape, mode="wrap"), int(np.prod(shape))
        counts = np.bincount(flat, minlength=size)
        means = np.array([np.bincount(flat, band, size) for band in values]) / np.maximum(counts, 1)
        return cls(means.reshape(-1, *shape), (counts > 0).reshape(shape).astype(float))

    @property
    def is_flat(self) -> bool:
        """Whether its strongest band is about the same everywhere, which leaves nothing to match."""
        values = self.maps[np.argmax(self.maps.sum(SPACE))][self.weight > 0]
        return bool(values.std() <= FLAT * values.mean())

    def correlations(self, maps: np.ndarray) -> np.ndarray:
        """Pearson's r with `maps` moved by every lattice step at once, as a mean over the strongest bands.

        This is the masked normalised cross-correlation of Padfield (IEEE Trans Image Process 21:2706, 2012).
        """
        count = self.weight.sum()
        centred = (self.maps - self.maps.sum(SPACE, keepdims=True) / count) * self.weight
        spread = np.sqrt((centred**2).sum(SPACE))
        strength = spread * maps.std(SPACE)
        kept = np.argsort(strength)[-KEPT_BANDS:]
        own = maps[kept].astype(float)
        variance = _slide(self.weight, own**2) - _slide(self.weight, own) ** 2 / count
        floor = 1e-8 * count * np.mean(own**2) + np.finfo(float).tiny  # what rounding leaves of a flat map
        scale = np.sqrt(np.maximum(variance, floor)) * np.maximum(spread[kept], 1e-300)[:, None, None, None]
        total = strength[kept].sum() or 1
        return np.tensordot(strength[kept], _slide(centred[kept], own) / scale, 1) / total


def _slide(fixed: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """Σ_x fixed(x) · moved(x − s) for every periodic shift s."""
    product = np.fft.rfftn(fixed, axes=SPACE) * np.fft.rfftn(moved, axes=SPACE).conj()
    return np.fft.irfftn(product, moved.shape[-3:], axes=SPACE)


def mirrored(maps: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """The maps (bands, lattice) reflected about index 0 of these spatial axes."""
    for axis in axes:
        maps = np.roll(np.flip(maps, axis + 1), 1, axis + 1)
    return maps
