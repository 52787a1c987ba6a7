"""One readout of the stream. Its fields follow MRD's acquisition header."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

COUNTERS = (
    "kspace_encode_step_1", "kspace_encode_step_2", "average", "slice", "contrast", "phase", "repetition",
    "set", "segment", "user_0", "user_1", "user_2", "user_3", "user_4", "user_5", "user_6", "user_7",
)  # fmt: skip
NOWHERE = (0.0,) * 12  # the placement of a readout that states none
COUNTER = {name: index for index, name in enumerate(COUNTERS)}


def counters(**values: int) -> tuple[int, ...]:
    """A counter tuple with the named entries set."""
    result = [0] * len(COUNTERS)
    for name, value in values.items():
        result[COUNTER[name]] = value
    return tuple(result)


class Flag:
    """The MRD acquisition flags in use."""

    FIRST_IN_SLICE = 1 << 6
    LAST_IN_SLICE = 1 << 7
    NOISE = 1 << 18
    CALIBRATION = 1 << 19
    CALIBRATION_AND_IMAGING = 1 << 20
    REVERSE = 1 << 21
    NAVIGATOR = 1 << 22
    WATER = 1 << 23
    LAST_IN_MEASUREMENT = 1 << 24
    HP_FEEDBACK = 1 << 25
    DUMMY = 1 << 26
    RT_FEEDBACK = 1 << 27
    COIL_CORRECTION = 1 << 28
    PHASE_STABILISATION_REFERENCE = 1 << 29
    PHASE_STABILISATION = 1 << 30
    COMPRESSED = 3 << 52
    AUXILIARY = (
        HP_FEEDBACK
        | DUMMY
        | RT_FEEDBACK
        | COIL_CORRECTION
        | PHASE_STABILISATION_REFERENCE
        | PHASE_STABILISATION
    )


@dataclass(slots=True, eq=False)
class Readout:
    """Samples with their place in k-space, time and the patient.

    A file reader may give a function in place of the samples. It is called when `data` is first used,
    so a readout that no gadget keeps is never read; `shape` then says what it would return.

    Attributes
    ----------
    dwell_s
        The time between samples.
    k
        (samples, 2 or 3), or one row when k holds still, in cycles per FOV. Before `layout` it may be
        None.
    start_s
        The time of the first sample, from `layout` on.
    """

    samples: np.ndarray | Callable[[], np.ndarray]
    dwell_s: float
    shape: tuple[int, int] = (0, 0)
    k: np.ndarray | None = None  # (samples, 2 or 3), or one row when k holds still; cycles per FOV
    flags: int = 0
    counters: tuple[int, ...] = field(default_factory=counters)
    discard: tuple[int, int] = (0, 0)
    placement: tuple[float, ...] = (0.0,) * 12  # FOV centre, then read, phase and slice directions
    encoding_space: int = 0
    user_int: tuple[int, ...] = (0,) * 8
    user_float: tuple[float, ...] = (0.0,) * 8
    time_stamp: int = 0
    origin: tuple[float, ...] = (0,) * 7  # measurement_uid, physiological time stamps, the table's position
    # Set by the gadgets that place it:
    start_s: float = 0.0  # time of the first sample
    slice: int = 0
    frame: tuple[tuple[str, int], ...] = ()  # the counters that stay separate, where not zero
    counted: bool = False  # whether k was taken from loop counters
    whole_samples: int = 0  # of the readout that this is a partition of

    def __post_init__(self) -> None:
        if isinstance(self.samples, np.ndarray):
            self.data = self.samples

    @property
    def data(self) -> np.ndarray:
        """Complex, (channels, samples). Assign to it to change them."""
        if not isinstance(self.samples, np.ndarray):
            self.samples = self.samples()
        return self.samples

    @data.setter
    def data(self, value: np.ndarray) -> None:
        self.samples = value
        self.shape = (value.shape[0], value.shape[1])

    def apply(self, function: Callable[[np.ndarray], np.ndarray], shape: tuple[int, int]) -> None:
        """Transform the samples into `shape`; if they are still unread, when they are read."""
        source = self.samples
        self.samples = function(source) if isinstance(source, np.ndarray) else lambda: function(source())
        self.shape = shape

    @property
    def role(self) -> str:
        """One of noise, auxiliary, navigator, water, reference and signal."""
        if self.flags & Flag.NOISE:
            return "noise"
        if self.flags & Flag.AUXILIARY:
            return "auxiliary"
        if self.flags & Flag.NAVIGATOR:
            return "navigator"
        if self.flags & Flag.WATER:
            return "water"
        if self.flags & Flag.CALIBRATION and not self.flags & Flag.CALIBRATION_AND_IMAGING:
            return "auxiliary"
        return {0: "signal", 1: "reference"}.get(self.encoding_space, "auxiliary")


def placement(centre_mm: np.ndarray, axes: np.ndarray) -> tuple[float, ...]:
    """A readout's `placement` from a FOV centre and the directions as rows, at MRD's precision."""
    return tuple(np.concatenate([centre_mm, np.ravel(axes)]).astype(np.float32).tolist())
