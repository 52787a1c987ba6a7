"""What a header may state about a scan, by type. MRD stores each fact as the user parameter that it names."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Generic, Self, TypeVar, overload

import numpy as np

from recon_core.errors import InputError
from recon_core.model.loops import Loop, as_loops

T = TypeVar("T")
Parameter = int | float | str


def as_number(key: str, value: Parameter) -> float:
    """A user parameter as a number, whichever type the sender gave it."""
    if isinstance(value, str):
        value = {"true": "1", "false": "0"}.get(value.strip().lower(), value.replace(",", "."))
    try:
        if math.isfinite(result := float(value)):
            return result
    except ValueError:
        pass
    raise InputError(f"The header's {key} must be a number, not {str(value)[:40]!r}.")


def as_numbers(key: str, value: Parameter) -> np.ndarray:
    try:
        if np.isfinite(values := np.array(str(value).split(), float)).all():
            return values
    except ValueError:
        pass
    raise InputError(f"The header's {key} must be numbers with spaces between them.")


def as_count(key: str, value: Parameter) -> int:
    return int(as_number(key, value))


def as_flag(key: str, value: Parameter) -> bool:
    return bool(as_number(key, value))


def as_text(key: str, value: Parameter) -> str:
    return str(value)


@dataclass(frozen=True, eq=False)
class Fact(Generic[T]):
    """An attribute of `Facts` that reads one user parameter, and is `default` where that is absent."""

    key: str
    read: Callable[[str, Parameter], T]
    default: T

    @overload
    def __get__(self, facts: None, owner: type) -> Self: ...
    @overload
    def __get__(self, facts: "Facts", owner: type) -> T: ...
    def __get__(self, facts: "Facts | None", owner: type) -> Self | T:
        if facts is None:
            return self
        return self.read(self.key, facts.parameters[self.key]) if facts.states(self) else self.default


NO_NUMBERS = np.zeros(0)


class Facts:
    """The base of `Header`. docs/formats.md gives the meaning of each parameter."""

    parameters: dict[str, Parameter]

    # What the source is, and why it may be refused
    format_version = Fact("MrsinodeFormat", as_count, 0)  # absent in another program's header
    scan_kind = Fact("ScanKind", as_text, "spectroscopy")
    image_space = Fact("ImageSpace", as_flag, False)
    # The excitations that had been averaged into each readout before we read it; 0 if that is not known
    readout_averages = Fact[int | None]("ReadoutAverages", as_count, None)
    water_readout_averages = Fact[int | None]("WaterReadoutAverages", as_count, None)  # where it differs
    partial = Fact("Partial", as_flag, False)
    whole_block = Fact("WholeBlock", as_flag, False)
    anonymized = Fact("Anonymized", as_flag, False)
    lacking = Fact("Lacking", as_text, "")
    unstated_flags = Fact("Unstated", as_text, "")
    unknown_encoding = Fact("UnknownEncoding", as_text, "")
    # Encoding
    layout = Fact("Layout", as_text, "siemens-ve")
    repeat_counters = Fact("RepeatCounters", as_text, "average")
    loops = Fact[dict[str, Loop]]("Loops", as_loops, {})  # by counter
    edit_condition = Fact("EditCondition", as_text, "")  # of a scan that is one step of an edit loop
    sampling = Fact("Sampling", as_text, "")
    final_matrix = Fact("FinalMatrix", as_numbers, NO_NUMBERS)
    central_matrix = Fact("EncodedMatrix", as_numbers, NO_NUMBERS)
    announced_encodes = Fact("Encodes", as_numbers, NO_NUMBERS)
    samples_per_echo = Fact("SamplesPerEcho", as_count, 0)
    ring_interleaves = Fact("RingInterleaves", as_numbers, NO_NUMBERS)
    ring_reference_points = Fact("RingReferencePoints", as_count, 0)
    ring_noise_dwell_us = Fact[float | None]("RingNoiseDwellUs", as_number, None)
    # What a Pulseq sequence says. Only the signature is known without its file.
    sequence_signature = Fact("SequenceSignature", as_text, "")
    localisation = Fact("Localisation", as_text, "")
    echo_intervals_ms = Fact("EchoIntervalsMs", as_numbers, NO_NUMBERS)
    mixing_time_ms = Fact[float | None]("MixingTimeMs", as_number, None)
    editing_pulses = Fact("EditingPulses", as_count, 0)
    # The spectral axis
    stated_centre_ppm = Fact[float | None]("CentrePpm", as_number, None)
    spectral_points = Fact("SpecVectorSize", as_count, 0)
    oversampling = Fact[float | None]("ReadoutOSFactor", as_number, None)
    converter_oversampling = Fact[float | None]("ReadoutOS", as_number, None)
    remove_oversampling = Fact[bool | None]("SpecRemoveOversampling", as_flag, None)
    eddy_corrected = Fact[bool | None]("EddyCorrected", as_flag, None)
    # Place and time
    geometry_known = Fact("GeometryKnown", as_flag, True)
    voi_read_mm = Fact("SpecVoiReadoutFOV", as_number, 0.0)
    voi_phase_mm = Fact("SpecVoiPhaseFOV", as_number, 0.0)
    voi_thickness_mm = Fact("SpecVoiThickness", as_number, 0.0)
    voi_placement = Fact("SpecVoiPlacement", as_numbers, NO_NUMBERS)
    table_offset_mm = Fact("TableOffsetMm", as_numbers, NO_NUMBERS)
    acquisition_time = Fact("AcquisitionTime", as_text, "")
    acquisition_date = Fact("AcquisitionDate", as_text, "")
    series_number = Fact("SeriesNumber", as_count, 0)
    duration_s = Fact("DurationS", as_number, 0.0)
    # Its place in the examination
    measurement_id = Fact("MeasurementID", as_text, "")
    noise_id = Fact("NoiseMeasurementID", as_text, "")
    coil_labels = Fact("CoilLabels", as_text, "")  # one a line, in the order of the channels
    scans_used = Fact("ScansUsed", as_text, "")
    revision = Fact("Revision", as_count, 0)
    # How much is to come
    announced_readouts = Fact("Readouts", as_count, 0)  # those that are not noise
    announced_repeats = Fact("MostRepeats", as_count, 0)  # of one encode, over averages and repetitions
    # The water reference's timing, where it differs from the scan's; −1 if the reference states none
    water_echo_time_ms = Fact[float | None]("WaterEchoTimeMs", as_number, None)
    water_repetition_time_ms = Fact[float | None]("WaterRepetitionTimeMs", as_number, None)
    water_flip_angle_deg = Fact[float | None]("WaterFlipAngleDeg", as_number, None)
    # From the elements of another program's header, until `readers.siemens.converted` has understood it
    encoded_space = Fact("EncodedSpace", as_numbers, NO_NUMBERS)
    relative_table_mm = Fact("RelativeTablePosition", as_numbers, NO_NUMBERS)
    averages = Fact("Averages", as_count, 0)

    def states(self, fact: Fact[Any]) -> bool:
        return fact.key in self.parameters


FACTS = {name: fact for name, fact in vars(Facts).items() if isinstance(fact, Fact)}


def stating(**facts: Parameter | Iterable[float] | None) -> dict[str, Parameter]:
    """The user parameters for facts, given by their names in `Facts`. None states nothing."""
    return {FACTS[name].key: _stored(value) for name, value in facts.items() if value is not None}


def stating_series(date: str, time: str, number: str) -> dict[str, Parameter]:
    """The scan's start and series number, from a source's text. What is malformed states nothing."""
    day = re.match(r"[0-9]{8}", date.strip().replace("-", ""))
    clock = re.match(r"[0-9]{6}", time.strip().replace(":", ""))
    return stating(
        acquisition_date=day[0] if day else None,
        acquisition_time=clock[0] if clock else None,
        series_number=int(number) if re.fullmatch(r"[0-9]{1,10}", number.strip()) else None,
    )


def _stored(value: Parameter | Iterable[float]) -> Parameter:
    if isinstance(value, bool):
        return int(value)
    return value if isinstance(value, Parameter) else " ".join(f"{number:.9g}" for number in value)
