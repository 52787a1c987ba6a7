"""Phase encodes from loop counters, as a vendor's sequences number them."""

from collections.abc import Sequence
from dataclasses import dataclass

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


def half_voxel(header: Header) -> np.ndarray:
    """Siemens sequences move the origin by half a voxel of an even final matrix. In shares of the FOV."""
    matrix = np.array(header.matrix)
    final = header.numbers("FinalMatrix")
    if len(final) == 3:
        matrix = np.where((final >= matrix) & (matrix > 1), final, matrix)
    return np.where(matrix % 2 == 0, 0.5 / matrix, 0.0)
