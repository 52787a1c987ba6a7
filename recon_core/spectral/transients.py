"""The drift of a single voxel's transients, and those that motion has spoilt.

`register` is spectral registration (Near et al., Magn Reson Med 73:44, 2015) as a matched filter: the shift
and phase that bring a transient closest to the others are where its correlation with their mean peaks.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.fft

from recon_core.coils.wsvd import combine, gram, principal_vectors, unit_scale
from recon_core.spectral.noise import Band, noise_variance, periodogram

COMPARED_S = 0.4  # of each transient
SMOOTHING_HZ = 3.0
TAIL_TERMS = 5  # powers of 1/f that stand for the tail of a line outside the band
STEP_HZ, MAX_STEP_HZ = 1.0, 8.0  # of the search, and of a step that refines it
PASSES, REFINEMENTS = 4, 3
CLEAR, FAINT = 5.0, 3.5  # correlation over its noise: of the usual transient, and the least that is believed
RISE_S = 0.03
UNSUPPRESSED, STEADY = 300.0, 0.3  # water over the band's tallest line; its SD over its mean
FEWEST_JUDGED = 5
LEAST_CHANGE = 0.15  # of the spectrum; a transient that differs by less is never an outlier
MAD_TO_SD = 1.4826


@dataclass(frozen=True, eq=False)
class View:
    """What is compared: a band of the smoothed spectrum, without the tail of the water at `water_hz`."""

    times: np.ndarray
    band_hz: Band
    water_hz: float | None = None

    @property
    def dwell_s(self) -> float:
        return float(self.times[1] - self.times[0])

    @cached_property
    def window(self) -> np.ndarray:
        """It ends at zero, since a narrow line of water that was cut off would ring into the band."""
        elapsed = self.times[: max(round(COMPARED_S / self.dwell_s), 16)] - self.times[0]
        return np.exp(-np.pi * SMOOTHING_HZ * elapsed) * np.cos(np.pi / 2 * elapsed / elapsed[-1]) ** 2

    @cached_property
    def bins(self) -> np.ndarray:
        hz = np.fft.fftfreq(len(self.window), self.dwell_s)
        return np.flatnonzero((hz >= self.band_hz[0]) & (hz <= self.band_hz[1]))

    @cached_property
    def _tails(self) -> np.ndarray:
        if self.water_hz is None or self.band_hz[0] <= self.water_hz <= self.band_hz[1]:
            return np.zeros((len(self.bins), 0))
        inverse = 1 / (np.fft.fftfreq(len(self.window), self.dwell_s)[self.bins] - self.water_hz)
        return np.linalg.qr(np.vander(inverse / np.abs(inverse).max(), min(TAIL_TERMS, len(inverse) // 4)))[0]

    def of(self, fids: np.ndarray) -> np.ndarray:
        spectra = scipy.fft.fft(fids[..., : len(self.window)] * self.window, norm="ortho")[..., self.bins]
        return spectra - spectra @ self._tails @ self._tails.T

    def adjoint(self, spectrum: np.ndarray) -> np.ndarray:
        """For a spectrum that `of` gave."""
        whole = np.zeros(len(self.window), complex)
        whole[self.bins] = spectrum
        return scipy.fft.ifft(whole, norm="ortho") * self.window


@dataclass(frozen=True, eq=False)
class Drift:
    """Each transient is the common signal times exp(i·(2π·hz·t + radians))."""

    hz: np.ndarray
    radians: np.ndarray
    pooled: int = 1  # the neighbours over which each estimate was made
    opposed: bool = False  # whether the phases have no mean, so that the first transient's is kept

    def correction(self, times: np.ndarray) -> np.ndarray:
        return np.exp(-1j * (2 * np.pi * np.outer(self.hz, times) + self.radians[:, None]))


def combined(transients: list[np.ndarray], whitening: np.ndarray | None = None) -> np.ndarray:
    """(transients, time) from each one's (channels, time). All have an equal say in the coils' weights."""
    starts = unit_scale(np.array([own[:, :256] for own in transients]))
    grams = gram(starts if whitening is None else whitening @ starts)
    sizes = np.einsum("ncc->n", grams).real
    vector = principal_vectors((grams / np.where(sizes > 0, sizes, 1)[:, None, None]).sum(axis=0)[None])
    if whitening is not None:
        vector = vector @ whitening.conj()
    fids = np.array([combine(vector, own[None])[0] for own in transients], complex)
    return fids / (np.abs(fids).max() or 1)


def is_unsuppressed(fids: np.ndarray, band: View, with_water: View) -> bool:
    """Whether the water is so tall and steady that it is the better guide."""
    lines, water = (np.abs(view.of(fids)).max(axis=1) for view in (band, with_water))
    sizes = np.abs(fids[:, :8]).mean(axis=1)
    spread = MAD_TO_SD * np.median(np.abs(sizes - np.median(sizes)))
    return bool(np.median(water) > UNSUPPRESSED * np.median(lines) and spread < STEADY * np.median(sizes))


def _noise_sd(fids: np.ndarray) -> float:
    variances = noise_variance(periodogram(fids[:, fids.shape[1] // 2 :]), axis=1)
    return max(float(np.sqrt(np.median(variances))), 1e-9 * float(np.abs(fids).max()), 1e-100)


def register(fids: np.ndarray, view: View, max_hz: float, kept: np.ndarray | None = None) -> Drift | None:
    """The drift of (transients, time) about its mean, or None if they are too weak to show it.

    Only the `kept` form the reference. For the mean, the others count as their neighbours do, so that
    dropping them does not move the result. Transients that are too weak alone are pooled with their
    neighbours, which follows slow drift only.
    """
    kept = np.ones(len(fids), bool) if kept is None else kept
    noise_sd, pooled = _noise_sd(fids), 1
    while True:
        hz, radians, clarity, reference = _matched(fids, view, max_hz, kept, pooled, noise_sd)
        if np.quantile(clarity[kept], 0.5, method="lower") >= CLEAR:
            break
        pooled = 2 * pooled + 1
        if 2 * pooled > kept.sum():
            return None
    believed = clarity >= FAINT
    trusted, order = believed & kept, np.arange(len(fids))
    # The phase at the centroid of the signal's energy errs independently of the frequency.
    energy, times = np.abs(reference) ** 2, view.times[: len(reference)]
    centroid_s = np.average(times, weights=energy)
    spread_s = np.sqrt(np.average((times - centroid_s) ** 2, weights=energy))
    phase_error = 1 / (np.sqrt(2) * np.median(clarity[trusted]))
    turns = np.exp(1j * radians)
    opposed = bool(abs(turns[trusted].mean()) < 0.5)
    radians = np.angle(turns / (turns[trusted][0] if opposed else turns[trusted].mean()))
    if pooled == 1 and not opposed:
        middle = _shrunk(radians + 2 * np.pi * centroid_s * hz, trusted, phase_error)
        hz = _shrunk(hz, trusted, phase_error / (2 * np.pi * spread_s))
        radians = middle - 2 * np.pi * centroid_s * hz

    def centred(values: np.ndarray, keep_level: bool = False) -> np.ndarray:
        bridged = np.interp(order, order[trusted], values[trusted])
        return np.where(believed, values, bridged) - (0 if keep_level else bridged.mean())

    return Drift(centred(hz), centred(radians, opposed), pooled, opposed)


def _matched(
    fids: np.ndarray, view: View, max_hz: float, kept: np.ndarray, pooled: int, noise_sd: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each transient's shift, phase and correlation over noise, and the filter that the mean gives.

    A transient is left out of its own reference, or its noise would be aligned with itself.
    """
    count, times = len(fids), view.times[: len(view.window)]
    aligned = fids[:, : len(times)].copy()
    sizes = np.linalg.norm(view.of(fids), axis=1)
    usual = np.median(sizes[kept]) + 1e-100
    weights = kept * (usual / np.maximum(sizes, usual)) ** 2  # a burst of lipid must not be the reference
    hz, radians, clarity = np.zeros((3, count))
    total = weights @ aligned
    for _ in range(PASSES):
        before = hz.copy(), radians.copy()
        for n in range(count):
            near = slice(max(n - pooled // 2, 0), n + pooled // 2 + 1)
            shares = weights[near] if pooled > 1 and weights[near].any() else np.ones(len(fids[near]))
            fid = shares @ fids[near, : len(times)] / np.linalg.norm(shares)
            hz[n], radians[n], height = _against(fid, total - weights[near] @ aligned[near], view, max_hz)
            clarity[n] = height / noise_sd
            if clarity[n] < FAINT:
                hz[n] = radians[n] = 0
            moved = fids[n, : len(times)] * np.exp(-1j * (2 * np.pi * hz[n] * times + radians[n]))
            total += weights[n] * (moved - aligned[n])
            aligned[n] = moved
        if np.ptp(hz - before[0]) < 0.05 and np.ptp(radians - before[1]) < 0.01:
            break
    return hz, radians, clarity, view.adjoint(view.of(total))


def _against(fid: np.ndarray, reference: np.ndarray, view: View, max_hz: float) -> tuple[float, float, float]:
    """The shift and phase of `fid`, and its correlation with a filter of unit norm: 0 if out of range.

    The correlation's peak is off where a line lies across the band's edge, so Gauss–Newton steps follow.
    """
    times = view.times[: len(fid)]
    model = view.of(np.array([reference, reference * times]))
    matched = view.adjoint(model[0])
    length = scipy.fft.next_fast_len(max(round(1 / (STEP_HZ * view.dwell_s)), len(times)))
    reach = int(np.ceil(min(max_hz * view.dwell_s, 0.25) * length))
    heights = np.abs(scipy.fft.fft(matched.conj() * fid, length)[np.arange(-reach, reach + 1)])
    if not heights.any():
        return 0.0, 0.0, 0.0
    hz, solver = (int(np.argmax(heights)) - reach) / (length * view.dwell_s), np.linalg.pinv(model.T)
    for _ in range(REFINEMENTS):
        size, slope = solver @ view.of(fid * np.exp(-2j * np.pi * hz * times))
        hz += float(np.clip((slope / size).imag / (2 * np.pi), -MAX_STEP_HZ, MAX_STEP_HZ))
    match = np.vdot(matched, fid * np.exp(-2j * np.pi * hz * times))
    return hz, float(np.angle(match)), float(abs(match) / np.linalg.norm(matched)) * (abs(hz) < max_hz)


def _shrunk(values: np.ndarray, trusted: np.ndarray, error: float) -> np.ndarray:
    """The values, drawn to their straight line by the share of their scatter that is only `error`."""
    if trusted.sum() < 8:
        return values
    order = np.arange(len(values))
    line = np.polyval(np.polyfit(order[trusted], values[trusted], 1), order)
    scatter = np.var((values - line)[trusted], ddof=2)
    share = np.where(np.abs(values - line) > 4 * error, 1, 1 - error**2 / max(scatter, error**2))
    return line + share * (values - line)


def in_register(means: np.ndarray, drifts: list[Drift], view: View, max_hz: float) -> list[Drift]:
    """The drifts of interleaved frames, whose aligned `means` are (frames, time), about one common mean.

    By chance, and because one follows the other, frames differ a little in their mean frequency and phase,
    which a subtraction shows. A larger difference than their drifts explain is real, and stays.
    """
    first, offsets, joined = drifts[0], np.zeros((len(drifts), 2)), [0]
    elapsed = view.times - view.times[0]
    means = means * -np.expm1(-elapsed / RISE_S)  # or the tail of a line that one frame lacks turns the rest
    for n, own in enumerate(drifts[1:], start=1):
        if not (pair := register(means[[0, n]], view, max_hz)):
            continue
        found = np.diff([pair.hz, pair.radians])[:, 0]
        chance = np.std([own.hz - first.hz, own.radians - first.radians], axis=1) / np.sqrt(len(own.hz))
        step = np.ptp([own.hz, own.radians], axis=1) / len(own.hz)
        if (np.abs(found) <= 3 * chance + step).all():
            offsets[n] = found
            joined.append(n)
    offsets[joined] -= offsets[joined].mean(axis=0)
    return [
        replace(own, hz=own.hz + hz, radians=own.radians + radians)
        for own, (hz, radians) in zip(drifts, offsets, strict=True)
    ]


def outliers(fids: np.ndarray, view: View, limit: float) -> tuple[np.ndarray, np.ndarray]:
    """Which of (transients, time) are outliers, and every one's score in robust SDs.

    One score is for the distance from the median spectrum, which lipid and artefacts raise. The other is
    for the loss of height, which a worse shim causes. No SD is taken as less than the noise would give.
    """
    spectra = view.of(fids)
    usual = np.median(spectra.real, axis=0) + 1j * np.median(spectra.imag, axis=0)
    power = view.window**2
    freedom = len(view.bins) * power.mean() ** 2 / np.mean(power**2)
    distance = np.sum(np.abs(spectra - usual) ** 2, axis=1) + 1e-12 * np.vdot(usual, usual).real + 1e-200
    size = np.linalg.norm(usual) + 1e-100
    far = _score(np.log(distance), 1 / np.sqrt(freedom))
    far_enough = distance - np.median(distance) > (LEAST_CHANGE * size) ** 2
    height = (spectra @ usual.conj()).real / size
    low = _score(-height, _noise_sd(fids) * np.linalg.norm(view.adjoint(usual)) / size / np.sqrt(2))
    low_enough = height < (1 - LEAST_CHANGE) * np.median(height)
    return (far > limit) & far_enough | (low > limit) & low_enough, np.maximum(far, low)


def _score(values: np.ndarray, least_sd: float) -> np.ndarray:
    excess = values - np.median(values)
    return excess / max(MAD_TO_SD * float(np.median(np.abs(excess))), least_sd, 1e-100)
