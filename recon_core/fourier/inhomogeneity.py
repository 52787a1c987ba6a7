"""What multiplies the signal at each place and time: the diagonal of A⁻¹ in Zhang's Eqs. 10 to 12."""

from dataclasses import dataclass, replace

import numpy as np

from recon_core.fourier.csi import Fourier
from recon_core.fourier.encoding import GridEncoding, is_undersampled
from recon_core.fourier.voxels import within
from recon_core.model.geometry import Grid, voxel_positions
from recon_core.model.kspace import KSpace
from recon_core.model.volume import Volume
from recon_core.spectral.eddy import WaterPhase, phasor, resample_phase, water_phase

PROFILE_FLOOR = 0.02  # of the largest: a weaker voxel is set to zero rather than divided by its profile


@dataclass(frozen=True, eq=False)
class Inhomogeneity:
    """A receive profile, a field map in Hz, and the phase of the water in each voxel of `grid`."""

    grid: Grid
    profile: Volume | None = None
    b0: Volume | None = None
    water: WaterPhase | None = None
    water_s: np.ndarray | None = None

    @property
    def varies(self) -> bool:
        """Whether it changes in time."""
        return self.b0 is not None or self.water is not None

    def with_water(self, signals: np.ndarray, water: KSpace, repair: bool) -> "Inhomogeneity":
        """Add the phase of `signals`, the image of `water`.

        The water has felt the field too. So that a field map does not count twice, the phase that the map
        alone would give at the reference's resolution is taken out of it.
        """
        if self.b0 is not None:
            shape, encodes = self.grid.shape, within(water, self.grid.shape).encodes
            field = phasor(2 * np.pi * np.outer(self.b0.on(self.grid, extend=True), water.times))
            expected = np.abs(signals[:, :1]) * field
            if not is_undersampled(encodes):
                encoded = GridEncoding(encodes, shape).forward(expected)[:, None]
                blurred = KSpace.phase_encoded(encoded, encodes, water.dwell_s)
                expected = Fourier(shape, shape).channels(blurred)[:, 0]
            signals = signals * phasor(-np.angle(expected))
        return replace(self, water=water_phase(signals, repair=repair), water_s=water.times)

    def at(self, times_s: np.ndarray, u: np.ndarray | None = None) -> np.ndarray | None:
        """The factor at the points `u`, or at the voxels: (points, times or 1). None if it is all one."""
        points = voxel_positions(self.grid.shape) if u is None else u
        factor = None
        if self.water is not None and self.water_s is not None:
            factor = phasor(resample_phase(self.water.radians, self.water_s, times_s))
            if u is not None:
                shape = np.array(self.grid.shape)
                voxel = np.clip(np.floor((u + 0.5) * shape).astype(int), 0, shape - 1)
                factor = factor[np.ravel_multi_index(tuple(voxel.T), self.grid.shape)]
        if self.b0 is not None:
            radians_per_s = (2 * np.pi * self.b0.at(self.grid, points, extend=True)).astype(np.float32)
            field = phasor(np.outer(radians_per_s, times_s.astype(np.float32)))
            factor = field if factor is None else np.multiply(factor, field, out=field)
        if self.profile is not None:
            gain = self.profile.at(self.grid, points, extend=True).reshape(-1, 1).astype(np.complex64)
            if self.water is not None:
                gain = np.abs(gain).astype(np.complex64)  # the water's phase holds the coil's
            factor = gain if factor is None else np.multiply(factor, gain, out=factor)
        return factor

    def correction(self, times_s: np.ndarray) -> np.ndarray | None:
        """A itself, at the voxels."""
        if (factor := self.at(times_s)) is None:
            return None
        if self.profile is None:
            return factor.conj()
        gain = np.abs(factor[:, :1])
        return np.divide(1, factor, out=np.zeros_like(factor), where=gain > PROFILE_FLOOR * gain.max())

    def removed(self, image: np.ndarray, times_s: np.ndarray) -> np.ndarray:
        """The image (..., voxels, time), corrected in place."""
        if (correction := self.correction(times_s)) is not None:
            image *= correction
        return image
