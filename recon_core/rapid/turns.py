"""What the fields do to each voxel's signal."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from recon_core.model.geometry import Shape

STEEPNESS = 8  # of the loss of a voxel whose signal leaves k-space


@dataclass(frozen=True, eq=False)
class Turns:
    """`b0_hz` is (voxels, layers): the field at even steps through a slice that is not encoded.

    `eddy` gives any further phase (voxels, times) at the times.
    """

    b0_hz: np.ndarray
    shape: Shape
    eddy: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def mean_hz(self) -> np.ndarray:
        return self.b0_hz.mean(axis=1)

    def phase(self, times_s: np.ndarray) -> np.ndarray:
        """Radians (voxels, times), without the dephasing within voxels."""
        return 2 * np.pi * np.outer(self.mean_hz, times_s) + (self.eddy(times_s) if self.eddy else 0)

    def at(self, times_s: np.ndarray) -> np.ndarray:
        """The factor (voxels, times).

        Along an encoded axis, a gradient moves the signal through k-space. On a grid it would come back at
        the other edge, so it is faded out as it passes half a cycle per voxel.
        """
        factor = np.exp(1j * self.phase(times_s))
        if self.b0_hz.shape[1] > 1:
            offsets_hz = (self.b0_hz.T - self.mean_hz)[..., None]
            factor *= sum(np.exp(2j * np.pi * own * times_s) for own in offsets_hz) / len(offsets_hz)
        for axis in np.flatnonzero(np.array(self.shape) > 1):
            step_hz = np.gradient(self.mean_hz.reshape(self.shape), axis=axis)
            factor /= 1 + np.outer(2 * step_hz, times_s) ** STEEPNESS
        return factor
