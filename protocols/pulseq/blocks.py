"""Pulseq's blocks, before they are written. Times are whole microseconds, and gradients Hz/m."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from protocols.pulseq.limits import Limits
from protocols.pulseq.pulses import Pulse

Z = np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True, eq=False)
class Block:
    """The gradient runs straight between the corners `gradient` (corners, 3) at `corners_us`."""

    duration_us: int
    corners_us: np.ndarray = field(default_factory=lambda: np.zeros(0))
    gradient: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    pulse: Pulse | None = None
    pulse_at_us: int = 0
    adc_at_us: int | None = None
    trigger: bool = False

    @property
    def centre_us(self) -> int:
        """Of the pulse."""
        return self.pulse_at_us + (self.pulse.duration_us // 2 if self.pulse else 0)

    @property
    def area(self) -> np.ndarray:
        """In 1/m."""
        return np.trapezoid(self.gradient, self.corners_us * 1e-6, axis=0)


def duration_us(blocks: Sequence[Block]) -> int:
    return sum(block.duration_us for block in blocks)


def wait(time_us: int) -> list[Block]:
    return [Block(time_us)] if time_us else []


@dataclass(frozen=True)
class Lobe:
    """The timing of a trapezoid, which serves any area up to the one that it was made for."""

    ramp_us: int
    flat_us: int

    @classmethod
    def shortest(cls, limits: Limits, reach: np.ndarray, start_hz_m: float = 0.0) -> "Lobe":
        """For areas within ±`reach`. With `start_hz_m`, it sets out from that gradient along z."""
        area = 1e6 * np.abs(reach)
        if not (area.any() or start_hz_m):
            return cls(0, 0)
        longest = limits.ramp_us(limits.gradient_hz_m + start_hz_m) + limits.raster_us
        ramps = np.arange(limits.raster_us, longest + 1, limits.raster_us)
        along = area[2] + start_hz_m * ramps / 2
        size = np.hypot(np.hypot(*area[:2]), along)
        # The largest amplitude a along the area's direction with |a + start| within a ramp's reach.
        shared = start_hz_m * along / size
        room = shared**2 - start_hz_m**2 + (limits.slew_hz_m_us * ramps) ** 2
        amplitude = np.minimum(np.sqrt(np.maximum(room, 0)) - shared, limits.gradient_hz_m)
        lobes = [
            cls(int(ramp), max(limits.up(own / top) - int(ramp), 0))
            for ramp, own, top in zip(ramps, size, amplitude, strict=True)
            if top > 0
        ]
        return min(lobes, key=lambda lobe: (lobe.duration_us, -lobe.ramp_us))

    @property
    def duration_us(self) -> int:
        return 2 * self.ramp_us + self.flat_us

    def corners(self, area: np.ndarray, start_hz_m: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """The times and gradients after the start."""
        if not self.ramp_us:
            return np.zeros(0), np.zeros((0, 3))
        top = (1e6 * area - Z * start_hz_m * self.ramp_us / 2) / (self.ramp_us + self.flat_us)
        times = np.unique([self.ramp_us, self.ramp_us + self.flat_us, self.duration_us])
        return times, np.array([*[top] * (len(times) - 1), np.zeros(3)])

    def blocks(self, area: np.ndarray) -> list[Block]:
        if not self.ramp_us:
            return []
        times, values = self.corners(area)
        return [Block(self.duration_us, np.r_[0, times], np.vstack([np.zeros(3), values]))]


def lobe(limits: Limits, area: np.ndarray) -> list[Block]:
    return Lobe.shortest(limits, area).blocks(area)


def _under(limits: Limits, pulse: Pulse, axis: int) -> tuple[int, np.ndarray, np.ndarray]:
    """When the pulse starts, and the gradient's corners up to its end."""
    values = pulse.gradient_hz_m if len(pulse.gradient_hz_m) else np.zeros(2)
    ramp = limits.ramp_us(values[0])
    start = max(ramp, limits.up(limits.scanner.rf_dead_time_us))
    times = start + np.rint(np.linspace(0, pulse.duration_us, len(values)))
    if ramp:
        times, values = np.r_[start - ramp, times], np.r_[0, values]
    return start, times, np.outer(values, np.eye(3)[axis])


def pulse_block(limits: Limits, pulse: Pulse, axis: int = 0) -> Block:
    """With its gradient, if it has one, which is symmetric about its centre."""
    start, times, values = _under(limits, pulse, axis)
    if ramp := start - int(times[0]):
        times, values = np.r_[times, times[-1] + ramp], np.vstack([values, np.zeros(3)])
    after = max(ramp, limits.up(limits.scanner.rf_ringdown_us))
    return Block(start + pulse.duration_us + after, times, values, pulse, start)


class Excitation:
    """The slab's gradient runs straight into one lobe that rephases it and may also encode."""

    def __init__(self, limits: Limits, pulse: Pulse, reach: np.ndarray) -> None:
        self.pulse = pulse
        self.start_us, self.times, self.values = _under(limits, pulse, 2)
        self.slab_hz_m = float(self.values[-1, 2])
        self.dephased = Z * self.slab_hz_m * pulse.duration_us / 2e6
        self.lobe = Lobe.shortest(limits, reach + self.dephased, self.slab_hz_m)
        after = max(self.lobe.duration_us, limits.up(limits.scanner.rf_ringdown_us))
        self.duration_us = self.start_us + pulse.duration_us + after
        self.centre_us = self.start_us + pulse.duration_us // 2
        self.lead = self.dephased + Z * self.slab_hz_m * (self.start_us - self.times[0]) / 2e6

    def block(self, area: np.ndarray) -> Block:
        times, values = self.lobe.corners(area - self.dephased, self.slab_hz_m)
        corners = np.r_[self.times, self.times[-1] + times]
        return Block(self.duration_us, corners, np.vstack([self.values, values]), self.pulse, self.start_us)
