"""What the loops of a scan mean. Tags, keys and units are those of NIfTI-MRS."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from recon_core.errors import InputError

Value = float | str | bool
DYNAMIC, EDIT, INDIRECT = "DIM_DYN", "DIM_EDIT", "DIM_INDIRECT_0"
TAGS = (
    DYNAMIC,
    EDIT,
    INDIRECT,
    "DIM_INDIRECT_1",
    "DIM_INDIRECT_2",
    "DIM_PHASE_CYCLE",
    "DIM_MEAS",
    "DIM_ISIS",
    "DIM_METCYCLE",
)
TIMING_KEYS = {  # the header's field, and its unit in the key's
    "EchoTime": ("echo_time_ms", 1e3),
    "RepetitionTime": ("repetition_time_ms", 1e3),
    "ExcitationFlipAngle": ("flip_angle_deg", 1.0),
}
NUMERIC_KEYS = (*TIMING_KEYS, "InversionTime", "MixingTime", "AcquisitionStartTime", "TxOffset", "RxOffset")
STANDARD_KEYS = (*NUMERIC_KEYS, "EditCondition", "WaterSuppressed", "WaterSuppressionType")


@dataclass(frozen=True)
class Loop:
    """`steps` holds, by key, the value at each count. A key that is not the standard's has a description."""

    tag: str = ""  # one of TAGS, or empty where the meaning is unknown
    steps: dict[str, list[Value]] = field(default_factory=dict)
    descriptions: dict[str, str] = field(default_factory=dict)
    pulses: dict[str, Any] = field(default_factory=dict)  # EditPulse: what each EditCondition is

    def __post_init__(self) -> None:
        if self.tag not in ("", *TAGS) or not all(
            isinstance(own, dict) for own in (self.descriptions, self.pulses)
        ):
            raise ValueError(self.tag)
        for key, values in self.steps.items():
            kinds = (int, float) if key in NUMERIC_KEYS else (int, float, str)
            if not (isinstance(values, list) and all(isinstance(value, kinds) for value in values)):
                raise ValueError(key)

    def taking(self, counts: Sequence[int]) -> "Loop":
        """The loop at these counts, without any key that has no value for one of them."""
        whole = {key: values for key, values in self.steps.items() if max(counts) < len(values)}
        steps = {key: [values[count] for count in counts] for key, values in whole.items()}
        return Loop(self.tag, steps, self.descriptions, self.pulses)


def edit_loop(conditions: Iterable[str]) -> Loop:
    return Loop(EDIT, {"EditCondition": list(conditions)})


def echo_loop(echo_times_ms: Iterable[float]) -> Loop:
    return Loop(INDIRECT, {"EchoTime": [round(time / 1e3, 12) for time in echo_times_ms]})


def as_loops(key: str, value: object) -> dict[str, Loop]:
    """From the JSON of `loops_text`."""
    try:
        return {counter: Loop(**fields) for counter, fields in json.loads(str(value)).items()}
    except (ValueError, TypeError, AttributeError, RecursionError):
        raise InputError(f"The header's {key} does not describe loops. See docs/formats.md.") from None


def loops_text(loops: Mapping[str, Loop]) -> str:
    stated = {name: {key: own for key, own in asdict(loop).items() if own} for name, loop in loops.items()}
    return json.dumps(stated)
