"""Placing one readout: its samples, its k and its frame."""

from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from gadgets.chain.gadget import GadgetSettings
from gadgets.chain.run import Run
from gadgets.chain.values import Axes, AxisOrder, Counter, Counters, Shift, Sizes, by
from gadgets.placing.counters import LAYOUTS, CounterMap, gradient_signs, half_voxel
from protocols.encode_table import EncodeTable
from recon_core.errors import InputError
from recon_core.limits import MAX_MATRIX
from recon_core.model.geometry import AXIS_NAMES, Shape
from recon_core.model.readout import COUNTER, Flag, Readout

Placed = tuple[list[Readout], list[Readout]]  # those placed, and the water that is left to its counters
RAPID = "siemens-rapid"
NOT_LOOPS = ("slice", "user_5", "user_6", "user_7")  # converters put the centre of k-space in the last three
MAX_DELAY_MS = 1e4  # past it, user_float[0] holds something else
REFERENCE_REACH = 4  # in matrices of the scan: a reference may have a finer grid than is stated
UNCONFIRMED = (
    "The slice direction and half-voxel centring of raw Siemens CSI have not been confirmed on a real CSI "
    "scan. Run `mrsinode check SCAN --against EXPORT` once, and state its result with --set layout.flip."
)


class LayoutSettings(GadgetSettings):
    name: Literal["siemens-ve", "siemens-vb", "siemens-rapid"] | None = None
    read: Counter | None = None
    phase: Counter | None = None
    slice: Counter | None = None
    repeats: Counters | None = None
    matrix: Sizes | None = None
    axes: AxisOrder = ("read", "phase", "slice")
    flip: Axes | None = None
    shift: Shift = (0.0, 0.0, 0.0)
    half_voxel: bool | None = None
    table_order: Literal["counters", "acquired"] | None = None
    leading_samples: int | None = Field(None, ge=0)


