"""What the water shows beyond one frequency and one decay: eddy currents, and dephasing within voxels."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.interpolate import BSpline

from recon_core.model.geometry import Shape
from recon_core.sparse.calibration.maps import HEAD_LEVEL, LEAST_APART_HZ, spread
from recon_core.spectral.eddy import MIN_SNR, phasor, resample_phase, water_phase

LEAST_POINTS = 8  # with fewer, the delays within an echo and the fat spoil the water's frequency
KNOTS_S = 0.008  # between the knots of a voxel's course, which thus holds about ±50 Hz
FAT_WIDTH_HZ, FAT_TERMS = 20.0, 3
NARROWEST_PERCENT = 25  # of the brain's voxels, which are not narrowed: enough to hold the ventricles
EDDY_REACH = 0.15  # of the FOV: the SD of the blur that keeps eddy currents, but no voxel's own phase
LEAST_LEVEL = 0.02  # of the narrowest lines' start, below which no dephasing is measured


@dataclass(frozen=True, eq=False)
class Course:
    """A value for each voxel at the times of the water reference."""

    values: np.ndarray  # (voxels, time)
    times_s: np.ndarray

    def continued(self, times_s: np.ndarray) -> np.ndarray:
        return resample_phase(self.values, self.times_s, times_s)

    def held(self, times_s: np.ndarray) -> np.ndarray:
        return self.continued(np.clip(times_s, self.times_s[0], self.times_s[-1]))


@dataclass(frozen=True, eq=False)
class WaterLines:
    """Each voxel's water over its first size, without fat and most noise.

    Voxels that are not `measured` have that of their neighbours.
    """

    shape: Shape
    signals: np.ndarray  # (voxels, time)
    times_s: np.ndarray
    measured: np.ndarray  # (voxels,) bool
    noise_sd: np.ndarray  # (voxels,) of `signals`

    def phase(self, repair_jumps: bool) -> Course:
        """Radians, for Klose's correction."""
        clear = np.abs(self.signals) > MIN_SNR * self.noise_sd[:, None]
        clear = np.logical_or.accumulate(clear[:, ::-1], axis=1)[:, ::-1]
        return Course(water_phase(self.signals * clear, repair=repair_jumps).radians, self.times_s)

    def dephasing(self, eddy: Course | None) -> Course:
        """The signals over the narrowest lines, for as long as those are clear, and at most 1 in size.

        They lack the phase `eddy`, or else all phase that is smooth in space.

        A field gradient through a voxel leaves the start of its signal as it is, where an exponential falls
        fastest. Dividing by the exponential of the same width would thus raise the start, and every fit.
        """
        size = np.abs(self.signals)
        narrowest = np.percentile(size[self.measured], 100 - NARROWEST_PERCENT, axis=0)
        floor = max(LEAST_LEVEL, 4 * MIN_SNR * float(np.median(self.noise_sd[self.measured])))
        count = max(int(np.logical_and.accumulate(narrowest > floor).sum()), 1)
        share = self.signals[:, :count] / np.maximum(size[:, :count], narrowest[:count])
        if eddy:
            return Course(share * phasor(-eddy.values[:, :count]), self.times_s[:count])
        share *= phasor(-np.angle(share[:, :1]))
        weighted = (share * np.abs(share) ** 2 * self.measured[:, None]).reshape(*self.shape, count)
        sigma = [*(EDDY_REACH * n * (n > 1) for n in self.shape), 0]
        common = ndimage.gaussian_filter(weighted, sigma, mode="constant").reshape(share.shape)
        return Course(share * phasor(-np.angle(common)), self.times_s[:count])


def water_lines(
    water: np.ndarray, times_s: np.ndarray, brain: np.ndarray, shape: Shape, fat_hz: float | None = None
) -> WaterLines | None:
    """From the water's image (voxels, time). None if it is within its noise all over the `brain`."""
    rows = np.flatnonzero(brain)
    own = water[rows] / (np.abs(water[rows]).max() or 1)
    smooth, noise_sd = _smoothed(own, times_s - times_s[0], fat_hz)
    first = np.abs(smooth[:, 0])
    wet = (first > HEAD_LEVEL * np.percentile(first, 90)) & (first > 3 * MIN_SNR * noise_sd)
    if not wet.any():
        return None
    known, weight = np.zeros((len(water), len(times_s) + 1), np.complex64), np.zeros(len(water), np.float32)
    known[rows[wet]] = np.column_stack([smooth, noise_sd])[wet] / first[wet, None]
    weight[rows[wet]] = first[wet]
    filled = np.where(weight[:, None] > 0, known, spread(known, weight, shape))
    filled /= np.maximum(np.abs(filled[:, :1]), 1e-6)
    return WaterLines(shape, filled[:, :-1], times_s, weight > 0, filled[:, -1].real)


def _smoothed(water: np.ndarray, times_s: np.ndarray, fat_hz: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Splines about each voxel's own frequency, and their noise SDs.

    Fat in the reference would beat against the water, and put sidebands of the residual water among the
    metabolites. A faster phase that all voxels share is an eddy current, so it is put back.
    """
    points, duration_s = len(times_s), float(times_s[-1])
    step = np.angle(np.sum(water[:, 1:] * water[:, :-1].conj(), axis=1))
    turn = phasor(np.outer(step, np.arange(points)))
    spans = min(round(duration_s / KNOTS_S), points // 3)
    degree = 3 if spans > 1 else 1
    knots = np.pad(np.linspace(0, duration_s, max(spans, 1) + 1), degree, "edge")
    design = splines = BSpline.design_matrix(times_s, knots, degree).toarray()
    band_hz = 1 / times_s[1]
    if fat_hz and spans > 2 and abs((fat_hz + band_hz / 2) % band_hz - band_hz / 2) > 1.5 * LEAST_APART_HZ:
        fat = np.exp(np.pi * (2j * fat_hz - FAT_WIDTH_HZ) * times_s)
        design = np.hstack([splines, fat[:, None] * np.vander(FAT_WIDTH_HZ * times_s, FAT_TERMS)])
    count, still = splines.shape[1], water * turn.conj()
    weights = still @ np.linalg.pinv(design).T
    smooth, left = weights[:, :count] @ splines.T, still - weights @ design.T
    noise_sd = np.median(np.abs(left[:, points // 2 :]), axis=1) * np.sqrt(
        count / (points - count) / np.log(2)
    )
    if spans > 1:
        smooth *= phasor(np.angle(np.sum((smooth + left) * smooth.conj(), axis=0)))
    return smooth * turn, noise_sd
