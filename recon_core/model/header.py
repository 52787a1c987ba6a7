"""What is known about a scan before its first readout."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from recon_core.errors import InputError
from recon_core.limits import MAX_MATRIX
from recon_core.model.geometry import Grid, Shape, as_shape

GAMMA_MHZ_PER_T = {
    "1H": 42.577478, "2H": 6.535903, "3HE": 32.4341, "7LI": 16.5483, "13C": 10.7084, "17O": 5.7742,
    "19F": 40.0776, "23NA": 11.2688, "31P": 17.2515, "129XE": 11.7777,
}  # fmt: skip
SIEMENS_3T = 2.8936  # the true field of magnets that state 3 T
POSITIONS = ("HFP", "HFS", "HFDR", "HFDL", "FFP", "FFS", "FFDR", "FFDL")
Parameter = int | float | str
WATER_TIMING = {  # user parameters, in which −1 means that the reference does not state it
    "echo_time_ms": "WaterEchoTimeMs",
    "repetition_time_ms": "WaterRepetitionTimeMs",
    "flip_angle_deg": "WaterFlipAngleDeg",
}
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
class Header:
    """The scan's constants. `parameters` are MRD user parameters, which docs/formats.md lists.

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
        """A user parameter as a number, whichever type the sender gave it."""
        value = self.parameters.get(name, default)
        if isinstance(value, str):
            value = {"true": "1", "false": "0"}.get(value.strip().lower(), value.replace(",", "."))
        try:
            if math.isfinite(result := float(value)):
                return result
        except ValueError:
            pass
        raise InputError(f"The header's {name} must be a number, not {str(value)[:40]!r}.")

    def numbers(self, name: str) -> np.ndarray:
        """A user parameter that lists numbers; empty when absent."""
        try:
            values = np.array(str(self.parameters.get(name, "")).split(), float)
            if np.isfinite(values).all():
                return values
        except ValueError:
            pass
        raise InputError(f"The header's {name} must be numbers with spaces between them.")

    @property
    def encoded_matrix(self) -> Shape | None:
        """The central encodes that are acquired, where the header states fewer than the matrix."""
        sizes = self.numbers("EncodedMatrix")
        return (
            as_shape(sizes)
            if len(sizes) == 3 and (sizes >= 1).all() and (sizes <= self.matrix).all()
            else None
        )

    @property
    def centre_ppm(self) -> float:
        """The chemical shift at the transmitter frequency."""
        return self.number("CentrePpm", 4.65 if self.nucleus == "1H" else 0.0)

    def excited_volume(self) -> Grid | None:
        """The box that the sequence selects (PRESS, sLASER), where the source gives it."""
        size = np.array([self.number(f"SpecVoi{name}") for name in ("ReadoutFOV", "PhaseFOV", "Thickness")])
        placement = self.numbers("SpecVoiPlacement")
        if size.min() <= 0 or len(placement) != 12:
            return None
        return Grid((1, 1, 1), size, placement[:3], placement[3:].reshape(3, 3))

    def of_water(self) -> "Header":
        """The header with the water reference's own timing, where that differs from the scan's."""
        own = {name: self.number(key) for name, key in WATER_TIMING.items() if key in self.parameters}
        timing: dict[str, Any] = {name: None if value < 0 else value for name, value in own.items()}
        kept = {key: value for key, value in self.parameters.items() if key != "EddyCorrected"}
        return replace(self, **timing, parameters=kept)

    def with_water(self, water: "Header") -> "Header":
        """The header with the timing of a water reference that has a header of its own, and a note on it."""
        parameters = {
            key: value for key, value in self.parameters.items() if key not in WATER_TIMING.values()
        }
        said = []
        for name, key in WATER_TIMING.items():
            ours, theirs = getattr(self, name), getattr(water, name)
            if ours != theirs and (None in (ours, theirs) or not math.isclose(ours, theirs, rel_tol=1e-3)):
                parameters[key] = -1.0 if theirs is None else float(theirs)
                values = ("not stated" if value is None else f"{value:g}" for value in (theirs, ours))
                said.append("{} is {} and the scan's {}".format(name, *values))
        note = f"The water reference's {'; its '.join(said)}. {WATER_DIFFERS}"
        notes = [text for text in self.notes if not text.endswith(WATER_DIFFERS)] + [note] * bool(said)
        return replace(self, parameters=parameters, notes=tuple(notes))

    def require_constants(self) -> None:
        if flags := self.parameters.get("Unstated"):
            raise InputError(
                f"The files do not state every constant of the scan. Give {flags}, "
                "or put its SPAR beside them."
            )

    def require_spectroscopy(self) -> None:
        """Refuse a scan that cannot give trustworthy spectra."""
        if self.parameters.get("ScanKind") == "imaging":
            raise InputError(
                "This is an imaging scan, not spectroscopy. `mrsinode convert` can still write it as MRD."
            )
        if lacking := self.parameters.get("Lacking"):
            raise InputError(str(lacking))
        self.require_constants()
        if not 1e5 < self.frequency_hz < 2e9:
            raise InputError(
                "The transmitter frequency is missing or implausible. Give it with --frequency-mhz."
            )
        if min(self.matrix) < 1 or max(self.matrix[1:]) > MAX_MATRIX:
            raise InputError(
                f"The matrix {self.matrix} is outside 1 to {MAX_MATRIX} a side. Check the header."
            )


def number_list(values: Iterable[float]) -> str:
    """Numbers as one string user parameter, for `Header.numbers`."""
    return " ".join(f"{value:.9g}" for value in values)


def excited_volume_parameters(box: Grid) -> dict[str, Parameter]:
    """The user parameters behind `Header.excited_volume`."""
    read, phase, thickness = box.fov_mm.tolist()
    return {
        "SpecVoiReadoutFOV": read,
        "SpecVoiPhaseFOV": phase,
        "SpecVoiThickness": thickness,
        "SpecVoiPlacement": number_list([*box.centre_mm, *box.axes.ravel()]),
    }
