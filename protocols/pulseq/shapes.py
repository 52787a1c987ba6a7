"""RF shapes on a unit duration, and what they do to spins. B1 is in cycles per duration."""

from dataclasses import dataclass
from functools import cache

import numpy as np

STEPS = 200
GOIA_SWEEP, GOIA_B1 = 40.0, 2.87  # 8.9 kHz and 15 µT of ¹H in 4.5 ms
GOIA_DIP = 0.85  # of the gradient, at the pulse's centre; a deeper one loses signal off resonance
GAUSSIAN_WIDTH = 1.92  # the FWHM of its spectrum


@dataclass(frozen=True, eq=False)
class Shape:
    """Samples at the centres of equal steps. `gradient` is relative to its value at both ends."""

    b1: np.ndarray
    gradient: np.ndarray
    width: float  # the FWHM of the profile, in cycles per duration at the full gradient


def centres(steps: int) -> np.ndarray:
    """From −1 to 1."""
    return (2 * np.arange(steps) + 1) / steps - 1


def rotation(b1: np.ndarray, gradient: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Cayley–Klein parameters α and β of the pulse at each offset."""
    nutation, precession = b1[:, None] / len(b1), np.outer(gradient, offsets) / len(b1)
    turns = np.hypot(np.abs(nutation), precession)
    scale = -1j * np.pi * np.sinc(turns)
    alpha, beta = np.ones(len(offsets), complex), np.zeros(len(offsets), complex)
    for a, b in zip(np.cos(np.pi * turns) + scale * precession, scale * nutation, strict=True):
        alpha, beta = a * alpha - b.conj() * beta, b * alpha + a.conj() * beta
    return alpha, beta


def _measured(b1: np.ndarray, gradient: np.ndarray, nominal: float, echoes: int) -> Shape:
    """With the width of the excited signal, or of the crushed echo after so many such pulses."""
    offsets = np.linspace(0, nominal, 241)
    alpha, beta = rotation(b1, gradient, offsets)
    profile = np.abs(beta) ** (2 * echoes) if echoes else 2 * np.abs(alpha * beta)
    past = int(np.argmax(profile < profile.max() / 2))
    edge = np.interp(profile.max() / 2, profile[[past, past - 1]], offsets[[past, past - 1]])
    return Shape(b1, gradient, 2 * float(edge))


def _windowed_sinc(time_bandwidth: float) -> np.ndarray:
    x = centres(STEPS)
    return np.sinc(x * time_bandwidth / 2) * (0.54 + 0.46 * np.cos(np.pi * x))


@cache
def sinc_180(time_bandwidth: float) -> Shape:
    """For refocusing. At a given peak B1 it is wider than the SLR pulse whose edges are as steep."""
    b1 = _windowed_sinc(time_bandwidth)
    return _measured(b1 / b1.mean() / 2, np.ones(STEPS), time_bandwidth, echoes=1)


@cache
def slr(flip_deg: float, time_bandwidth: float) -> Shape:
    """A linear-phase Shinnar–Le Roux excitation (Pauly et al., 1991) whose β is a Hamming-windowed sinc."""
    b, padded = _windowed_sinc(time_bandwidth), 16 * STEPS
    b *= np.sin(np.radians(flip_deg) / 2) / np.abs(np.fft.fft(b, padded)).max()
    cepstrum = np.fft.ifft(0.5 * np.log1p(-(np.abs(np.fft.fft(b, padded)) ** 2))).real
    cepstrum[1 : padded // 2] *= 2
    cepstrum[padded // 2 + 1 :] = 0
    a = np.fft.ifft(np.exp(np.fft.fft(cepstrum))).real[:STEPS]  # of minimum phase, so of least energy
    angles = np.zeros(STEPS)
    for n in range(STEPS):
        angles[n] = np.arctan2(b[0], a[0])
        cos, sin = np.cos(angles[n]), np.sin(angles[n])
        a, b = (cos * a + sin * b)[:-1], (cos * b - sin * a)[1:]
    angles = angles + angles[::-1]  # symmetric but for rounding; a file of format 1.4 finds the centre so
    b1 = angles / angles.mean() * flip_deg / 360
    return _measured(b1, np.ones(STEPS), time_bandwidth, echoes=0)


def goia_gradient(x: np.ndarray) -> np.ndarray:
    return 1 - GOIA_DIP + GOIA_DIP * np.sin(np.pi * x / 2) ** 4


def goia_b1(steps: int) -> np.ndarray:
    """GOIA-WURST(16, 4) (Andronesi et al., 2010): the sweep makes it equally adiabatic across the slice."""
    x = centres(steps)
    envelope, gradient = 1 - np.sin(np.pi * x / 2) ** 16, goia_gradient(x)
    rate = envelope**2 / gradient
    frequency = GOIA_SWEEP * gradient * ((np.cumsum(rate) - rate / 2) / rate.sum() - 0.5)
    turns = (np.cumsum(frequency) - frequency / 2) / steps
    return GOIA_B1 * envelope * np.exp(2j * np.pi * (turns - turns.min()))


@cache
def goia() -> Shape:
    """Its width is that of a pair."""
    return _measured(goia_b1(2 * STEPS), goia_gradient(centres(2 * STEPS)), GOIA_SWEEP, echoes=2)


def gaussian(steps: int) -> np.ndarray:
    """Of unit mean, cut at 2.5 SD."""
    envelope = np.exp(-0.5 * (2.5 * centres(steps)) ** 2)
    return envelope / envelope.mean()
