"""DICOM spectra: one file, or one series out of a folder."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from pydicom import Dataset

from readers.dicom.files import find, load, parsing, series_name
from readers.dicom.objects import SIEMENS, is_spectroscopy, read_object
from readers.dicom.planes import stack
from readers.image_space import dwell_time, image_source
from readers.source import ReadOptions, Source
from recon_core.errors import InputError


def open_dicom(path: Path, options: ReadOptions) -> Source:
    with parsing(path):
        members, notes = _select(path, options.measurement)
        exports = []
        for member, dataset in members:
            with parsing(member):
                exports.append(read_object(dataset, options))
        first = exports[0]
        if len({(e.data.shape[1:], e.dwell_s, e.header.nucleus) for e in exports}) > 1:
            raise InputError("The files differ in size, dwell time or nucleus. Give one file at a time.")
        if len({e.header.echo_time_ms for e in exports}) > 1:
            notes.append("The files differ in echo time; only the first one's is recorded.")
        if np.ptp([e.header.frequency_hz for e in exports]) > 0.5:
            notes.append("The files differ in transmitter frequency; the first one's sets every ppm axis.")
        grid, order = stack([plane for export in exports for plane in export.planes])
        thickness_mm = first.thickness_mm or float(first.planes[0].fov_mm[2])
        if len(order) > 1 and (first.thickness_mm or abs(thickness_mm - grid.spacing_mm[2]) > 0.01):
            grid = replace(grid, thickness_mm=thickness_mm)
        data = np.concatenate([export.data for export in exports])[order].transpose(3, 2, 0, 1, 4)
        return image_source(
            "Siemens IMA" if members[0][1].SOPClassUID == SIEMENS else "DICOM spectroscopy",
            [member for member, _ in members],
            replace(first.header, notes=(*first.header.notes, *notes)),
            grid if first.placed else None,
            data[:, :, :, :, None],
            dwell_time(first.dwell_s, options),
            loops={"repetition": order.shape[1]},
            start_s=first.start_s,
        )


def _select(path: Path, measurement: int | None) -> tuple[list[tuple[Path, Dataset]], list[str]]:
    """One measurement's objects in instance order: a series, or one compartment of it."""
    paths, skipped = find(path) if path.is_dir() else ([path], 0)
    groups: dict[tuple[int, str, str], dict[str, tuple[Path, Dataset]]] = {}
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
    members = sorted(found[(measurement or 1) - 1][1], key=lambda m: int(m[1].get("InstanceNumber") or 0))
    return members, [f"Skipped {skipped} files that are duplicates or not spectroscopy."] if skipped else []
