"""Placing readouts by an encode table: which row each one is, and whether the table belongs to the scan."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gadgets.chain.run import Run
from gadgets.chain.values import by
from gadgets.placing.counters import gradient_signs, half_voxel
from gadgets.placing.placer import Placed, Placer
from protocols.encode_table import EncodeTable
from recon_core.errors import InputError
from recon_core.model.readout import Readout

Steps = tuple[int, ...]
SAME_DIRECTION = 0.02  # between the components of unit vectors: about a degree
TABLE_UNCONFIRMED = (
    "The encodes are placed by a table. That the sequence played them with these signs, about the centre of "
    "the field of view, is not recorded. Check it once with a phantom, then state it with --set layout.flip."
)
OLD_AREAS = (
    "This encode table is of version 1, whose encodes.txt printed gradient areas of the wrong sign. "
    "If the sequence played those, the result is mirrored: add --set layout.flip=read,phase,slice."
)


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


def table_signs(table: EncodeTable, placement: tuple[float, ...]) -> np.ndarray:
    """−1 for read if the scan names the table's read axis by its other end, as a converter's header does."""
    axes = np.reshape(placement[3:], (3, 3))
    reversed_read = table.grid and np.linalg.det(table.grid.axes) * np.linalg.det(axes) < -0.5
    if reversed_read and table.grid and np.abs(table.grid.axes[1:] - axes[1:]).max() <= SAME_DIRECTION:
        return np.array([-1.0, 1.0, 1.0])
    return np.ones(3)


def check_table(run: Run, table: EncodeTable, placement: tuple[float, ...]) -> None:
    header = run.header
    if table.nucleus and table.nucleus != header.nucleus:
        raise InputError(
            f"The encode table is for {table.nucleus} and the scan is {header.nucleus}. "
            "Give this scan's table."
        )
    if not (grid := table.grid) or min(header.fov_mm) <= 0:
        return
    if (np.abs(grid.fov_mm / header.fov_mm - 1)[table.k.any(axis=0)] > 0.005).any():
        raise InputError(
            f"The encode table is for a field of view of {grid.fov_mm.round(1).tolist()} mm, "
            "and the scan has "
            f"{list(header.fov_mm)} mm. Give this scan's table."
        )
    stated = grid.centre_mm.any() or not np.array_equal(grid.axes, np.eye(3))
    moved = (
        np.abs(grid.centre_mm - placement[:3]).max() > 1
        or np.abs((grid.axes.T * table_signs(table, placement)).T.ravel() - placement[3:]).max()
        > SAME_DIRECTION
    )
    if stated and any(placement[3:]) and moved:
        run.warn(
            "The encodes were planned for another position or orientation, "
            "so they are not the best for this scan."
        )


def table_rows(run: Run, table: EncodeTable, steps: Sequence[Steps], order: str | None) -> np.ndarray:
    """The row for each readout of one slice and frame, from its encode counters (read, phase, slice).

    Counters decide where they run over the table's own lattice; otherwise the order of acquisition does.
    """
    rows, distinct = len(table.k), list(dict.fromkeys(steps))
    if len(distinct) == 1 and len(steps) in (rows, table.repeats.sum()):
        return np.repeat(np.arange(rows), 1 if len(steps) == rows else table.repeats)
    if len(distinct) != rows:
        raise InputError(
            f"The encode table has {rows} rows, but the scan's counters give {len(distinct)} encodes "
            f"in {len(steps)} readouts. Give this scan's table."
        )
    counted = _lattice_rows(table.k, np.array(distinct))
    chosen = order or ("acquired" if counted is None else "counters")
    if counted is None:
        counted = np.argsort(np.lexsort(np.array(distinct).T))
    acquired = np.arange(rows)
    if order is None and not np.array_equal(counted, acquired):
        run.warn(
            "The counters do not run in the order of the encode table's rows; the readouts were placed by "
            f"{'their counters' if chosen == 'counters' else 'their order'}. See layout.table_order."
        )
    row_of = dict(zip(distinct, counted if chosen == "counters" else acquired, strict=True))
    return np.array([row_of[step] for step in steps])


def _lattice_rows(k: np.ndarray, steps: np.ndarray) -> np.ndarray | None:
    """The nth counter value of an axis is its nth k, in the order in which the table first has them."""
    table_index, scan_index = [], []
    for values, counters in zip(np.round(k, 6).T, steps.T, strict=True):
        _, first, inverse = np.unique(values, return_index=True, return_inverse=True)
        table_index.append(np.argsort(np.argsort(first))[inverse])
        scan_index.append(np.unique(counters, return_inverse=True)[1])
    ours, theirs = (tuple(int(axis.max()) + 1 for axis in index) for index in (table_index, scan_index))
    if np.prod(ours) != len(k) or (ours != theirs and sum(n > 1 for n in theirs) == 1):
        return None
    rows = {cell: row for row, cell in enumerate(zip(*table_index, strict=True))}
    if ours != theirs or len(rows) != len(k):
        raise InputError(
            f"The encode table has {by(ours)} steps, and the scan {by(theirs)}. Give this scan's table."
        )
    return np.array([rows[cell] for cell in zip(*scan_index, strict=True)])
