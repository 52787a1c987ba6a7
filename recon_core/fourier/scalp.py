"""Taking the scalp's signal out of phase-encoded k-space, by where it lies and not by its spectrum.

The encodes are d = scalp + tissue + noise. If each part is random within its region, its covariance between
two encodes is the region's transform at their difference, and the Wiener estimate of all but the scalp is
K (K + r·S)⁻¹ d: S is the scalp's covariance, K that of the rest, and r their ratio. This is the regularised
limit of Papoulis–Gerchberg extrapolation. One matrix serves every channel and time, so lines keep their
shapes and noise stays white.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.fft
import scipy.linalg
from scipy import ndimage

from recon_core.compartments.masks import coverage, labels_of
from recon_core.fourier.csi import Fourier
from recon_core.fourier.encoding import central_encodes
from recon_core.model.geometry import Grid, Shape
from recon_core.model.kspace import KSpace
from recon_core.model.volume import Volume
from recon_core.spectral.noise import Band

FINE_MM = 2.5
SMOOTH_CYCLES, SMOOTH_WEIGHT = 1.5, 1000.0  # of the tissue's slow variation, beside its voxel-wise one
FLOOR = 0.03  # the variance of noise and of whatever the mask misses, over the tissue's voxel-wise one
RATIO_PER_CONTRAST, MAX_RATIO = 25.0, 1e4
GAP_MM = 10.0  # from the scalp, past which unlabelled space may hold tissue
EMPTY = 1e-11  # of the largest encode's energy: the rounding error that zero-filling leaves


@dataclass(frozen=True, eq=False)
class Regions:
    """The share of scalp and of tissue in each voxel of a grid that divides the scan's."""

    scalp: np.ndarray
    tissue: np.ndarray
    voxel_mm: np.ndarray

    @classmethod
    def of(cls, mask: Volume, scalp_labels: list[int], grid: Grid) -> "Regions":
        """Tissue is every other label. Where those fill little of the head, so is unlabelled space."""
        shape = np.array(grid.shape)
        parts = np.clip(np.ceil(grid.fov_mm / shape / FINE_MM), 2, 3 if shape.min() > 1 else 6).astype(int)
        fine = grid.with_shape(np.where(shape > 1, shape * parts, 1).tolist())
        labels = labels_of(mask)
        fractions = coverage(mask, fine, labels).fractions.reshape(*fine.shape, -1)
        is_scalp, voxel_mm = np.isin(labels, scalp_labels), fine.fov_mm / fine.shape
        scalp, tissue = fractions[..., is_scalp].sum(-1), fractions[..., ~is_scalp & (labels > 0)].sum(-1)
        if scalp.any():
            far = ndimage.distance_transform_edt(scalp < 0.5 * scalp.max(), voxel_mm) > GAP_MM
            planes = [ndimage.binary_fill_holes(plane) for plane in np.moveaxis(~far, 2, 0)]
            enclosed = far & np.stack(planes, axis=2)
            inner = enclosed if enclosed.any() else far
            if tissue.sum() < 0.5 * enclosed.sum() or not tissue.any():
                tissue = np.maximum(tissue, inner)
        return cls(scalp, tissue, voxel_mm)

    @property
    def scalp_is_outside(self) -> bool:
        """Whether it lies further from the middle of the tissue than the tissue does. A lesion does not."""
        mm = np.indices(self.scalp.shape).reshape(3, -1).T * self.voxel_mm
        scalp, tissue = self.scalp.ravel(), self.tissue.ravel()
        squares = np.sum((mm - tissue @ mm / tissue.sum()) ** 2, axis=1)
        return bool(scalp @ squares / scalp.sum() > tissue @ squares / tissue.sum())

    def voxels(self, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        """Which voxels of the scan's grid are mainly scalp, and which tissue without scalp."""
        blocks = [size for fine, n in zip(self.scalp.shape, shape, strict=True) for size in (n, fine // n)]
        scalp, tissue = (
            own.reshape(blocks).mean(axis=(1, 3, 5)).ravel() for own in (self.scalp, self.tissue)
        )
        return scalp > 0.5 * scalp.max(), (tissue > 0.75 * tissue.max()) & (scalp <= 0.05)


def band_power(kspace: KSpace, shape: Shape, band_hz: Band) -> np.ndarray:
    """The power of all channels at each voxel and each frequency of a band."""
    hz = np.fft.fftfreq(kspace.points, kspace.dwell_s)
    inside = (hz >= band_hz[0]) & (hz <= band_hz[1])
    spectra = np.array([scipy.fft.fft(shot)[:, inside] for shot in kspace.data])
    image = Fourier(shape, shape).channels(replace(kspace, data=spectra))
    return np.sum(np.abs(image).astype(float) ** 2, axis=1)


def variance_ratio(contrast: float) -> float:
    """r, from the height of the scalp's lipid over that of the tissue's metabolites."""
    return min(RATIO_PER_CONTRAST * contrast, MAX_RATIO)


def acquired(kspace: KSpace) -> np.ndarray:
    """The shots that are not the zeros of an interpolated export."""
    energy = np.array([np.sum(np.abs(shot).astype(float) ** 2) for shot in kspace.data])
    return np.flatnonzero(energy > EMPTY * energy.max())


def _transform(region: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The mean of region(u)·exp(−2πi·(row − column)·u), for whole encodes."""
    shape = np.array(region.shape)
    index = tuple(np.subtract.outer(rows[:, a], columns[:, a]) % n for a, n in enumerate(shape))
    values = scipy.fft.fftn(region, norm="forward")[index]
    values *= np.exp(1j * np.pi * rows @ (1 - 1 / shape))[:, None]
    values *= np.exp(-1j * np.pi * columns @ (1 - 1 / shape))
    return values


def without_scalp(k: np.ndarray, regions: Regions, ratio: float, margin_mm: float) -> np.ndarray:
    """The matrix that takes the whole encodes `k` to what they would be without the scalp.

    The scalp's edges are blurred by a Gaussian of SD `margin_mm`, since no mask is exact.
    """
    k = np.round(k).astype(np.int32)
    slow = central_encodes([min(n, 9) for n in regions.tissue.shape]).astype(np.int32)
    variances = np.exp(-0.5 * np.sum(slow**2, axis=1) / SMOOTH_CYCLES**2)
    waves = _transform(regions.tissue, k, slow)
    rest = _transform(regions.tissue, k, k)
    rest += (waves * (SMOOTH_WEIGHT * variances / variances.sum())) @ waves.conj().T
    rest[np.diag_indices(len(k))] += FLOOR
    whole = _transform(ratio * ndimage.gaussian_filter(regions.scalp, margin_mm / regions.voxel_mm), k, k)
    whole += rest
    solved = scipy.linalg.cho_solve(scipy.linalg.cho_factor(whole, overwrite_a=True), rest, overwrite_b=True)
    return solved.conj().T.astype(np.complex64)
