"""The phase of the eddy currents in each voxel, from a plain CSI water reference."""

from dataclasses import dataclass, replace

import numpy as np

from recon_core.fourier.csi import Fourier
from recon_core.fourier.encoding import GridEncoding
from recon_core.model.geometry import Shape
from recon_core.model.kspace import KSpace
from recon_core.spectral.eddy import phasor, resample_phase
from recon_core.spice.water import Eddy, estimate_eddy, water_fids

PASSES = 3  # a coarse image blurs the phase, so each pass finds a little that the last has left


@dataclass(frozen=True, eq=False)
class EddyPhase:
    parts: list[Eddy]

    @classmethod
    def of(cls, water: KSpace, shape: Shape, b0_hz: np.ndarray, water_hz: float) -> "EddyPhase | None":
        """What the water has beyond the field (voxels,). None if it is too weak."""
        fids = water_fids(water, shape, water_hz)
        parts: list[Eddy] = []
        while fids and len(parts) < PASSES and (part := estimate_eddy(fids, shape, b0_hz)):
            parts.append(part)
            images = Fourier(shape, shape).channels(fids) * phasor(-cls([part])(fids.times))[:, None]
            fids = replace(fids, data=GridEncoding(fids.encodes, shape).forward(images))
        return cls(parts) if parts else None

    def __call__(self, times_s: np.ndarray) -> np.ndarray:
        """Radians (voxels, times)."""
        each = (
            (own.mean + own.varying.maps @ own.varying.courses, own.varying.times_s) for own in self.parts
        )
        return np.sum([resample_phase(*own, times_s) for own in each], axis=0)

    def without_mean(self, kspace: KSpace) -> KSpace:
        """The samples less the mean of the phase over the object."""
        for part in self.parts:
            kspace = part.without_mean(kspace)
        return kspace
