"""Collected raw data."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from recon_core.errors import InputError
from recon_core.model.geometry import Grid, stack_slices
from recon_core.model.loops import Loop
from recon_core.model.volume import Volume

if TYPE_CHECKING:
    from recon_core.fourier.lines import Lines


@dataclass(frozen=True, eq=False)
class KSpace:
    """The distinct shots of one slice and frame, each the mean of its repeats.

    Sample n of shot s is at `k[s, n]` (or `k[s, 0]` when k holds still) and `start_s[s] + n * dwell_s`.
    """

    data: np.ndarray  # (shots, channels, samples) complex64
    k: np.ndarray  # (shots, 1 or samples, 3)
    start_s: np.ndarray  # (shots,)
    repeats: np.ndarray  # (shots,)
    dwell_s: float
    lines: "Lines | None" = None  # of a live scan; it knows whether it still fits `data`

    @classmethod
    def phase_encoded(
        cls, data: np.ndarray, k: np.ndarray, dwell_s: float, repeats: np.ndarray | None = None
    ) -> "KSpace":
        """Shots that each hold one k (shots, 3) and start at time zero."""
        repeats = np.ones(len(k)) if repeats is None else repeats
        return cls(data, np.asarray(k, float)[:, None], np.zeros(len(k)), repeats, dwell_s)

    @property
    def channels(self) -> int:
        return self.data.shape[1]

    @property
    def points(self) -> int:
        return self.data.shape[2]

    @property
    def moves(self) -> bool:
        """Whether k changes during a readout."""
        return self.k.shape[1] > 1

    @property
    def encodes(self) -> np.ndarray:
        """The one k of each shot: (shots, 3)."""
        if self.moves or np.ptp(self.start_s) > 1e-3 * self.dwell_s:
            raise InputError(
                "k moves during these readouts, or they start at different times, which this method "
                "cannot use. Choose --method rapid, spice, tikhonov or sparse."
            )
        return self.k[:, 0]

    @property
    def times(self) -> np.ndarray:
        """The sample times of the earliest shot."""
        return self.start_s.min() + np.arange(self.points) * self.dwell_s

    def take(self, shots: np.ndarray) -> "KSpace":
        return KSpace(self.data[shots], self.k[shots], self.start_s[shots], self.repeats[shots], self.dwell_s)

    def order(self) -> np.ndarray:
        """The indices that sort the shots by their first k."""
        return np.lexsort(self.k[:, 0].T)

    def in_order(self) -> "KSpace":
        """The shots sorted by their first k, whatever the order in which they came."""
        order = self.order()
        return self if (np.diff(order) == 1).all() else self.take(order)

    def head(self, points: int) -> "KSpace":
        """The first samples of every shot."""
        return replace(self, data=self.data[..., :points], k=self.k[:, :points])


@dataclass(frozen=True)
class Dimension:
    """A loop that is kept apart, with the counter value of each step."""

    name: str
    values: tuple[int, ...]
    loop: Loop = field(default_factory=Loop, compare=False)  # its meaning, with a value for each step


@dataclass(frozen=True, eq=False)
class Slab:
    """One slice or volume: a k-space for each frame, and its references."""

    grid: Grid
    frames: list[KSpace]
    water: KSpace | None = None
    reference: KSpace | None = None
    navigator: KSpace | None = None
    sens: Volume | None = None  # of the whitened channels
    mixing: np.ndarray | None = None  # the matrix that the first frame's shots were multiplied by


@dataclass(frozen=True, eq=False)
class Scan:
    """Everything that was collected.

    Attributes
    ----------
    slabs
        One for each slice or volume, with its `grid`, `frames` and any `water`. A frame has `data`
        (shots, channels, samples), `k` (shots, 1 or samples, 3) and `repeats` (shots), and each shot is
        the mean of its repeats.
    dimensions
        The loops. Frames run through them in C order.
    grid
        That of all slabs together.
    """

    slabs: list[Slab]
    dimensions: tuple[Dimension, ...] = ()
    correct_eddy: bool = False
    repair_jumps: bool = True
    eddy_warnings: tuple[str, ...] = ()  # that hold only if the method does make the correction
    coarse_water: bool = False  # whether the water reference has a lower resolution than the signal
    thinned: bool = False  # whether some of the acquired encodes were left out
    aligned: bool = False  # whether the encodes are a repeating path's samples, moved to common times
    adc_dwell_s: float | None = None  # of a repeating path; it sets the noise, unlike the echo spacing
    readout_samples: int = 0  # before the readouts were cut into partitions
    steps: tuple[str, ...] = ()  # what has altered the samples, apart from whitening
    grid: Grid = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "grid", stack_slices([slab.grid for slab in self.slabs]))
