"""Placing one readout: its samples, its k and its frame."""

from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from gadgets.base import GadgetSettings
from gadgets.blipped import RAPID
from gadgets.counters import LAYOUTS, CounterMap, half_voxel
from gadgets.run import Run
from gadgets.table_rows import check_trajectory
from gadgets.values import Counter, Counters, Sizes, by, words
from recon_core.errors import InputError
from recon_core.limits import MAX_MATRIX
from recon_core.model.geometry import AXIS_NAMES, Shape
from recon_core.model.readout import COUNTER, Flag, Readout

NOT_LOOPS = ("slice", "user_5", "user_6", "user_7")  # converters put the centre of k-space in the last three
UNCONFIRMED = (
    "The direction of the spatial axes in raw Siemens CSI has not been confirmed on a scanner. Check it once "
    "with a phantom (docs/formats.md), then state the result with --set layout.flip."
)


class LayoutSettings(GadgetSettings):
    name: Literal["siemens-ve", "siemens-vb", "siemens-rapid"] | None = None
    read: Counter | None = None
    phase: Counter | None = None
    slice: Counter | None = None
    repeats: Counters | None = None
    matrix: Sizes | None = None
    flip: Annotated[tuple[Literal["read", "phase", "slice"], ...], BeforeValidator(words)] | None = None
    half_voxel: bool | None = None
    table_order: Literal["counters", "acquired"] | None = None
    leading_samples: int | None = Field(None, ge=0)


class Placer:
    """The conventions of one file: which counters encode, the signs of k and the shift of the origin."""

    def __init__(self, settings: LayoutSettings, run: Run) -> None:
        self.settings, self.run = settings, run
        parameters = run.header.parameters
        name = settings.name or str(parameters.get("Layout", "siemens-ve"))
        self.rapid = name == RAPID
        if self.rapid:
            name = "siemens-vb" if parameters.get("Layout") == "siemens-vb" else "siemens-ve"
        if name not in LAYOUTS:
            raise InputError(f"The layout {name[:40]!r} is unknown. Choose one with --set layout.name.")
        self.map = CounterMap(
            tuple(getattr(settings, a) or c for a, c in zip(AXIS_NAMES, LAYOUTS[name], strict=True))
        )
        stated = str(parameters.get("RepeatCounters", "average")).split() + ["set"] * self.rapid
        self.repeats = stated if settings.repeats is None else settings.repeats
        self.signs = np.array([-1.0 if axis in (settings.flip or ()) else 1.0 for axis in AXIS_NAMES])
        self.shift = np.zeros(3)

    def use_matrix(self, matrix: Shape) -> None:
        self.run.header = replace(self.run.header, matrix=matrix)
        self.shift = half_voxel(self.run.header) * (self.settings.half_voxel is not False)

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
        if given.shape[1] > 3 or not np.isfinite(given).all() or not abs(readout.user_float[0]) < 1e4:
            raise InputError(
                "The trajectory must be two or three finite values a sample, with its delay in user_float[0]."
            )
        given = given[:1] if (given == given[0]).all() else given
        k = np.zeros((len(given), 3))
        k[:, : given.shape[1]] = given
        header = self.run.header
        reach = np.maximum(header.matrix, header.reference_matrix or 1) * (
            1 if readout.role == "signal" else 4
        )
        if (np.abs(k).max(axis=0) > np.where(np.array(header.matrix) > 1, reach, reach - 0.5)).any():
            raise InputError(
                f"The trajectory reaches {np.abs(k).max():.4g}, far outside the {by(header.matrix)} matrix. "
                "Give k in cycles per field of view."
            )
        if (table := self.run.inputs.encodes) and readout.role == "signal":
            check_trajectory(table, k)
        readout.k, readout.start_s = k * self.signs, readout.user_float[0] * 1e-3
        return self.framed(readout, LAYOUTS["siemens-ve"])

    def from_counters(self, readout: Readout, matrix: Shape) -> Readout:
        self.check_counted(readout, matrix)
        if self.run.header.matrix == (1, 1, 1):
            readout.k = np.zeros((1, 3))
            return self.framed(readout, ())
        return self.framed(self.shifted(readout, self.map.k(readout, matrix), self.shift), self.map.names)

    def check_counted(self, readout: Readout, matrix: Shape) -> None:
        header = self.run.header
        if problem := header.parameters.get("UnknownEncoding") or (
            readout.flags & Flag.REVERSE and "readouts are reversed"
        ):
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
        self.run.constants["encode_counters"] = list(self.map.names)

    def framed(self, readout: Readout, encoding: tuple[str, ...]) -> Readout:
        readout.slice = 0 if "slice" in encoding else readout.counters[COUNTER["slice"]]
        readout.frame = tuple(
            (name, value)
            for name, value in zip(COUNTER, readout.counters, strict=True)
            if value and not (name in encoding or name in self.repeats or name in NOT_LOOPS)
        )
        return readout

    def shifted(self, readout: Readout, k: np.ndarray, shift: np.ndarray) -> Readout:
        if (turns := k @ shift).any():
            factor = np.exp(-2j * np.pi * turns).astype(np.complex64)
            readout.apply(lambda data: data * factor, readout.shape)
        readout.k = k * self.signs
        return readout
