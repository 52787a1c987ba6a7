"""Gives every readout its k, its time and its frame. Vendor conventions end here."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from gadgets.base import Gadget, GadgetSettings
from gadgets.blipped import (
    LIN,
    PAR,
    PHS,
    RAPID,
    SEG,
    check_unencoded,
    scan_blips,
    water_blips,
    whole_if_blipped,
)
from gadgets.counters import LAYOUTS, CounterMap, half_voxel
from gadgets.run import Run
from gadgets.table_rows import TABLE_UNCONFIRMED, check_table, check_trajectory, table_rows
from gadgets.values import Counter, Counters, Sizes, by, words
from protocols.encode_table import EncodeTable
from recon_core.errors import InputError
from recon_core.limits import MAX_MATRIX
from recon_core.model.geometry import AXIS_NAMES, Shape, as_shape
from recon_core.model.readout import COUNTER, Flag, Readout

NOT_LOOPS = ("slice", "user_5", "user_6", "user_7")  # converters put the centre of k-space in the last three
DWELL_RANGE_S = (5e-8, 0.1)
UNCONFIRMED = (
    "The direction of the spatial axes in raw Siemens CSI has not been confirmed on a scanner. Check it once "
    "with a phantom (docs/formats.md), then state the result with --set layout.flip."
)


class Layout(Gadget):
    name = "layout"
    per_file = True

    class Settings(GadgetSettings):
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

    def __init__(self, settings: Settings, run: Run) -> None:
        super().__init__(settings, run)
        parameters = run.header.parameters
        name = settings.name or str(parameters.get("Layout", "siemens-ve"))
        self.rapid = name == RAPID
        if self.rapid:
            whole_if_blipped(run)
            name = "siemens-vb" if parameters.get("Layout") == "siemens-vb" else "siemens-ve"
        if name not in LAYOUTS:
            raise InputError(f"The layout {name[:40]!r} is unknown. Choose one with --set layout.name.")
        self.map = CounterMap(
            tuple(getattr(settings, a) or c for a, c in zip(AXIS_NAMES, LAYOUTS[name], strict=True))
        )
        stated = str(parameters.get("RepeatCounters", "average")).split() + ["set"] * self.rapid
        self.repeats = stated if settings.repeats is None else settings.repeats
        self.signs = np.array([-1.0 if axis in (settings.flip or ()) else 1.0 for axis in AXIS_NAMES])
        # Converters fill in the read size by the rules of imaging, so it holds only once a counter bears it
        # out.
        self.doubtful = not ("MrsinodeFormat" in parameters or settings.matrix) and run.header.matrix[0] > 1
        self.held: list[Readout] = []
        self.water: list[Readout] = []
        self.blipped: dict[str, list[Readout]] = {"signal": [], "water": [], "reference": []}
        self.table = run.inputs.encodes
        self.tabled: list[Readout] = []
        self.encoded = None if settings.matrix else run.header.encoded_matrix
        self.counting: Shape | None = None
        self.skipped = 0
        self._use_matrix(as_shape(settings.matrix) if settings.matrix else run.header.matrix)

    def _use_matrix(self, matrix: Shape) -> None:
        self.run.header = replace(self.run.header, matrix=matrix)
        self.shift = half_voxel(self.run.header) * (self.settings.half_voxel is not False)

    def on_readout(self, readout: Readout) -> Iterable[Readout]:
        role = readout.role
        if role == "auxiliary" or 0 in readout.shape:
            self.skipped += 1
            return ()
        self._trim(readout, role)
        if role == "noise":
            return (readout,)
        if not DWELL_RANGE_S[0] <= readout.dwell_s <= DWELL_RANGE_S[1]:
            raise InputError(
                f"The dwell time, {readout.dwell_s * 1e6:g} µs, is not plausible. Give it with --dwell-us."
            )
        if readout.k is not None:
            return (self._from_trajectory(readout, readout.k),)
        if self.table and role in ("signal", "water"):
            self.tabled.append(readout)
            return ()
        if self.rapid and role in self.blipped:
            self.blipped[role].append(readout)
            return ()
        if role == "water" and self.run.header.matrix != (1, 1, 1):
            self.water.append(readout)
            return ()
        if role == "signal" and self.encoded and not self.counting:
            # Counters run over the encoded matrix, unless the first shows that they count in the whole one.
            small = all(step < size for step, size in zip(self.map.steps(readout), self.encoded, strict=True))
            self.counting, self.doubtful = self.encoded if small else self.run.header.matrix, False
        self.held.append(readout)
        if self.doubtful and role == "signal":
            self.doubtful = self.map.steps(readout)[0] < self.run.header.matrix[0] // 2
        return () if self.doubtful else self._release()

    def finish(self) -> Iterable[Readout]:
        placed = self._from_table(self.table) if self.table and self.tabled else []
        placed += self._from_blips()
        counted = [readout for readout in self.held if readout.role == "signal"] or self.held or self.water
        if self.doubtful and counted:
            self._infer_matrix(counted)
        if self.skipped:
            self.run.quality["auxiliary_readouts_skipped"] = self.skipped
        released = self._release()
        if self.water:
            matrix = self.run.header.matrix
            own = matrix if self.run.partial else self.map.water_matrix(self.water, matrix)
            if own not in (matrix, (1, 1, 1)):
                self.run.warn(
                    f"The water reference's matrix is not stated; {by(own)} was taken from its counters."
                )
            released += [self._from_counters(readout, own) for readout in self.water]
            self.water = []
        if self.table and self.table.matrix and placed:
            self.run.header = replace(self.run.header, matrix=self.table.matrix)
        return placed + released

    def _from_table(self, table: EncodeTable) -> list[Readout]:
        """A water reference that does not fit the table is left to its counters."""
        groups: dict[tuple[object, ...], list[Readout]] = {}
        for readout in self.tabled:
            self._framed(readout, self.map.names)
            groups.setdefault((readout.role, readout.slice, readout.frame), []).append(readout)
        header = replace(self.run.header, matrix=table.matrix or self.run.header.matrix)
        shift = half_voxel(header) * bool(self.settings.half_voxel)
        placed, self.tabled = [], []
        for (role, *_), readouts in groups.items():
            steps = [self.map.steps(readout) for readout in readouts]
            if role == "water" and len(set(steps)) != len(table.k):
                self.water += readouts
                continue
            check_table(self.run, table, readouts[0].placement)
            rows = table_rows(self.run, table, steps, self.settings.table_order)
            placed += [self._shifted(r, table.k[[row]], shift) for r, row in zip(readouts, rows, strict=True)]
            if role == "water":
                self.run.warn(
                    "The water reference has as many encodes as the table, so it was placed by the table too."
                )
        if placed and self.settings.flip is None:
            self.run.warn(TABLE_UNCONFIRMED)
        if (np.abs(table.k).max(axis=0) > np.array(header.matrix) - 0.5).any():
            raise InputError(
                f"The encode table reaches outside the {by(header.matrix)} matrix. "
                "Give it one with the key matrix."
            )
        return placed

    def _from_blips(self) -> list[Readout]:
        """R shows only once all counters are known. Water that fits no R is left to the ordinary layout."""
        signal, water, reference = self.blipped.values()
        self.blipped = {role: [] for role in self.blipped}
        matrix, named = self.run.header.matrix, [getattr(self.settings, axis) for axis in AXIS_NAMES]
        check_unencoded(reference)
        placed = [
            self._framed(self._shifted(r, np.zeros((1, 3)), self.shift), (LIN, PHS, PAR, SEG))
            for r in reference
        ]
        for readouts in filter(None, (signal, water)):
            if readouts is signal:
                blips = scan_blips(self.run, signal, named)
            elif found := water_blips(self.run, water, self.map.names if signal else named):
                blips = found
            else:
                self.water += water
                continue
            self.map = blips.map
            for readout in readouts:
                self._check_counted(readout, matrix)
                placed.append(
                    self._framed(self._shifted(readout, blips.k(readout, matrix), self.shift), self.map.names)
                )
        return placed

    def _shifted(self, readout: Readout, k: np.ndarray, shift: np.ndarray) -> Readout:
        if (turns := k @ shift).any():
            factor = np.exp(-2j * np.pi * turns).astype(np.complex64)
            readout.apply(lambda data: data * factor, readout.shape)
        readout.k = k * self.signs
        return readout

    def _infer_matrix(self, readouts: list[Readout]) -> None:
        stated, high = self.run.header.matrix, self.map.span(readouts)[1]
        if high[0] >= stated[0] // 2:
            return
        matrix = as_shape([high[0] + 1, *np.where(high[1:] == 0, 1, stated[1:])])
        self.run.warn(
            f"The header's matrix, {by(stated)}, does not fit the counters, "
            f"so {by(matrix)} was taken from them. "
            "If the scan was cut short, give the true one with --set layout.matrix."
        )
        self._use_matrix(matrix)

    def _release(self) -> list[Readout]:
        header, held, self.held = self.run.header, self.held, []
        reference = header.reference_matrix or header.matrix
        return [
            self._from_counters(r, reference if r.role == "reference" else self.counting or header.matrix)
            for r in held
        ]

    def _trim(self, readout: Readout, role: str) -> None:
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

    def _from_trajectory(self, readout: Readout, given: np.ndarray) -> Readout:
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
        if self.table and readout.role == "signal":
            check_trajectory(self.table, k)
        readout.k, readout.start_s = k * self.signs, readout.user_float[0] * 1e-3
        return self._framed(readout, LAYOUTS["siemens-ve"])

    def _from_counters(self, readout: Readout, matrix: Shape) -> Readout:
        self._check_counted(readout, matrix)
        if self.run.header.matrix == (1, 1, 1):
            readout.k = np.zeros((1, 3))
            return self._framed(readout, ())
        return self._framed(self._shifted(readout, self.map.k(readout, matrix), self.shift), self.map.names)

    def _check_counted(self, readout: Readout, matrix: Shape) -> None:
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

    def _framed(self, readout: Readout, encoding: tuple[str, ...]) -> Readout:
        readout.slice = 0 if "slice" in encoding else readout.counters[COUNTER["slice"]]
        readout.frame = tuple(
            (name, value)
            for name, value in zip(COUNTER, readout.counters, strict=True)
            if value and not (name in encoding or name in self.repeats or name in NOT_LOOPS)
        )
        return readout
