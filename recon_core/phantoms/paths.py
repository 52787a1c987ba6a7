"""One period of a repeating path through k-space, in cycles per FOV: (interleaves, samples, 3)."""

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicHermiteSpline

from recon_core.errors import InputError
from recon_core.model.header import GAMMA_MHZ_PER_T

STEPS = 800  # along the curve
HEADROOM = 0.99  # of each limit, for the error of stepping along the curve
MAX_DENSITY = 8.0


def spiral_paths(
    size: int,
    fov_mm: float,
    interleaves: int,
    samples: int,
    period_s: float,
    *,
    gradient_mt_per_m: float = 22.4,
    slew_t_per_m_s: float = 130.0,
) -> np.ndarray:
    """A ¹H spiral out to `size`/2 and its rewinder, which ends at k = 0 with no gradient.

    At the relative radius r, turns lie 1 + (d − 1)(1 − r)² times closer than Nyquist asks, with the largest
    d up to 8 that fits in the period. The limits hold for the gradient's magnitude, so at any slice
    orientation. k moves by no more than one cycle per FOV between samples.
    """
    given = (size, fov_mm, interleaves, samples, period_s, gradient_mt_per_m, slew_t_per_m_s)
    if not all(value > 0 for value in given):
        raise InputError("A spiral's sizes, period and gradient limits must be positive.")
    per_tesla_m = GAMMA_MHZ_PER_T["1H"] * 1e3 * fov_mm
    speed = HEADROOM * min(1e-3 * gradient_mt_per_m * per_tesla_m, samples / period_s)
    acceleration = HEADROOM * slew_t_per_m_s * per_tesla_m

    def design(density: float) -> CubicHermiteSpline:
        r = np.linspace(0, 1, STEPS)
        angle = np.pi * size / interleaves * (r + (density - 1) * (1 - (1 - r) ** 3) / 3)
        outward = _fastest(size / 2 * r * np.exp(1j * angle), speed, acceleration)
        return _rewound(*outward, speed, acceleration)

    low, high, best = 1.0, MAX_DENSITY, design(1.0)
    if best.x[-1] > period_s:
        raise InputError(
            f"This spiral needs {1e3 * best.x[-1]:.2f} ms, and the echo spacing is {1e3 * period_s:.2f} ms. "
            "Use more interleaves or a longer spacing."
        )
    for _ in range(8):
        middle = (low + high) / 2
        if (trial := design(middle)).x[-1] <= period_s:
            low, best = middle, trial
        else:
            high = middle
    return _turned(best(np.arange(samples) / samples * best.x[-1]), interleaves)


def rosette_paths(size: int, petals: int, samples: int) -> np.ndarray:
    """Circles through k = 0 that reach `size`/2. No gradient limits are applied."""
    angle = np.pi * np.arange(samples) / samples
    return _turned(size / 2 * np.sin(angle) * np.exp(1j * angle), petals)


def _turned(k: np.ndarray, count: int) -> np.ndarray:
    copies = np.outer(np.exp(2j * np.pi * np.arange(count) / count), k)
    return np.stack([copies.real, copies.imag, np.zeros(copies.shape)], axis=-1)


def _fastest(k: np.ndarray, speed: float, acceleration: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times, k and dk/dt along the curve `k` (kx + i·ky) from rest, as fast as the limits allow."""
    first = np.gradient(k, edge_order=2)
    length = cumulative_trapezoid(np.abs(first), initial=0)
    curvature = np.abs((first.conj() * np.gradient(first, edge_order=2)).imag) / np.abs(first) ** 3
    squares = [0.0]
    for step, bend in zip(np.diff(length).tolist(), curvature[1:].tolist(), strict=True):
        # The new v² solves ((v² − last)/(2·step))² + (bend·v²)² = acceleration².
        last, turn = squares[-1], (2 * step * bend) ** 2
        room = max((2 * step * acceleration) ** 2 * (1 + turn) - turn * last**2, 0)
        squares.append(min((last + room**0.5) / (1 + turn), speed**2))
    v = np.sqrt(squares)
    times_s = np.append(0, np.cumsum(2 * np.diff(length) / (v[1:] + v[:-1])))
    return times_s, k, v * first / np.abs(first)


def _rewound(
    times_s: np.ndarray, k: np.ndarray, velocity: np.ndarray, speed: float, acceleration: float
) -> CubicHermiteSpline:
    """k(t), continued by the quickest pair of linear gradient ramps that comes to rest at k = 0."""
    reach, pace = abs(k[-1]), abs(velocity[-1])
    longest_s = 2 * (reach / speed + pace / acceleration + (reach / acceleration) ** 0.5)
    first_s, second_s = (t.ravel() for t in np.meshgrid(*[np.linspace(0.005, 1, 200) * longest_s] * 2))
    between = -(2 * k[-1] + velocity[-1] * first_s) / (first_s + second_s)
    allowed = np.abs(between - velocity[-1]) <= acceleration * first_s
    allowed &= np.abs(between) <= np.minimum(acceleration * second_s, speed)
    best = np.argmin(np.where(allowed, first_s + second_s, np.inf))
    return CubicHermiteSpline(
        np.append(times_s, times_s[-1] + np.cumsum([first_s[best], second_s[best]])),
        np.append(k, [-between[best] * second_s[best] / 2, 0]),
        np.append(velocity, [between[best], 0]),
    )