class Placer:
    """The conventions of one file: which counters encode, the signs of k and the shift of the origin."""

    def __init__(self, settings: LayoutSettings, run: Run) -> None:
        self.settings, self.run = settings, run
        name = settings.name or run.header.layout
        self.rapid = name == RAPID
        if self.rapid:
            name = "siemens-vb" if run.header.layout == "siemens-vb" else "siemens-ve"
        if name not in LAYOUTS:
            raise InputError(f"The layout {name[:40]!r} is unknown. Choose one with --set layout.name.")
        self.order = [AXIS_NAMES.index(axis) for axis in settings.axes]
        named = [getattr(settings, a) or c for a, c in zip(AXIS_NAMES, LAYOUTS[name], strict=True)]
        self.map = CounterMap(tuple(named[axis] for axis in self.order))
        stated = run.header.repeat_counters.split() + ["set"] * self.rapid
        self.repeats = stated if settings.repeats is None else settings.repeats
        self.half_voxel = self.shift = np.zeros(3)  # in shares of the FOV

    def use_matrix(self, matrix: Shape) -> None:
        self.run.header = replace(self.run.header, matrix=matrix)
        self.half_voxel = half_voxel(self.run.header) * (self.settings.half_voxel is not False)
        table = self.run.inputs.encodes
        voxels = np.array((table and table.matrix) or self.run.scan_matrix or matrix)
        if np.any(np.array(self.settings.shift)[voxels == 1]):
            raise InputError(f"layout.shift moves an axis that the {by(matrix)} scan does not encode.")
        self.shift = self.settings.shift / voxels

    def signs(self, usual: np.ndarray) -> np.ndarray:
        """The factors on k. `layout.flip` takes the place of the usual ones; it does not add to them."""
        if self.settings.flip is None:
            return usual
        return np.array([-1.0 if axis in self.settings.flip else 1.0 for axis in AXIS_NAMES])

    def trim(self, readout: Readout, role: str) -> None:
        channels, samples = readout.shape
        first, last = readout.discard[0], samples - readout.discard[1]
        if self.settings.leading_samples is not None and role != "noise":
            first, last = (
                self.settings.leading_samples,
                min(samples, self.settings.leading_samples + last - first),
            )
        if last - first < 2:
            raise InputError(
                f"A readout of {samples} samples has fewer than two left after dropping {first} leading "
                f"and {samples - last} trailing ones. Check layout.leading_samples and the file."
            )
        if role == "signal":
            self.run.constants["leading_samples_dropped"] = first
        if last - first < samples:
            readout.apply(lambda data: data[:, first:last], (channels, last - first))
            if readout.k is not None and len(readout.k) > 1:
                readout.k = readout.k[first:last]
        readout.discard = (0, 0)

    def from_trajectory(self, readout: Readout, given: np.ndarray) -> Readout:
        if (
            given.shape[1] > 3
            or not np.isfinite(given).all()
            or not abs(readout.user_float[0]) < MAX_DELAY_MS
        ):
            raise InputError(
                "The trajectory must be two or three finite values a sample, with its delay in user_float[0]."
            )
        given = given[:1] if (given == given[0]).all() else given
        k = np.zeros((len(given), 3))
        k[:, : given.shape[1]] = given
        k = k[:, self.order]
        header = self.run.header
        reach = np.maximum(header.matrix, header.reference_matrix or 1) * (
            1 if readout.role == "signal" else REFERENCE_REACH
        )
        if (np.abs(k).max(axis=0) > np.where(np.array(header.matrix) > 1, reach, reach - 0.5)).any():
            raise InputError(
                f"The trajectory reaches {np.abs(k).max():.4g}, far outside the {by(header.matrix)} matrix. "
                "Give k in cycles per field of view."
            )
        if (table := self.run.inputs.encodes) and readout.role == "signal":
            _check_trajectory(table, k)
        readout.start_s = readout.user_float[0] * 1e-3
        return self.framed(self.placed(readout, k * self.signs(np.ones(3))), LAYOUTS["siemens-ve"])

    def from_counters(self, readout: Readout, matrix: Shape) -> Readout:
        self.check_counted(readout, matrix)
        if self.run.header.matrix == (1, 1, 1):
            readout.k = np.zeros((1, 3))
            return self.framed(readout, ())
        return self.framed(self.stepped(readout, self.map.k(readout, matrix)), self.map.names)

    def check_counted(self, readout: Readout, matrix: Shape) -> None:
        header = self.run.header
        if problem := header.unknown_encoding or (readout.flags & Flag.REVERSE and "readouts are reversed"):
            raise InputError(
                f"The encoding is not one that mrsinode knows ({problem}). "
                "Supply the scan as MRD with a trajectory."
            )
        if header.matrix == (1, 1, 1):
            return
        if max(matrix) > MAX_MATRIX:
            raise InputError(
                f"The matrix {by(matrix)} is past the limit of {MAX_MATRIX} a side. Check the header."
            )
        if self.settings.flip is None:
            self.run.warn(UNCONFIRMED)
        readout.counted = True
        self.run.constants["encode_counters"] = list(self.map.names)

    def framed(self, readout: Readout, encoding: tuple[str, ...]) -> Readout:
        readout.slice = 0 if "slice" in encoding else readout.counters[COUNTER["slice"]]
        readout.frame = tuple(
            (name, value)
            for name, value in zip(COUNTER, readout.counters, strict=True)
            if value and not (name in encoding or name in self.repeats or name in NOT_LOOPS)
        )
        return readout

    def stepped(self, readout: Readout, steps: np.ndarray) -> Readout:
        """Place a readout of a Siemens sequence by its gradient steps from the centre of k-space."""
        signs = self.signs(gradient_signs(readout.placement))
        if readout.role == "signal":
            self.run.constants["mirrored_axes"] = [a for a, s in zip(AXIS_NAMES, signs, strict=True) if s < 0]
        return self.placed(readout, steps * signs + 0.0, steps @ self.half_voxel)

    def placed(self, readout: Readout, k: np.ndarray, turns: np.ndarray | float = 0.0) -> Readout:
        """Give the readout its k, and multiply it by exp(2πi·(turns − k·shift))."""
        if (turns := turns - k @ self.shift).any():
            factor = np.exp(2j * np.pi * turns).astype(np.complex64)
            readout.apply(lambda data: data * factor, readout.shape)
        readout.k = k
        return readout


def _check_trajectory(table: EncodeTable, k: np.ndarray) -> None:
    """A scan that records its k needs no table, but must not contradict one."""
    if len(k) > 1 or np.abs(table.k - k).max(axis=1).min() > 1e-3:
        raise InputError(
            f"The scan records k = {k[0].round(3).tolist()}, which is not in the encode table. "
            "Leave out --encodes."
        )
