"""Keeps some of the phase encodes or one slice.

A readout that is dropped here is never read from its file.
"""

from collections.abc import Iterable

import numpy as np
from pydantic import Field

from gadgets.chain.gadget import Gadget, GadgetSettings
from gadgets.chain.run import Run
from gadgets.chain.values import Encodes, Sizes, by, per_axis
from recon_core.errors import InputError
from recon_core.fourier.encoding import nearest_first
from recon_core.model.readout import Readout

Encode = tuple[float, ...]


class Select(Gadget):
    """Which encodes lie nearest the centre is known only at the end, so doubtful ones are held back."""

    name = "select"

    class Settings(GadgetSettings):
        central: Sizes | None = None
        step: Sizes | None = None
        elliptical: bool = False
        encodes: Encodes | None = None
        slice: int | None = Field(None, ge=0)

    def __init__(self, settings: Settings, run: Run) -> None:
        super().__init__(settings, run)
        self.nearest: list[list[float]] = [[], [], []]
        self.held: dict[Encode, list[Readout]] = {}
        self.acquired: set[Encode] = set()
        self.passed: set[Encode] = set()
        self.dropped: set[Encode] = set()
        self.selects = bool(settings.central or settings.step or settings.elliptical or settings.encodes)
        self.slices: set[int] = set()
        self.whole_steps = True

    def on_readout(self, readout: Readout) -> Iterable[Readout]:
        role = readout.role
        if role != "noise" and self.settings.slice is not None:
            self.slices.add(readout.slice)
            if readout.slice != self.settings.slice:
                return ()
        if role != "signal" or not self.selects:
            return (readout,)
        if readout.k is None or len(readout.k) > 1:
            raise InputError(
                "Encodes cannot be selected, as k moves during these readouts. Leave out --central."
            )
        encode = tuple(round(value, 4) + 0.0 for value in readout.k[0].tolist())
        if encode not in self.acquired:
            self._judge(encode)
        if encode in self.dropped:
            return ()
        if encode in self.passed:
            return (readout,)
        if self._among_nearest(encode):
            self.held.setdefault(encode, []).append(readout)
        return ()

    def _judge(self, encode: Encode) -> None:
        self.acquired.add(encode)
        if not self._wanted(encode):
            self.dropped.add(encode)
        elif self.settings.central:
            self._rank(encode)
        else:
            self.passed.add(encode)

    def _wanted(self, encode: Encode) -> bool:
        settings = self.settings
        if not (settings.step or settings.elliptical or settings.encodes):
            return True
        matrix, k = self.run.header.matrix, np.array(encode)
        steps = np.array(per_axis(settings.step, matrix, fill=(1, 1, 1)) if settings.step else 1)
        if settings.step and (k % steps).any():
            return False
        radii = np.array(per_axis(settings.central, matrix) if settings.central else matrix) * steps / 2
        if settings.elliptical and np.sum((k / radii) ** 2) > 1:
            return False
        return not settings.encodes or bool(np.abs(np.array(settings.encodes) - k).max(axis=1).min() < 1e-3)

    def _rank(self, encode: Encode) -> None:
        matrix = self.run.header.matrix
        counts = per_axis(self.settings.central, matrix)
        if any(count > size for count, size in zip(counts, matrix, strict=True)):
            raise InputError(
                f"--central {by(counts)} is more than the scan's {by(matrix)} encodes. Ask for fewer."
            )
        self.whole_steps &= all(value.is_integer() for value in encode)
        for values, value, count in zip(self.nearest, encode, counts, strict=True):
            if value not in values and (
                len(values) < count or nearest_first(value) < nearest_first(values[-1])
            ):
                values[:] = sorted([*values, value], key=nearest_first)[:count]
                self.held = {key: held for key, held in self.held.items() if self._among_nearest(key)}
        if self.whole_steps and all(
            -(n // 2) <= value < n - n // 2 for value, n in zip(encode, counts, strict=True)
        ):
            self.passed.add(encode)

    def _among_nearest(self, encode: Encode) -> bool:
        return all(value in values for value, values in zip(encode, self.nearest, strict=True))

    def finish(self) -> Iterable[Readout]:
        if self.slices and self.settings.slice not in self.slices:
            raise InputError(
                f"There is no slice {self.settings.slice}. Give select.slice one of {sorted(self.slices)}."
            )
        if self.acquired:
            self.run.quality["encodes_acquired"] = len(self.acquired)
            self.run.thinned = len(self.acquired) > len(self.passed | self.held.keys())
            for listed in self.settings.encodes or ():
                if np.abs(np.array(list(self.acquired)) - listed).max(axis=1).min() >= 1e-3:
                    raise InputError(
                        f"select.encodes lists {listed}, which the scan does not have. Remove it."
                    )
        if self.acquired and self.settings.central:
            counts = per_axis(self.settings.central, self.run.header.matrix)
            kept = tuple(len({encode[axis] for encode in (*self.passed, *self.held)}) for axis in range(3))
            if kept != counts:
                self.run.warn(
                    f"--central asked for {by(counts)} encodes; the scan's own steps gave {by(kept)}."
                )
        return [readout for held in self.held.values() for readout in held]
