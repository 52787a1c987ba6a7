"""Layouts that need all readouts before any can be placed: an encode table, and RAPID-SI's blips."""

from dataclasses import replace

import numpy as np

from gadgets.chain.values import by
from gadgets.placing.blips import LIN, PAR, PHS, SEG, check_unencoded, scan_blips, water_blips
from gadgets.placing.counters import gradient_signs, half_voxel
from gadgets.placing.placer import Placer
from gadgets.placing.tables import OLD_AREAS, TABLE_UNCONFIRMED, check_table, table_rows, table_signs
from protocols.encode_table import EncodeTable
from recon_core.errors import InputError
from recon_core.model.readout import Readout

Placed = tuple[list[Readout], list[Readout]]  # those placed, and the water that is left to its counters


def place_by_table(placer: Placer, table: EncodeTable, tabled: list[Readout]) -> Placed:
    """A water reference that does not fit the table is left to its counters."""
    run = placer.run
    groups: dict[tuple[object, ...], list[Readout]] = {}
    for readout in tabled:
        placer.framed(readout, placer.map.names)
        groups.setdefault((readout.role, readout.slice, readout.frame), []).append(readout)
    header = replace(run.header, matrix=table.matrix or run.header.matrix)
    shift = half_voxel(header) * bool(placer.settings.half_voxel)
    placed: list[Readout] = []
    left: list[Readout] = []
    for (role, *_), readouts in groups.items():
        steps = [placer.map.steps(readout) for readout in readouts]
        if role == "water" and len(set(steps)) != len(table.k):
            left += readouts
            continue
        check_table(run, table, readouts[0].placement)
        rows = table_rows(run, table, steps, placer.settings.table_order)
        k = table.k[:, placer.order] * placer.signs(table_signs(table, readouts[0].placement)) + 0.0
        turns = k * gradient_signs(readouts[0].placement) @ shift
        placed += [placer.placed(r, k[[row]], turns[row]) for r, row in zip(readouts, rows, strict=True)]
        if role == "water":
            run.warn(
                "The water reference has as many encodes as the table, so it was placed by the table too."
            )
    if placed and placer.settings.flip is None:
        run.warn(TABLE_UNCONFIRMED)
        if table.format_version == 1:
            run.warn(OLD_AREAS)
    if (np.abs(table.k).max(axis=0) > np.array(header.matrix) - 0.5).any():
        raise InputError(
            f"The encode table reaches outside the {by(header.matrix)} matrix. "
            "Give it one with the key matrix."
        )
    return placed, left


def place_by_blips(
    placer: Placer, signal: list[Readout], water: list[Readout], reference: list[Readout]
) -> Placed:
    """R shows only once all counters are known. Water that fits no R is left to the ordinary layout."""
    run = placer.run
    left: list[Readout] = []
    matrix, named = run.header.matrix, [getattr(placer.settings, axis) for axis in placer.settings.axes]
    if (signal or water) and placer.order != [0, 1, 2] and not all(named[:2]):
        raise InputError(
            "For RAPID-SI, name the counters with layout.read and layout.phase, not layout.axes."
        )
    check_unencoded(reference)
    placed = [placer.framed(placer.placed(r, np.zeros((1, 3))), (LIN, PHS, PAR, SEG)) for r in reference]
    for readouts in filter(None, (signal, water)):
        if readouts is signal:
            blips = scan_blips(run, signal, named)
        elif found := water_blips(run, water, placer.map.names if signal else named):
            blips = found
        else:
            left += water
            continue
        placer.map = blips.map
        for readout in readouts:
            placer.check_counted(readout, matrix)
            placed.append(placer.framed(placer.stepped(readout, blips.k(readout, matrix)), placer.map.names))
    return placed, left
