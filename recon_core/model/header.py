"""What is known about a scan before its first readout."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from recon_core.errors import InputError
from recon_core.limits import MAX_MATRIX
from recon_core.model.facts import FACTS, Facts, Parameter, as_number, as_numbers, stating
from recon_core.model.geometry import Grid, Shape, as_shape
from recon_core.model.loops import TIMING_KEYS, Loop, Value, loops_text

GAMMA_MHZ_PER_T = {
    "1H": 42.577478, "2H": 6.535903, "3HE": 32.4341, "7LI": 16.5483, "13C": 10.7084, "17O": 5.7742,
    "19F": 40.0776, "23NA": 11.2688, "31P": 17.2515, "129XE": 11.7777,
}  # fmt: skip
SIEMENS_3T = 2.8936  # the true field of magnets that state 3 T
POSITIONS = ("HFP", "HFS", "HFDR", "HFDL", "FFP", "FFS", "FFDR", "FFDL")
TIMING = ("echo_time_ms", "repetition_time_ms", "flip_angle_deg")  # a water reference may have its own
WATER_DIFFERS = "Concentrations use each scan's own timing, but the eddy currents may differ."


def normalise_nucleus(name: str) -> str:
    """Accept `31P`, `p31` or `P-31`; return `31P`."""
    nucleus = "".join(filter(str.isdigit, name)) + "".join(filter(str.isalpha, name)).upper()
    if nucleus not in GAMMA_MHZ_PER_T:
        raise InputError(f"Unknown nucleus {name[:20]!r}. Give one of {', '.join(GAMMA_MHZ_PER_T)}.")
    return nucleus


def nucleus_at(frequency_hz: float, field_t: float | None) -> str | None:
    """The nucleus that resonates at this frequency in this field, if one does within 1%."""
    if not (frequency_hz and field_t):
        return None
    error, nucleus = min(
        (abs(frequency_hz * 1e-6 / (gamma * field) - 1), name)
        for name, gamma in GAMMA_MHZ_PER_T.items()
        for field in (field_t, SIEMENS_3T if field_t == 3 else field_t)
    )
    return nucleus if error < 0.01 else None


def nucleus_note(inferred: str | None) -> str:
    """For a file that names no nucleus."""
    if not inferred:
        return "The file names no nucleus, so 1H is assumed. Give another with --nucleus."
    return f"The file names no nucleus; its frequency and field mean {inferred}. Give another with --nucleus."


@dataclass(frozen=True)
class Exam:
    """Patient, study and equipment as text. Empty means unknown. Dates are YYYYMMDD, times HHMMSS."""

    patient_name: str = ""
    patient_id: str = ""
    birth_date: str = ""
    sex: str = ""
    study_uid: str = ""
    study_id: str = ""
    study_date: str = ""
    study_time: str = ""
    study_description: str = ""
    accession_number: str = ""
    referring_physician: str = ""
    frame_of_reference_uid: str = ""
    patient_position: str = ""
    body_part: str = ""
    protocol_name: str = ""
    sequence_name: str = ""
    institution: str = ""
    manufacturer: str = ""
    model: str = ""
    serial_number: str = ""
    software: str = ""
    receive_coil: str = ""
    transmit_coil: str = ""


@dataclass(frozen=True)
class Header(Facts):
    """The scan's constants. `parameters` are MRD user parameters; `Facts` reads those that we know.

    A frequency or FOV of zero means that the source does not state it. `notes` are the reader's
    warnings; they travel with the header, so a converted file warns as its source did.
    """

    frequency_hz: float
    matrix: Shape = (1, 1, 1)
    fov_mm: tuple[float, float, float] = (0.0, 0.0, 0.0)
    nucleus: str = "1H"
    slices: int = 1
    reference_matrix: Shape | None = None
    trajectory: str = "cartesian"
    echo_time_ms: float | None = None
    repetition_time_ms: float | None = None
    flip_angle_deg: float | None = None
    field_t: float | None = None
    exam: Exam = Exam()
    parameters: dict[str, Parameter] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def number(self, name: str, default: float = 0.0) -> float:
        """A sequence's own user parameter, for a gadget of one's own."""
        return as_number(name, self.parameters.get(name, default))

    def numbers(self, name: str) -> np.ndarray:
        return as_numbers(name, self.parameters.get(name, ""))

    def having(self, **facts: Parameter | Iterable[float] | None) -> "Header":
        """A copy that states these facts, and no longer those given as None."""
        dropped = {FACTS[name].key for name, value in facts.items() if value is None}
        kept = {key: value for key, value in self.parameters.items() if key not in dropped}
        return replace(self, parameters=kept | stating(**facts))

    def looping(self, **loops: Loop) -> "Header":
        """A copy that states what these counters mean."""
        return self.having(loops=loops_text(self.loops | loops)) if loops else self

    def at(self, step: Mapping[str, Value]) -> "Header":
        """The header with the timing of one step of its loops."""
        stated = ((TIMING_KEYS[key], value) for key, value in step.items() if key in TIMING_KEYS)
        timing: dict[str, Any] = {name: round(float(value) * unit, 9) for (name, unit), value in stated}
        return replace(self, **timing)

    def noting(self, *notes: str) -> "Header":
        return replace(self, notes=(*self.notes, *(note for note in notes if note not in self.notes)))

    @property
    def encoded_matrix(self) -> Shape | None:
        """The central encodes that are acquired, where the header states fewer than the matrix."""
        sizes = self.central_matrix
        return (
            as_shape(sizes)
            if len(sizes) == 3 and (sizes >= 1).all() and (sizes <= self.matrix).all()
            else None
        )

    @property
    def centre_ppm(self) -> float:
        """The chemical shift at the transmitter frequency."""
        usual = 4.65 if self.nucleus == "1H" else 0.0
        return usual if self.stated_centre_ppm is None else self.stated_centre_ppm

    def to_hz(self, ppm: float) -> float:
        """A chemical shift as an offset from the transmitter."""
        return (ppm - self.centre_ppm) * (self.frequency_hz * 1e-6)

    @property
    def voi_size_mm(self) -> np.ndarray:
        return np.array([self.voi_read_mm, self.voi_phase_mm, self.voi_thickness_mm])

    def excited_volume(self) -> Grid | None:
        """The box that the sequence selects (PRESS, sLASER), where the source gives it."""
        size, placement = self.voi_size_mm, self.voi_placement
        if size.min() <= 0 or len(placement) != 12:
            return None
        return Grid((1, 1, 1), size, placement[:3], placement[3:].reshape(3, 3))

    @property
    def averages_each(self) -> int:
        """The excitations in each readout: 1 in raw data, and 0 in an export that does not say."""
        return int(not self.image_space) if self.readout_averages is None else max(self.readout_averages, 0)

    def of_water(self) -> "Header":
        """The header with the water reference's own timing and averages, where they are not the scan's."""
        own = {name: value for name in TIMING if (value := getattr(self, f"water_{name}")) is not None}
        timing: dict[str, Any] = {name: None if value < 0 else value for name, value in own.items()}
        averages = (
            self.readout_averages if self.water_readout_averages is None else self.water_readout_averages
        )
        return replace(self.having(eddy_corrected=None, readout_averages=averages), **timing)

    def with_water(self, water: "Header") -> "Header":
        """The header with the timing and averages of a water reference, and a note if the timing differs."""
        own: dict[str, float | None] = {f"water_{name}": None for name in TIMING}
        alike = water.averages_each == self.averages_each
        own["water_readout_averages"] = None if alike else water.averages_each
        said = []
        for name in TIMING:
            ours, theirs = getattr(self, name), getattr(water, name)
            if ours != theirs and (None in (ours, theirs) or not math.isclose(ours, theirs, rel_tol=1e-3)):
                own[f"water_{name}"] = -1.0 if theirs is None else float(theirs)
                values = ("not stated" if value is None else f"{value:g}" for value in (theirs, ours))
                said.append("{} is {} and the scan's {}".format(name, *values))
        note = f"The water reference's {'; its '.join(said)}. {WATER_DIFFERS}"
        notes = [text for text in self.notes if not text.endswith(WATER_DIFFERS)] + [note] * bool(said)
        return replace(self.having(**own), notes=tuple(notes))

    def require_constants(self) -> None:
        if flags := self.unstated_flags:
            raise InputError(
                f"The files do not state every constant of the scan. Give {flags}, "
                "or put its SPAR beside them."
            )

    def require_spectroscopy(self) -> None:
        """Refuse a scan that cannot give trustworthy spectra."""
        if self.scan_kind == "imaging":
            raise InputError(
                "This is an imaging scan, not spectroscopy. `mrsinode convert` can still write it as MRD."
            )
        if self.lacking:
            raise InputError(self.lacking)
        self.require_constants()
        if not 1e5 < self.frequency_hz < 2e9:
            raise InputError(
                "The transmitter frequency is missing or implausible. Give it with --frequency-mhz."
            )
        if min(self.matrix) < 1 or max(self.matrix[1:]) > MAX_MATRIX:
            raise InputError(
                f"The matrix {self.matrix} is outside 1 to {MAX_MATRIX} a side. Check the header."
            )


def excited_volume_parameters(box: Grid | None) -> dict[str, Parameter]:
    """The user parameters behind `Header.excited_volume`."""
    if box is None:
        return {}
    read, phase, thickness = box.fov_mm.tolist()
    placement = [*box.centre_mm, *box.axes.ravel()]
    return stating(voi_read_mm=read, voi_phase_mm=phase, voi_thickness_mm=thickness, voi_placement=placement)
