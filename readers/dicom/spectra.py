"""DICOM spectra: one file, or one series out of a folder."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from pydicom import Dataset

from readers.dicom import philips, siemens, standard
from readers.dicom.averages import with_checked_averages
from readers.dicom.export import Export, Kind
from readers.dicom.files import acquisition_order, find, load, parsing, read_series, series_name
from readers.dicom.planes import stack
from readers.image_space import WATER_ONLY, Frame, dwell_time, image_source
from readers.siemens.sequences import Schedule
from readers.source import ReadOptions, Source
from recon_core.errors import InputError
from recon_core.model.geometry import Grid
from recon_core.model.header import Header
from recon_core.model.loops import INDIRECT, Loop, edit_loop
from recon_core.model.readout import Flag

FORMATS = {
    standard.STORAGE: ("DICOM spectroscopy", standard.read_standard),
    siemens.STORAGE: ("Siemens IMA", siemens.read_classic),
    philips.STORAGE: ("Philips private DICOM", philips.read_private),
}
SAME_FREQUENCY_HZ = 0.5
Looped = tuple[list[Frame], dict[str, Loop]]
Member = tuple[Path, Dataset]


def is_spectroscopy(dataset: Dataset) -> bool:
    kind = dataset.get("SOPClassUID")
    return kind in (standard.STORAGE, philips.STORAGE) or siemens.is_classic_spectroscopy(dataset)


def open_dicom(path: Path, options: ReadOptions) -> Source:
    with parsing(path):
        members, notes = _select(path, options.measurement)
        name, read = FORMATS[members[0][1].SOPClassUID]
        exports = []
        for member, dataset in members:
            with parsing(member):
                exports.append(read(dataset, options))
        first = next((export for export in exports if not export.kinds[0].water), exports[0])
        if len({(e.data.shape[1:], e.dwell_s, e.header.nucleus) for e in exports}) > 1:
            raise InputError("The files differ in size, dwell time or nucleus. Give one file at a time.")
        if np.ptp([e.header.frequency_hz for e in exports]) > SAME_FREQUENCY_HZ:
            notes.append("The files differ in transmitter frequency; the first one's sets every ppm axis.")
        grid, order = _stacked(exports)
        every_kind = [kind for export in exports for kind in export.kinds]
        kinds = [every_kind[index] for index in order[0]]
        if all(kind.water for kind in kinds):
            kinds = [kind._replace(water=False) for kind in kinds]
            notes.append(WATER_ONLY)
        kinds = with_checked_averages(members[0][1], kinds)
        frames, loops = _scheduled(members[0][1], len(kinds), notes) or _frames(kinds)
        header = _timed(first.header, kinds, notes).looping(**loops)
        header = replace(header, parameters=header.parameters | read_series(members[0][1]))
        data = np.concatenate([export.data for export in exports])[order].transpose(3, 2, 0, 1, 4)
        return image_source(
            name,
            [member for member, _ in members],
            header,
            grid if first.placed else None,
            data[:, :, :, :, None],
            dwell_time(first.dwell_s, options),
            frames=frames,
            start_s=first.start_s,
        )


def _stacked(exports: Sequence[Export]) -> tuple[Grid, np.ndarray]:
    first = exports[0]
    grid, order = stack([plane for export in exports for plane in export.planes])
    thickness_mm = first.thickness_mm or float(first.planes[0].fov_mm[2])
    if len(order) > 1 and (first.thickness_mm or abs(thickness_mm - grid.spacing_mm[2]) > 0.01):
        grid = replace(grid, thickness_mm=thickness_mm)
    return grid, np.array(order)


def _frames(kinds: Sequence[Kind]) -> Looped:
    """Signal frames stay apart, as repetitions of their timing and edit step. Water frames are averaged."""
    signal = [kind for kind in kinds if not kind.water]
    timings = list(dict.fromkeys((kind.echo_time_ms, kind.repetition_time_ms) for kind in signal))
    edits = list(
        dict.fromkeys((k.edit_step, k.edit_condition) for k in sorted(signal, key=lambda k: k.edit_step))
    )
    frames, seen = [], Counter[tuple[int, int]]()
    for kind in kinds:
        if kind.water:
            frames.append(Frame(Flag.WATER, {}))
            continue
        timing = timings.index((kind.echo_time_ms, kind.repetition_time_ms))
        edit = edits.index((kind.edit_step, kind.edit_condition))
        frames.append(Frame(0, {"contrast": timing, "set": edit, "repetition": seen[timing, edit]}))
        seen[timing, edit] += 1
    loops = {"set": edit_loop(condition for _, condition in edits)} if len(edits) > 1 or edits[0][1] else {}
    if len(timings) > 1:
        stated = zip(("EchoTime", "RepetitionTime"), zip(*timings, strict=True), strict=True)
        varied = {key: ms for key, ms in stated if len(set(ms)) > 1 and None not in ms}
        loops["contrast"] = Loop(INDIRECT, {key: [time / 1e3 for time in ms] for key, ms in varied.items()})
    return frames, loops


def _scheduled(dataset: Dataset, count: int, notes: list[str]) -> Looped | None:
    """The frames of a Siemens sequence whose transients hold water or edit steps; none for other objects."""
    if count == 1 or (protocol := siemens.embedded_protocol(dataset)) is None:
        return None
    schedule = Schedule.of(protocol)
    whole = count % schedule.edit_steps == 0 if schedule.edit_steps > 1 else count == schedule.total
    if schedule.is_plain or not whole:
        if not schedule.known or (not schedule.is_plain and count != schedule.averages):
            notes.append(
                f"These {count} transients may hold water references or edit steps, which could not be told "
                "apart. Export the whole series."
            )
        return None
    notes += schedule.notes()
    frames = [
        Frame(flags, {} if flags else {"set": step, "repetition": number})
        for flags, number, step in map(schedule.transient, range(count))
    ]
    return frames, {"set": edit_loop(schedule.conditions)} if schedule.edit_steps > 1 else {}


def _timed(header: Header, kinds: Sequence[Kind], notes: list[str]) -> Header:
    """The header with the timing and averages of the signal and those of the water."""

    def timed(kind: Kind) -> Header:
        own = header.having(readout_averages=kind.averages)
        return replace(own, echo_time_ms=kind.echo_time_ms, repetition_time_ms=kind.repetition_time_ms)

    signal, water = ([kind for kind in kinds if kind.water == wanted] for wanted in (False, True))
    if len(times := {kind.echo_time_ms for kind in signal}) > 1 and None in times:
        notes.append("The files differ in echo time; only the first one's is recorded.")
    own = timed(signal[0]).noting(*notes)
    return own.with_water(timed(water[0])) if water else own


def _water_beside(path: Path, dataset: Dataset) -> list[Member]:
    """The objects in its folder that are the water reference of a Philips private object."""
    series = dataset.get("SeriesInstanceUID")
    if dataset.SOPClassUID != philips.STORAGE or philips.is_water(dataset) or not series:
        return []
    found = {}
    for other in find(path.parent, recursive=False)[0]:
        with suppress(InputError, OSError):  # the neighbours are not what the user asked for
            own = load(other, pixels=False)
            same_series = own.SOPClassUID == philips.STORAGE and own.get("SeriesInstanceUID") == series
            if same_series and philips.is_water(own):
                found[own.get("SOPInstanceUID") or other] = other, own
    return list(found.values())


def _select(path: Path, measurement: int | None) -> tuple[list[Member], list[str]]:
    """One measurement's objects in instance order: a series, or one compartment of it."""
    paths, skipped = find(path) if path.is_dir() else ([path], 0)
    groups: dict[tuple[int, str, str], dict[str, Member]] = {}
    for member in paths:
        dataset = load(member, pixels=False)
        if not is_spectroscopy(dataset):
            skipped += 1
            continue
        label = re.match(r"Compartment (\d+) ", str(dataset.get("ImageComments", "")))
        part = f" compartment {label[1]:>3}" if label else ""
        key = (int(dataset.get("SeriesNumber") or 0), str(dataset.get("SeriesInstanceUID")), part)
        group, uid = groups.setdefault(key, {}), str(dataset.get("SOPInstanceUID") or member)
        if uid in group and group[uid][1] != dataset:
            uid = str(member)  # some anonymisers give every file one UID
        skipped += uid in group
        group.setdefault(uid, (member, dataset))
    if not groups:
        raise InputError("There is no DICOM spectroscopy here. Give a scan, and give images with --anatomy.")
    found = [(key[2], list(groups[key].values())) for key in sorted(groups)]
    if not 1 <= (measurement or 1) <= len(found) or (measurement is None and len(found) > 1):
        names = "; ".join(f"{i}: {series_name(g[0][1])}{part}" for i, (part, g) in enumerate(found[:8], 1))
        raise InputError(f"Choose one of the {len(found)} measurements with --measurement ({names}).")
    members = sorted(found[(measurement or 1) - 1][1], key=lambda member: acquisition_order(*member))
    notes = [f"Skipped {skipped} files that are duplicates or not spectroscopy."] if skipped else []
    if len({acquisition_order(*member)[:-1] for member in members}) < len(members):
        signal = [own for _, own in members if not philips.is_water(own)]
        notes += ["The files state no order, so that of their names was taken."] * (len(signal) > 1)
    return (members if path.is_dir() else members + _water_beside(*members[0])), notes
