"""The SPAR text header: timing, patient and geometry."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from readers.image_space import stated_averages
from readers.philips.sets import companion_spar
from readers.source import ReadOptions, Source
from readers.tables.fields import Fields
from readers.text import read_text
from recon_core.errors import InputError
from recon_core.limits import MAX_MATRIX, MAX_READOUT_BYTES, MAX_SLICES
from recon_core.model.geometry import Grid, Shape
from recon_core.model.header import Exam, Header, excited_volume_parameters, normalise_nucleus
from recon_core.model.readout import Readout

AXES = ("lr", "ap", "cc")
LYING = {"supine": "S", "prone": "P", "left": "DL", "right": "DR"}


@dataclass(frozen=True)
class Spar:
    """What a SPAR states. Zero, empty and None mean that it does not."""

    header: Header
    grid: Grid | None = None
    shape: Shape = (1, 1, 1)  # x, y, slices
    dwell_s: float = 0.0
    nucleus: str = ""
    samples: int = 0
    rows: int = 0
    is_csi: bool = False
    averages: int = 0  # in each row


class _Fields(Fields):
    def text(self, key: str) -> str:
        """Some releases print the name of a type where they have no value."""
        return "" if (text := super().text(key)).startswith("System.Collections.") else text

    def number(self, key: str) -> float:
        return super().number(key) or 0.0

    def count(self, key: str, limit: int, default: int = 0) -> int:
        value = self.number(key) or default
        if not 1 <= value <= limit or value != int(value):
            raise InputError(f"The SPAR's {key} must be a whole number from 1 to {limit}. Export it again.")
        return int(value)

    def vector(self, pattern: str) -> np.ndarray | None:
        return self.numbers(*map(pattern.format, AXES))

    def word(self, key: str) -> str:
        return self.text(key).lower()


def read_spar(path: Path) -> Spar:
    fields = _Fields(read_text(path), "The SPAR's ")
    samples, rows = fields.count("samples", MAX_READOUT_BYTES // 8), fields.count("rows", 1 << 24)
    is_csi = fields.word("phase_encoding_enable") == "yes"
    shape, notes, box = (1, 1, 1), [], _box(fields)
    grid = box and as_voxel(box)
    if is_csi:
        columns, lines = (fields.count(key, MAX_MATRIX) for key in ("dim2_pnts", "dim3_pnts"))
        slices_key = "nr_of_slices_for_multislice" if fields.number("dim4_pnts") < 2 else "dim4_pnts"
        shape = (columns, lines, fields.count(slices_key, MAX_SLICES, 1))
        grid = _csi_grid(fields, shape)
        if fields.word("phase_encoding_direction") not in ("", "trans"):
            grid = None
            notes.append(
                "The axis order of non-transverse Philips CSI is unknown, so the grid is not placed."
            )
    nucleus = fields.text("nucleus") and normalise_nucleus(fields.text("nucleus"))
    width_hz = fields.number("sample_frequency")
    header = Header(
        fields.number("synthesizer_frequency"),
        nucleus=nucleus or "1H",
        echo_time_ms=fields.number("echo_time") or None,
        repetition_time_ms=fields.number("repetition_time") or None,
        exam=_exam(fields),
        parameters=excited_volume_parameters(box),
        notes=tuple(notes),
    )
    dwell_s = 1 / width_hz if width_hz >= 1 else 0.0
    return Spar(header, grid, shape, dwell_s, nucleus, samples, rows, is_csi, _averages(fields))


def _averages(fields: _Fields) -> int:
    """The second mix is the water reference, whose SPAR repeats the count of the first."""
    return stated_averages(fields.text("averages")) if fields.text("mix_number") in ("", "1") else 0


def spar_beside(path: Path) -> tuple[Spar, list[Path]]:
    """The SPAR of a raw set and its file; without such a file, one that states nothing."""
    if found := companion_spar(path):
        return read_spar(found), [found]
    return Spar(Header(0.0, exam=Exam(manufacturer="Philips"))), []


def as_voxel(box: Grid) -> Grid:
    """The same box with its first two axes pointing right and forwards, as spec2nii has a single voxel."""
    return replace(box, axes=box.axes * [[-1], [-1], [1]])


def angled_axes(angles_deg: np.ndarray) -> np.ndarray:
    """The columns of Rx(lr) Ry(ap) Rz(cc), as rows."""
    rotation = np.eye(3)
    for axis, angle in enumerate(map(math.radians, angles_deg)):
        turn, i, j = np.eye(3), (axis + 1) % 3, (axis + 2) % 3
        turn[i, i] = turn[j, j] = math.cos(angle)
        turn[j, i], turn[i, j] = math.sin(angle), -math.sin(angle)
        rotation = rotation @ turn
    return rotation.T


def _box(fields: _Fields) -> Grid | None:
    if fields.word("volume_selection_enable") == "no":
        return None
    size, centre, angles = (fields.vector(key) for key in ("{}_size", "{}_off_center", "{}_angulation"))
    if size is None or centre is None or angles is None or size.min() <= 0:
        return None
    return Grid((1, 1, 1), size, centre, angled_axes(angles))


def _csi_grid(fields: _Fields, shape: Shape) -> Grid | None:
    centre, angles = fields.vector("si_{}_off_center"), fields.vector("si_{}_off_angulation")
    pitch, thickness = fields.number("phase_encoding_fov") / shape[0], fields.number("slice_thickness")
    distance = fields.number("slice_distance") if shape[2] > 1 else thickness
    if centre is None or angles is None or min(pitch, distance) <= 0:
        return None
    # A thickness above the spacing is that of the whole stack.
    slab = (min(thickness, distance) if thickness > 0 else distance) if shape[2] > 1 else None
    return Grid(shape, np.array([pitch, pitch, distance]) * shape, centre, angled_axes(angles), slab)


def _exam(fields: _Fields) -> Exam:
    scanned, born = (re.sub(r"[^0-9]", "", fields.text(key)) for key in ("scan_date", "patient_birth_date"))
    first = {"head_first": "HF", "feet_first": "FF"}.get(fields.word("patient_position"))
    lying = LYING.get(fields.word("patient_orientation"))
    return Exam(
        patient_name=fields.text("patient_name"),
        birth_date=born if len(born) == 8 else "",
        study_date=scanned[:8] if len(scanned) in (8, 14) else "",
        study_time=scanned[8:] if len(scanned) == 14 else "",
        study_description=fields.text("examination_name"),
        patient_position=first + lying if first and lying else "",
        protocol_name=fields.text("scan_id"),
        manufacturer="Philips",
        software=fields.text("equipment_sw_verions").split(";")[0].strip(),
    )


def requiring(source: Source, spar: Spar, options: ReadOptions) -> Source:
    """Without frequency, dwell and nucleus a scan can be described, but using its samples is refused."""
    known = {
        "--frequency-mhz": options.frequency_mhz or spar.header.frequency_hz,
        "--dwell-us": options.dwell_us or spar.dwell_s,
        "--nucleus": options.nucleus or spar.nucleus,
    }
    flags = ", ".join(flag for flag, value in known.items() if not value)
    if not flags:
        return source
    message = (
        f"The files do not state every constant of the scan. Give {flags}, or put its full SPAR beside them."
    )

    def refuse() -> np.ndarray:
        raise InputError(message)

    def readouts() -> Iterator[Readout]:
        for readout in source.readouts():
            readout.samples = refuse
            yield readout

    header = source.header.having(unstated_flags=flags).noting(message)
    return replace(source, header=header, readouts=readouts)
