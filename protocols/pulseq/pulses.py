"""RF pulses, as short as the limits allow."""

from dataclasses import dataclass

import numpy as np

from protocols.pulseq import shapes
from protocols.pulseq.limits import Limits
from recon_core.errors import InputError

SHORTEST_HARD_US, SHORTEST_SHAPED_US = 40, 400
SHORTEST_ADIABATIC_US = 3500  # a shorter one would only cost SAR
LONGEST_US = 100_000
REFOCUSING_TIME_BANDWIDTH = 5.0
WET_FLIPS_DEG = (81.4, 101.4, 69.3, 161.0)  # Ogg et al., 1994: where the search starts
WATER_T1_S = (0.8, 1.1, 1.5, 2.2, 4.0)
WATER_B1 = np.linspace(0.75, 1.2, 10)  # reaches further down, as water off resonance is turned less


@dataclass(frozen=True, eq=False)
class Pulse:
    """`b1_hz` is on the RF raster, or one value for a hard pulse. Every pulse is symmetric in time."""

    name: str
    use: str
    flip_deg: float
    duration_us: int
    b1_hz: np.ndarray
    bandwidth_hz: float  # FWHM
    gradient_hz_m: np.ndarray  # at evenly spaced times from its start to its end; empty if not selective

    @property
    def peak_hz(self) -> float:
        return float(np.abs(self.b1_hz).max())

    @property
    def energy_hz2_us(self) -> float:
        return float(np.mean(np.abs(self.b1_hz) ** 2)) * self.duration_us


def _duration_us(limits: Limits, *least_us: float) -> int:
    """An even number of rasters, so that the centre is on one."""
    if max(least_us) > LONGEST_US:
        raise InputError(
            f"Within the scanner's limits a pulse would last {max(least_us) / 1e3:.0f} ms, and the most is "
            f"{LONGEST_US // 1000}. Check max_b1_ut and max_gradient_mt_m in --scanner."
        )
    return limits.up(max(least_us), 2)


def hard(limits: Limits, flip_deg: float) -> Pulse:
    duration = _duration_us(limits, 1e6 * flip_deg / 360 / limits.b1_hz, SHORTEST_HARD_US)
    b1 = np.array([1e6 * flip_deg / 360 / duration])
    return Pulse("Hard", "excitation", flip_deg, duration, b1, 1.2e6 / duration, np.zeros(0))


def selective(limits: Limits, flip_deg: float, thickness_m: float, time_bandwidth: float) -> Pulse:
    """An excitation, or at 180° a refocusing pulse."""
    if flip_deg == 180:
        name, use, shape = "Sinc", "refocusing", shapes.sinc_180(time_bandwidth)
    else:
        name, use, shape = "SLR", "excitation", shapes.slr(flip_deg, time_bandwidth)
    area = 1e6 * shape.width / thickness_m
    duration = _duration_us(
        limits, 1e6 * shape.b1.max() / limits.b1_hz, area / limits.gradient_hz_m, SHORTEST_SHAPED_US
    )
    steps = shapes.centres(duration // limits.scanner.rf_raster_us)
    b1 = np.interp(steps, shapes.centres(len(shape.b1)), shape.b1) * 1e6 / duration
    b1 *= min(1e6 * flip_deg / 360 / duration / b1.mean(), 1)
    return Pulse(name, use, flip_deg, duration, b1, 1e6 * shape.width / duration, np.full(2, area / duration))


def adiabatic(limits: Limits, thickness_m: float) -> Pulse:
    """One of a pair. Stretching it in time, with B1 and sweep lowered alike, keeps its profile."""
    shape = shapes.goia()
    area = 1e6 * shape.width / thickness_m
    steepest = np.abs(np.diff(shape.gradient)).max() * len(shape.gradient)
    duration = _duration_us(
        limits,
        1e6 * shapes.GOIA_B1 / limits.b1_hz,
        area / limits.gradient_hz_m,
        1.01 * np.sqrt(steepest * area / limits.slew_hz_m_us),
        SHORTEST_ADIABATIC_US,
    )
    b1 = shapes.goia_b1(duration // limits.scanner.rf_raster_us) * 1e6 / duration
    gradient = area / duration * shapes.goia_gradient(np.linspace(-1, 1, duration // limits.raster_us + 1))
    return Pulse("GOIA-WURST", "refocusing", 180, duration, b1, 1e6 * shape.width / duration, gradient)


def saturation(limits: Limits, flip_deg: float, bandwidth_hz: float) -> Pulse:
    duration = _duration_us(limits, 1e6 * shapes.GAUSSIAN_WIDTH / bandwidth_hz)
    b1 = shapes.gaussian(duration // limits.scanner.rf_raster_us) * 1e6 * flip_deg / 360 / duration
    if b1.max() > limits.b1_hz:
        raise InputError("The suppression pulses would pass the scanner's max_b1_ut. Lower --suppression-hz.")
    return Pulse("Gaussian", "saturation", flip_deg, duration, b1, bandwidth_hz, np.zeros(0))


def wet_flips_deg(waits_s: np.ndarray, recovery_s: float) -> list[float]:
    """The four flip angles that leave the least water over a range of B1 and T1.

    `waits_s` follow each pulse's centre. Water recovers from nothing for `recovery_s` before the first.
    """
    from scipy.optimize import least_squares

    t1 = np.array(WATER_T1_S)[:, None]

    def left(flips_deg: np.ndarray) -> np.ndarray:
        mz = 1 - np.exp(-recovery_s / t1)
        for flip, wait in zip(np.radians(flips_deg), waits_s, strict=True):
            mz = 1 + (mz * np.cos(flip * WATER_B1) - 1) * np.exp(-wait / t1)
        return mz.ravel()

    return [round(float(flip), 1) for flip in least_squares(left, WET_FLIPS_DEG, bounds=(30, 180)).x]
