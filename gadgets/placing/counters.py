"""Phase encodes from loop counters, as a vendor's sequences number them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from recon_core.errors import InputError
from recon_core.model.geometry import AXIS_NAMES, Shape, as_shape
from recon_core.model.header import Header
from recon_core.model.readout import COUNTER, Readout

LAYOUTS = {
    "siemens-ve": ("segment", "kspace_encode_step_1", "kspace_encode_step_2"),
    "siemens-vb": ("kspace_encode_step_1", "phase", "kspace_encode_step_2"),
}


@dataclass(frozen=True)
class CounterMap:
    """The counter of each axis (or `none`). Step N//2 of N is the centre of k-space."""

    names: tuple[str, ...]

    def steps(self, readout: Readout) -> tuple[int, ...]:
        return tuple(0 if name == "none" else readout.counters[COUNTER[name]] for name in self.names)

    def k(self, readout: Readout, matrix: Shape) -> np.ndarray:
        steps = self.steps(readout)
        for axis, (step, size) in enumerate(zip(steps, matrix, strict=True)):
            if step >= size:
                raise InputError(
                    f"The counter {self.names[axis]} reaches {step}, "
                    f"but the {AXIS_NAMES[axis]} axis has {size} steps, "
                    "so the encoding is unknown. "
                    f"Name it with --set layout.{AXIS_NAMES[axis]}=COUNTER or layout.matrix."
                )
        return np.array([[step - size // 2 for step, size in zip(steps, matrix, strict=True)]], float)

    def span(self, readouts: Sequence[Readout]) -> tuple[np.ndarray, np.ndarray]:
        steps = np.array([self.steps(readout) for readout in readouts])
        return steps.min(axis=0), steps.max(axis=0)

    def water_matrix(self, readouts: Sequence[Readout], matrix: Shape) -> Shape:
        """The matrix in which a reference counts: the scan's, unless its steps start again from zero."""
        low, high = self.span(readouts)
        sizes = np.array(matrix)
        own = (high == 0) | ((low <= 1) & (low + high < 2 * (sizes // 2) - 2)) | (high >= sizes)
        return as_shape(np.where(own, high + 1, sizes))


def final_matrix(header: Header) -> Shape:
    """The matrix to which the scanner interpolates, which is never smaller than the acquired one."""
    matrix, final = np.array(header.matrix), header.final_matrix
    return as_shape(np.where((final >= matrix) & (matrix > 1), final, matrix) if len(final) == 3 else matrix)


def half_voxel(header: Header) -> np.ndarray:
    """Siemens sequences move the origin by half a voxel of an even final matrix. In shares of the FOV.

    The raw samples carry exp(−2πi k·this), with k counted along the gradients.
    """
    final = np.array(final_matrix(header))
    return np.where(final % 2 == 0, 0.5 / final, 0.0)


@lru_cache(maxsize=256)
def gradient_signs(placement: tuple[float, ...]) -> np.ndarray:
    """Our k for one positive step of a Siemens sequence's read, phase and slice gradient.

    A higher field is a positive frequency, so a step gives exp(+2πi·g) at g along the gradient: k = −1.
    The gradients' own directions, which converters pass on, are left-handed. Right-handed axes, such as
    the TWIX reader's, have read reversed.
    """
    left_handed = np.linalg.det(np.reshape(placement[3:], (3, 3))) < -0.5
    return np.array([-1.0 if left_handed else 1.0, -1.0, -1.0])


class Counting:
    """Finds the matrix in which an interpolated scan counts: the acquired one, or on VB the final one.

    12 steps of 16 run from 0 to 11 or from 2 to 13, so the first step outside 2 to 11 decides an axis.
    """

    def __init__(self, acquired: Shape, final: Shape) -> None:
        self.acquired, self.final = np.array(acquired), np.array(final)
        self.low, self.high = self.final.copy(), np.zeros(3, int)
        self.decided = acquired == final
        self.uninterpolated = as_shape(acquired) if self.decided else None

    def see(self, steps: Sequence[int]) -> None:
        if not self.decided:
            self.low, self.high = np.minimum(self.low, steps), np.maximum(self.high, steps)
            self.decided = bool(np.all(self._proves_acquired() | (self.high >= self.acquired)))

    def _proves_acquired(self) -> np.ndarray:
        return (self.low < self.final // 2 - self.acquired // 2) | (self.final // 2 == self.acquired // 2)

    def matrix(self) -> Shape:
        """An axis that no step decides takes the matrix whose centre is nearer the middle of its steps."""
        if self.uninterpolated:
            return self.uninterpolated
        nearer = self.low + self.high > self.acquired // 2 + self.final // 2 - 1
        final = ((self.high >= self.acquired) | nearer) & ~self._proves_acquired()
        return as_shape(np.where(final, self.final, self.acquired))
