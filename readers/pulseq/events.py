"""What a sequence's blocks are made of. Times are in seconds from the start of the block."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

BLOCH_STEPS = 256  # a power of two


@dataclass(frozen=True, eq=False)
class Waveform:
    """Straight pieces between `edges`, each with its value at its start and its slope. Zero outside them."""

    edges: np.ndarray
    values: np.ndarray
    slopes: np.ndarray

    @classmethod
    def through(cls, times: np.ndarray, values: np.ndarray) -> "Waveform":
        lengths = np.diff(times)
        return cls(times, values[:-1], np.diff(values) / np.where(lengths > 0, lengths, np.inf))

    @classmethod
    def on_raster(cls, values: np.ndarray, raster_s: float) -> "Waveform":
        """Each value is the mean of its step, which keeps the area that the sequence was designed with."""
        slopes = np.gradient(values, raster_s) if len(values) > 1 else np.zeros(1)
        return cls(np.arange(len(values) + 1) * raster_s, values - slopes * raster_s / 2, slopes)

    @cached_property
    def areas(self) -> np.ndarray:
        """Up to each edge."""
        lengths = np.diff(self.edges)
        return np.concatenate([[0], np.cumsum((self.values + self.slopes * lengths / 2) * lengths)])

    def area(self, times: np.ndarray) -> np.ndarray:
        times = np.clip(times, self.edges[0], self.edges[-1])
        piece = np.minimum(np.searchsorted(self.edges, times, "right"), len(self.values)) - 1
        into = times - self.edges[piece]
        return self.areas[piece] + (self.values[piece] + self.slopes[piece] * into / 2) * into


@dataclass(frozen=True, eq=False)
class Gradient:
    amplitude: float  # Hz/m
    waveform: Waveform
    delay_s: float

    @property
    def end_s(self) -> float:
        return self.delay_s + self.waveform.edges[-1]

    @property
    def total(self) -> float:
        return self.amplitude * self.waveform.areas[-1]

    def area(self, times: np.ndarray) -> np.ndarray:
        """In 1/m."""
        return self.amplitude * self.waveform.area(times - self.delay_s)


@dataclass(frozen=True, eq=False)
class Envelope:
    """A pulse's shape, as its integral over each of `BLOCH_STEPS` steps between `edges`."""

    edges: np.ndarray
    steps: np.ndarray
    peak_s: float
    flips: dict[float, float] = field(default_factory=dict)  # by amplitude

    @classmethod
    def of(cls, signal: np.ndarray, times: np.ndarray | None, raster_s: float) -> "Envelope":
        waveform = Waveform.on_raster(signal, raster_s) if times is None else Waveform.through(times, signal)
        times = (np.arange(len(signal)) + 0.5) * raster_s if times is None else times
        peak = times[np.abs(signal) >= 0.99999 * np.abs(signal).max()]
        edges = np.linspace(waveform.edges[0], waveform.edges[-1], BLOCH_STEPS + 1)
        return cls(edges, np.diff(waveform.area(edges)), float(peak[0] + peak[-1]) / 2)

    def tipped(self, amplitude_hz: float, turns: np.ndarray) -> np.ndarray:
        """sin²(flip/2) of spins that precess by `turns` (..., steps), from the product of their rotations."""
        nutation = amplitude_hz * self.steps
        size = np.hypot(np.abs(nutation), turns)
        a = np.cos(np.pi * size) - 1j * np.pi * turns * np.sinc(size)
        b = -1j * np.pi * nutation * np.sinc(size)
        while a.shape[-1] > 1:
            a0, b0, a1, b1 = a[..., ::2], b[..., ::2], a[..., 1::2], b[..., 1::2]
            a, b = a1 * a0 - b1.conj() * b0, b1 * a0 + a1.conj() * b0
        return np.minimum(np.abs(b[..., 0]) ** 2, 1)


@dataclass(frozen=True)
class Offsets:
    """Of a pulse or the receiver. Each has a part that grows with the transmitter frequency."""

    hz: float = 0.0
    rad: float = 0.0
    ppm: float = 0.0
    rad_per_mhz: float = 0.0

    def frequency_hz(self, mhz: float) -> float:
        return self.hz + self.ppm * mhz

    def phase_rad(self, mhz: float) -> float:
        return self.rad + self.rad_per_mhz * mhz


@dataclass(frozen=True, eq=False)
class Pulse:
    amplitude_hz: float
    envelope: Envelope
    delay_s: float
    centre_s: float
    offsets: Offsets
    use: str  # its initial, with u for undefined

    @property
    def end_s(self) -> float:
        return self.delay_s + self.envelope.edges[-1]

    @property
    def flip_deg(self) -> float:
        """On its own resonance. By the Bloch equation, as an adiabatic pulse's area says nothing."""
        flips = self.envelope.flips
        if self.amplitude_hz not in flips:
            tipped = self.envelope.tipped(self.amplitude_hz, np.zeros(BLOCH_STEPS))
            flips[self.amplitude_hz] = float(np.degrees(2 * np.arcsin(np.sqrt(tipped))))
        return flips[self.amplitude_hz]


@dataclass(frozen=True)
class Adc:
    samples: int
    dwell_s: float
    delay_s: float
    offsets: Offsets
    modulated: bool = False

    @property
    def end_s(self) -> float:
        return self.delay_s + self.samples * self.dwell_s

    @property
    def times(self) -> np.ndarray:
        """A sample stands for the centre of its dwell."""
        return self.delay_s + (np.arange(self.samples) + 0.5) * self.dwell_s


@dataclass(eq=False)
class Extras:
    """What a block's extensions do."""

    sets: dict[str, int] = field(default_factory=dict)
    steps: list[tuple[str, int]] = field(default_factory=list)
    rotation: tuple[float, ...] = ()  # a matrix on the gradients, by rows
    waits: bool = False  # for a physiological trigger
    adjustable: bool = False  # whether the operator can change the block's length


@dataclass(frozen=True, eq=False)
class SequenceFile:
    """`blocks` has a row for each, with the ids of its pulse, three gradients, ADC and extras; 0 for none."""

    definitions: dict[str, str]
    blocks: np.ndarray
    durations_s: np.ndarray
    pulses: dict[int, Pulse]
    gradients: dict[int, Gradient]
    adcs: dict[int, Adc]
    extras: dict[int, Extras]
    unknown_extensions: list[str]

    def numbers(self, name: str) -> np.ndarray:
        """A definition's positive numbers; none if it is absent or holds anything else."""
        try:
            values = np.array(self.definitions.get(name, "").split(), float)
        except ValueError:
            return np.zeros(0)
        return values if ((values > 0) & (values < 1e9)).all() else np.zeros(0)
