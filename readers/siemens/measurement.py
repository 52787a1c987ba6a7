"""What each readout of a measurement is, from the protocol and the readouts' own headers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from readers.pulseq.marks import marked
from readers.siemens.completeness import checked_for_completeness, surplus_repeats
from readers.siemens.header import build_header, matrix, repeat_counters, slice_boxes
from readers.siemens.mdh import AVE, ECO, IDE, MRD_ORDER, PHS, SET, SLI, Mdh
from readers.siemens.protocol import Protocol
from readers.siemens.rings import ring_header
from readers.siemens.sequences import (
    SEVERAL_ECHOES,
    Schedule,
    gradient_scaling,
    pulseq_signature,
    stepped_loops,
    water_in_phs,
)
from recon_core.model.geometry import Shape
from recon_core.model.header import Header
from recon_core.model.loops import INDIRECT, edit_loop
from recon_core.model.readout import COUNTERS, NOWHERE, Flag, Readout, placement

CLOSING = Flag.LAST_IN_MEASUREMENT | Flag.LAST_IN_SLICE


@dataclass(frozen=True)
class Roles:
    """Rules that turn a readout's header into what it would be, had the sequence marked everything."""

    water_in_phs: bool = False
    water_in_calibration: bool = False
    schedule: Schedule | None = None
    repeat: int = AVE  # the counter that runs through the schedule
    step: int = SET  # and the one that takes the edit steps

    def marked(self, head: Mdh) -> Mdh:
        if not head.is_signal:
            is_water = self.water_in_calibration and head.flags & Flag.CALIBRATION
            return head._replace(flags=head.flags | Flag.WATER) if is_water else head
        if self.water_in_phs and not head.counters[PHS]:
            return head._replace(flags=head.flags | Flag.WATER)
        if self.schedule is None:
            return head
        transient, counters = self.schedule.transient(head.counters[self.repeat]), list(head.counters)
        counters[self.repeat] = 0
        counters[AVE] = transient.number
        if self.schedule.edit_steps > 1:
            counters[self.step] = transient.step
        return head._replace(flags=head.flags | transient.flags, counters=tuple(counters))


@dataclass(frozen=True)
class Description:
    """A measurement's header, and what `label` needs to complete each of its readouts."""

    header: Header
    roles: Roles
    placements: dict[int, tuple[float, ...]]  # by the slice counter
    wanted_samples: int  # 0 to leave each readout as it is cut

    def label(self, readout: Readout, head: Mdh) -> Readout:
        head = self.roles.marked(head)
        readout.flags, readout.counters = head.flags, head.mrd_counters
        readout.placement = self.placements.get(head.counters[SLI], NOWHERE)
        readout.discard = head.extra_samples(0 if head.flags & Flag.NOISE else self.wanted_samples)
        return readout


def describe(protocol: Protocol, is_vb: bool, heads: Sequence[Mdh], ended: bool) -> Description:
    """`ended` says whether the end marker followed the readouts."""
    stored = [head for head in heads if head.is_signal] or list(heads)
    shape = matrix(protocol, np.array([head.counters for head in stored]))
    if (signature := pulseq_signature(protocol)) is not None:
        return _of_pulseq(protocol, is_vb, stored, shape, signature)
    schedule = Schedule.of(protocol)
    roles = _roles(protocol, schedule, is_vb, heads, shape == (1, 1, 1), ended)
    marked = list(map(roles.marked, stored))
    signal = [head for head in marked if head.is_signal]
    boxes = slice_boxes(protocol, shape, heads)
    header = build_header(protocol, is_vb, signal or marked, shape, boxes[stored[0].counters[SLI]])
    wanted = 0
    if rings := ring_header(header, protocol, stored, [head for head in heads if head.flags & Flag.NOISE]):
        header, roles = rings, Roles(water_in_calibration=True)
    elif header.scan_kind == "spectroscopy":
        header = _with_repeats(header, schedule, roles, signal or marked, protocol.integer("lAverages"))
        header = _with_loops(header, protocol, roles, stored)
        if not header.unknown_encoding:
            wanted = int(header.spectral_points * (header.oversampling or 1))
    header = checked_for_completeness(header, protocol, signal, ended)
    places = {counter: placement(box.centre_mm, box.axes) for counter, box in boxes.items() if box}
    return Description(header, roles, places, wanted)


def _of_pulseq(
    protocol: Protocol, is_vb: bool, heads: Sequence[Mdh], shape: Shape, signature: str
) -> Description:
    """Only the place is the protocol's. Its timing is a placeholder, and counters say nothing of k."""
    box = protocol.box("sSliceArray.asSlice[0]", shape)
    header = build_header(protocol, is_vb, heads, shape, box)
    header = replace(header, echo_time_ms=None, repetition_time_ms=None, flip_angle_deg=None)
    header = replace(header, notes=tuple(n for n in header.notes if not n.startswith(SEVERAL_ECHOES)))
    header = header.noting(*gradient_scaling(protocol))
    places = {head.counters[SLI]: placement(box.centre_mm, box.axes) for head in heads} if box else {}
    return Description(marked(header, signature), Roles(), places, 0)


def _roles(
    protocol: Protocol, schedule: Schedule, is_vb: bool, heads: Sequence[Mdh], one_voxel: bool, ended: bool
) -> Roles:
    if not (signal := [head for head in heads if head.is_signal]):
        return Roles()
    counters = np.array([head.counters for head in signal])
    finished = ended and bool(signal[-1].flags & CLOSING)
    if not schedule.is_plain:
        in_set = counters[:, SET].any() and "set" in repeat_counters(schedule.total, is_vb, counters)
        repeat = SET if in_set else AVE
        without_water = finished and counters[:, repeat].max() + 1 == schedule.averages < schedule.total
        step = IDE if counters[:, SET].any() and not in_set else SET
        return Roles() if without_water else Roles(schedule=schedule, repeat=repeat, step=step)
    may_hide_water = not (is_vb or any(head.flags & Flag.WATER for head in heads))
    phs_is_free = one_voxel or not is_vb
    unfinished = may_hide_water and not finished
    return Roles(water_in_phs=phs_is_free and water_in_phs(protocol, counters[:, PHS].tolist(), unfinished))


def _with_repeats(
    header: Header, schedule: Schedule, roles: Roles, signal: Sequence[Mdh], stated: int
) -> Header:
    """The header with the counters that may be averaged, and notes on what else the repeats hold."""
    repeats = header.repeat_counters
    notes = schedule.notes() if roles.schedule or not schedule.known else []
    if schedule.known:
        repeats = "average" if roles.schedule else repeats
        notes += surplus_repeats(signal, repeats, stated)
    else:
        repeats = "none"
    return header.having(repeat_counters=repeats).noting(*notes)


def _with_loops(header: Header, protocol: Protocol, roles: Roles, stored: Sequence[Mdh]) -> Header:
    if roles.schedule and roles.schedule.edit_steps > 1:
        return header.looping(**{COUNTERS[MRD_ORDER.index(roles.step)]: edit_loop(roles.schedule.conditions)})
    echoes, ide_steps = (max(head.counters[index] for head in stored) + 1 for index in (ECO, IDE))
    loops = stepped_loops(protocol, echoes, ide_steps)
    if any(loop.tag == INDIRECT for loop in loops.values()):  # each echo time is then recorded
        header = replace(
            header, notes=tuple(note for note in header.notes if not note.startswith(SEVERAL_ECHOES))
        )
    return header.looping(**loops)
