"""Siemens RDA: a text header, then complex doubles ordered slice, row, column, time."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from readers.dicom.planes import Unplaced, plane, shifted
from readers.image_space import CLASSIC_3D, dwell_time, image_source, stated_averages
from readers.siemens.sequences import notes_without_protocol
from readers.source import NO_NUCLEUS, ReadOptions, Source
from readers.tables.fields import Fields
from readers.text import decode
from recon_core.errors import InputError
from recon_core.limits import require_memory
from recon_core.model.facts import stating, stating_series
from recon_core.model.geometry import Grid, as_shape
from recon_core.model.header import Exam, Header, excited_volume_parameters, normalise_nucleus

MAX_HEADER_BYTES = 1 << 20
END = ">>> end of header <<<"
EXAM_KEYS = {
    "patient_name": "PatientName", "patient_id": "PatientID", "birth_date": "PatientBirthDate",
    "sex": "PatientSex", "study_date": "StudyDate", "study_description": "StudyDescription",
    "patient_position": "PatientPosition", "protocol_name": "ProtocolName", "sequence_name": "SequenceName",
    "institution": "InstitutionName", "model": "ModelName", "serial_number": "DeviceSerialNumber",
    "software": "SoftwareVersion[0]", "transmit_coil": "TransmitCoil",
}  # fmt: skip


def open_rda(path: Path, options: ReadOptions) -> Source:
    require_memory(2 * path.stat().st_size, "Reading this file", "Export fewer voxels")
    raw = path.read_bytes()
    fields, end, encoding = _split(raw)
    keys = (*(f"CSIMatrixSize[{i}]" for i in range(3)), "VectorSize")
    if (sizes := fields.numbers(*keys)) is None:
        missing = next(key for key in keys if not fields.text(key))
        raise InputError(f"The header has no {missing}. Export the file again.")
    columns, rows, slices, points = (int(size) for size in sizes)
    start = len(raw) - 16 * columns * rows * slices * points
    line_ends = [ending.encode(encoding) for ending in ("\r\n", "\n", "\r", "\r\r\n")]
    if min(sizes) < 1 or start < end or raw[end:start].lstrip(b" \t") not in line_ends:
        raise InputError(
            f"The data are not {columns} × {rows} × {slices} voxels of {points} points: the file was cut "
            "short or saved by a text editor. Export it again."
        )
    with np.errstate(all="ignore"):
        data = np.frombuffer(raw, "<c16", offset=start).astype(np.complex64).conj()
    data = data.reshape(slices, rows, columns, 1, 1, points).swapaxes(0, 2)
    notes: list[str] = []
    grid = _grid(fields, (columns, rows, slices), notes)
    dwell_us = fields.number("DwellTime") or 0.0
    dwell_s = dwell_time(dwell_us * 1e-6, options)
    if not options.dwell_us and dwell_us.is_integer() and dwell_us % 5:
        notes.append(f"RDA rounds the dwell time ({dwell_us:g} µs). Give the exact one with --dwell-us.")
    return image_source("Siemens RDA", [path], _header(fields, grid, options, notes), grid, data, dwell_s)


def _split(raw: bytes) -> tuple[Fields, int, str]:
    """The header, the offset just past its closing mark, and that mark's encoding."""
    wide = ("utf-16-be", "utf-16-le") if raw.startswith((b"\xfe\xff", b"\0")) else ("utf-16-le",)
    for encoding in ("ascii", *wide):
        if mark := re.search(re.escape(END.encode(encoding)), raw[:MAX_HEADER_BYTES], re.IGNORECASE):
            return Fields(decode(raw[: mark.start()])), mark.end(), encoding
    raise InputError("The RDA header has no end mark. Export the file again.")


