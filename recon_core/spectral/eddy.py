"""The phase that eddy currents and the field leave on water (Klose, Magn Reson Med 14:26, 1990)."""

from typing import NamedTuple

import numpy as np

from recon_core.spectral.noise import noise_variance, periodogram

MIN_SNR = 5.0  # below it, a sample's phase is mostly noise
MIN_LEVEL = 0.01  # of a location's peak; below it, the metabolites in the reference start to set the phase
DIP_DEPTH = 0.5  # a jump is repaired where |w| falls below this share of the level on both sides
WINDOW = 16  # samples over which the frequency is averaged


class WaterPhase(NamedTuple):
    radians: np.ndarray  # (locations, time), unwrapped
    measured: np.ndarray  # (locations,): whether there was water to take it from


def water_phase(water: np.ndarray, *, repair: bool = True) -> WaterPhase:
    """The phase of water signals (locations, time), to be subtracted from the metabolites'.

    Two departures from Klose keep the correction from adding artefacts. Where a second resonance makes the
    magnitude dip, the phase jumps; `repair` bridges those samples at the frequency around them (after
    Simonetti et al., J Magn Reson 159:151, 2002). From where the water has decayed into the noise, the
    phase continues at its late frequency. A location without water gets no correction.
    """
    water = water / max(float(np.abs(water).max()), 1e-30)
    points = water.shape[1]
    magnitude = np.abs(water)
    products = water[:, 1:] * water[:, :-1].conj()
    steps = np.angle(products)
    if points >= 4 * WINDOW:
        usable = _usable_points(water, magnitude)
        sound = np.arange(1, points) < usable[:, None]
        if repair:
            _bridge_jumps(steps, products, magnitude, sound)
        late = sound & (np.arange(1, points) >= usable[:, None] // 2)  # when the eddy currents have died down
        steps = np.where(sound, steps, np.angle((products * late).sum(axis=1, keepdims=True)))
        first = np.where(usable > 0, np.angle(water[:, 0]), 0)
    else:
        usable, first = magnitude.any(axis=1), np.angle(water[:, 0])
    return WaterPhase(np.cumsum(np.column_stack([first, steps]), axis=1, dtype=float), usable > 0)


def _usable_points(water: np.ndarray, magnitude: np.ndarray) -> np.ndarray:
    """The number of leading samples up to the last stretch that stands clear of noise and ringing."""
    points = water.shape[1]
    noise = np.sqrt(noise_variance(periodogram(water[:, points // 2 : points - points // 16]), axis=1))
    blocks = points // WINDOW
    level = np.median(magnitude[:, : blocks * WINDOW].reshape(len(water), blocks, WINDOW), axis=2)
    # Removing oversampling wraps the FID's start round to its end, as ringing at the edge of the band.
    edge = (np.hanning(WINDOW) * (-1) ** np.arange(WINDOW) / np.hanning(WINDOW).sum()).astype(np.float32)
    ringing = np.abs(water[:, : blocks * WINDOW].reshape(len(water), blocks, WINDOW) @ edge)
    floor = np.maximum(MIN_LEVEL * magnitude.max(axis=1, keepdims=True), 1e-6)
    clear = level > np.maximum(MIN_SNR * np.maximum(noise[:, None], ringing), floor)
    last = blocks - np.argmax(clear[:, ::-1], axis=1)
    return np.where(clear.any(axis=1), np.where(last == blocks, points, last * WINDOW), 0)


def _bridge_jumps(steps: np.ndarray, products: np.ndarray, magnitude: np.ndarray, sound: np.ndarray) -> None:
    """Replace, in place, the phase steps inside each dip of the magnitude."""
    level = (magnitude[:, 1:] + magnitude[:, :-1]) / 2 * sound
    before = np.maximum.accumulate(level, axis=1)
    after = np.maximum.accumulate(level[:, ::-1], axis=1)[:, ::-1]
    dip = sound & (level < DIP_DEPTH * np.minimum(before, after))
    index = np.arange(steps.shape[1])
    for row in np.flatnonzero(dip.any(axis=1)):
        jump = _without_fast_beats(dip[row])
        good = sound[row] & ~jump
        smooth = np.angle(np.convolve(products[row] * good, np.ones(WINDOW), "same"))
        steps[row, jump] = np.interp(index[jump], index[good], smooth[good])


def _without_fast_beats(dip: np.ndarray) -> np.ndarray:
    """The dips that are wide or stand alone.

    A distant line, such as lipid, makes a train of narrow dips. Their jumps keep the phase on the water's
    frequency, so bridging them would shift the spectrum.
    """
    starts, stops = np.flatnonzero(np.diff(dip, prepend=False, append=False)).reshape(-1, 2).T
    gaps = np.diff(starts, prepend=-np.inf, append=np.inf)
    beat = (stops - starts < WINDOW / 2) & (np.minimum(gaps[:-1], gaps[1:]) <= 2 * WINDOW)
    result = dip.copy()
    result[dip] = np.repeat(~beat, stops - starts)
    return result


def resample_phase(phase: np.ndarray, source_s: np.ndarray, target_s: np.ndarray) -> np.ndarray:
    """A phase at other times: linear between its samples, and beyond them at the nearer half's frequency."""
    if len(source_s) >= len(target_s) and np.allclose(source_s[: len(target_s)], target_s, atol=1e-7):
        return phase[:, : len(target_s)]
    if len(source_s) < 2:
        return np.repeat(phase, len(target_s), axis=1)
    position = np.interp(target_s, source_s, np.arange(len(source_s)))
    low = np.minimum(position.astype(int), len(source_s) - 2)
    inside = phase[:, low] + (position - low) * (phase[:, low + 1] - phase[:, low])
    half = len(source_s) // 2
    early = (phase[:, half] - phase[:, 0]) / (source_s[half] - source_s[0])
    late = (phase[:, -1] - phase[:, -1 - half]) / (source_s[-1] - source_s[-1 - half])
    slope = np.where(target_s < source_s[0], early[:, None], late[:, None])
    return inside + slope * (target_s - np.clip(target_s, source_s[0], source_s[-1]))


def phasor(phase: np.ndarray) -> np.ndarray:
    """exp(i·phase) in single precision, several times faster than the complex exponential."""
    angle = np.asarray(phase, np.float32)
    result = np.empty(angle.shape, np.complex64)
    np.cos(angle, out=result.real)
    np.sin(angle, out=result.imag)
    return result
