"""Gives readouts the trajectory from a file. The chain puts it first when there is one."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from gadgets.chain.gadget import Gadget, GadgetSettings
from gadgets.chain.run import Run
from gadgets.placing.blips import whole_if_blipped
from readers.source import STOPPED_EARLY
from readers.trajectory import Paths
from recon_core.errors import InputError
from recon_core.model.readout import COUNTER, Readout, counters

KEPT = ("slice", "repetition")


class AttachTrajectory(Gadget):
    """Shots are numbered in the order in which their counters first occur, or else cyclically."""

    name = "trajectory"
    per_file = True

    @classmethod
    def claims(cls, run: Run) -> bool:
        if run.inputs.trajectory:  # it answers these refusals: a research sequence can look like imaging
            run.header = run.header.having(scan_kind=None, lacking=None)
        return bool(run.inputs.trajectory)

    def __init__(self, settings: GadgetSettings, run: Run) -> None:
        super().__init__(settings, run)
        if (trajectory := run.inputs.trajectory) is None:
            raise InputError("The trajectory gadget needs a file. Give one with --trajectory.")
        self.trajectory = trajectory
        self.repeats = run.header.repeat_counters.split()
        self.groups: dict[tuple[str, tuple[int, ...]], list[Readout]] = {}

    def on_readout(self, readout: Readout) -> Iterable[Readout]:
        role = readout.role
        if role not in self.trajectory.paths and role != "water":
            return (readout,)
        if readout.k is not None and role == "signal":
            raise InputError("The scan records its own trajectory. Leave out --trajectory.")
        if readout.k is not None:
            return (readout,)
        self.groups.setdefault((role, tuple(readout.counters[COUNTER[name]] for name in KEPT)), []).append(
            readout
        )
        return ()

    def finish(self) -> Iterable[Readout]:
        groups, self.groups, paths = self.groups, {}, self.trajectory.paths
        for (role, *_), readouts in groups.items():
            own = paths.get(role, paths["signal"])
            if (shots := self._shots(readouts, len(own.k))) is not None:
                for readout, shot in zip(readouts, shots, strict=True):
                    _attach(readout, own, shot)
                if role == "signal":
                    self._describe(readouts[0], own)
            elif role in paths:
                raise InputError(
                    f"The trajectory has {len(own.k)} shots, "
                    f"which does not fit the {len(readouts)} {role} readouts "
                    "or their counters. Give this scan's trajectory."
                )
        return [readout for readouts in groups.values() for readout in readouts]

    def _shots(self, readouts: list[Readout], count: int) -> list[int] | None:
        loops = [index for name, index in COUNTER.items() if name not in self.repeats]
        order: dict[tuple[int, ...], int] = {}
        shots = [order.setdefault(tuple(r.counters[i] for i in loops), len(order)) for r in readouts]
        if len(order) == count:
            return shots
        return (
            [n % count for n in range(len(readouts))]
            if len(order) == 1 and len(readouts) % count == 0
            else None
        )

    def _describe(self, first: Readout, paths: Paths) -> None:
        header, given = self.run.header, paths.k.shape[1]
        period = self.trajectory.samples_per_echo or (
            given if given < first.shape[1] - sum(first.discard) else 0
        )
        header = replace(header, matrix=self.trajectory.matrix or header.matrix)
        if period:
            header = header.having(samples_per_echo=period)
        stopped = any(STOPPED_EARLY in note for note in header.notes)  # by CSI's count of readouts
        self.run.header = header.having(whole_block=True) if stopped else header
        whole_if_blipped(self.run)
        self.run.warn(
            "The trajectory is from a file. That the scanner played it, with these signs, is not recorded."
        )


def _attach(readout: Readout, paths: Paths, shot: int) -> None:
    samples, given = readout.shape[1], paths.k.shape[1]
    # Without leading samples, trailing ones may be only the reader's guess from the rules of CSI.
    whole = not readout.discard[0] or (samples - sum(readout.discard)) % given
    if given == samples or (samples % given == 0 and whole):
        readout.discard = (0, 0)
    used = samples - sum(readout.discard)
    if used % given and given < used:
        raise InputError(
            f"The trajectory's {given} samples do not divide the readouts' {used}. "
            "Give this scan's trajectory."
        )
    readout.k = paths.k[shot][(np.arange(samples) - readout.discard[0]) % given]
    readout.user_float = (float(paths.delay_ms[shot]), *readout.user_float[1:])
    readout.counters = counters(**{name: readout.counters[COUNTER[name]] for name in KEPT})