def _grid(fields: Fields, shape: tuple[int, int, int], notes: list[str]) -> Grid | None:
    """XA gives the first voxel's centre, and earlier releases its corner. None if the header lacks a part."""
    slabs = _slab_sizes(fields) if shape == (1, 1, 1) else None
    from_xa = "XA" in fields.text("SoftwareVersion[0]").upper() or bool(fields.text("SlabThickness[0]"))
    thickness = fields.number("SliceThickness")
    if shape[2] > 1:
        notes.append(CLASSIC_3D)
        step = fields.number("PixelSpacing3D") or thickness
        if step and thickness and abs(step - thickness) > 0.01:
            notes.append(
                f"Slices are PixelSpacing3D apart ({step:g} mm), not SliceThickness ({thickness:g})."
            )
        thickness = step
    spacing = fields.numbers("PixelSpacingRow", "PixelSpacingCol")
    along = fields.numbers(*(f"{key}Vector[{i}]" for key in ("Row", "Column") for i in range(3)))
    if along is None:
        along = fields.numbers(*(f"SlabOrientation[{slab},{i}]" for slab in (2, 1) for i in range(3)))
    if slabs is not None and (spacing is None or not thickness):
        spacing, thickness = slabs[1::-1], slabs[2]
    centre = _voi_centre(fields) if shape == (1, 1, 1) else None
    position = fields.numbers(*(f"PositionVector[{i}]" for i in range(3))) if centre is None else centre
    thickness = thickness or fields.number("SlabThickness[0]" if shape[2] == 1 else "PixelSpacing3D")
    corner = centre is None and not from_xa
    try:
        first = plane(shape[:2], position, along, spacing, thickness, corner=corner)
    except Unplaced:
        return None
    if shape == (1, 1, 1):
        notes += ["There is no VOI position, so PositionVector was taken as the voxel's corner."] * corner
        return first
    if from_xa:
        notes.append(
            "The position of CSI in RDA files from XA software is unconfirmed. Check it on a phantom."
        )
    middle = shifted(first, first.fov_mm[2] * (shape[2] - 1) / 2)
    return replace(middle, shape=as_shape(shape), fov_mm=first.fov_mm * [1, 1, shape[2]])


def _slab_sizes(fields: Fields) -> np.ndarray | None:
    """The excited volume along read, phase and slice. XA has slab keys in place of the VOI's."""
    sizes = fields.numbers("VOIReadoutFOV", "VOIPhaseFOV", "VOIThickness")
    sizes = fields.numbers(*(f"SlabThickness[{i}]" for i in (2, 1, 0))) if sizes is None else sizes
    return sizes if sizes is not None and sizes.min() > 0 else None


def _voi_centre(fields: Fields) -> np.ndarray | None:
    return fields.numbers(*(f"VOIPosition{axis}" for axis in ("Sag", "Cor", "Tra")))


def _header(fields: Fields, grid: Grid | None, options: ReadOptions, notes: list[str]) -> Header:
    if not (nucleus := options.nucleus or fields.text("Nucleus")):
        notes.append(NO_NUCLEUS)
    size, centre = _slab_sizes(fields), _voi_centre(fields)
    box = grid if grid and grid.size == 1 else None
    if grid and box is None and size is not None and centre is not None:
        box = Grid((1, 1, 1), size, centre, grid.axes)
    notes += notes_without_protocol(fields.text("SequenceName") + " " + fields.text("SequenceDescription"))
    text = {name: fields.text(key) for name, key in EXAM_KEYS.items()}
    return Header(
        1e6 * (fields.number("MRFrequency") or 0),
        nucleus=normalise_nucleus(nucleus or "1H"),
        echo_time_ms=fields.number("TE"),
        repetition_time_ms=fields.number("TR"),
        flip_angle_deg=fields.number("FlipAngle"),
        field_t=fields.number("MagneticFieldStrength"),
        exam=Exam(**text, study_time=fields.text("StudyTime")[:6], manufacturer="SIEMENS"),
        parameters=excited_volume_parameters(box)
        | stating(readout_averages=stated_averages(fields.text("NumberOfAverages").replace(",", ".")))
        | stating_series(*map(fields.text, ("SeriesDate", "SeriesTime", "SeriesNumber"))),
        notes=tuple(notes),
    )
