"""The tissue's mean FID, from every channel of the reference and of the partitions.

The field dephases the reference, and so hides the end of its FID. It moves that signal to other k, where
partitions see it. Once there are maps, all of these can be added in phase.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d, grey_closing

from recon_core.rapid.model import Problem
from recon_core.rapid.poles import best_amplitudes, exponentials, find_rates, merged
from recon_core.rapid.prior import WATER, Lines
from recon_core.rapid.system import System

ORDER = 32
STOP_GAIN, STOP_MARGIN_HZ = 1e4, 20.0  # of the filter that keeps out water; above its band, for hot spots
GAP = 15  # samples, up to which the gaps at the blips are bridged
LEAST_WEIGHT = 0.01  # of the first samples': below it the remainder fades
SMOOTHING_HZ, CLEAR = 12.0, 3.0  # of the remainder's power; over the noise's, from where it is kept


@dataclass(frozen=True, eq=False)
class MeanFid:
    """At the reference's times, it is `model` + `pull` / `weight`, with the noise of sd / √`weight`."""

    problem: Problem
    lines: Lines
    tissue: np.ndarray  # (voxels, channels or 1): the map that carries it
    model: np.ndarray
    pull: np.ndarray
    weight: np.ndarray

    @classmethod
    def of(
        cls, problem: Problem, system: System, maps: np.ndarray, turns: np.ndarray, residual: np.ndarray
    ) -> "MeanFid":
        """`turns` (voxels, time) are at the reference's times, and `residual` is that of the partitions."""
        prior, encoding, reference = system.prior, system.encoding, problem.reference
        times_s, basis = reference.times, prior.basis(reference.times)
        tissue = prior.tissue(maps, times_s)
        shares = np.einsum("vc,vjc->j", tissue.conj(), maps) / (np.vdot(tissue, tissue) + 1e-300)
        coils = np.ones((1, 1)) if encoding.sens is None else encoding.sens
        sums = (turns.T @ (maps * coils[:, None]).reshape(len(maps), -1)).reshape(*basis.shape, -1)
        left = without_water(problem, reference.data[0] - np.einsum("tjc,tj->ct", sums, basis), times_s)
        seen = (tissue * coils).T @ turns
        pull, weight = (reference.repeats[0] * np.sum(seen.conj() * own, axis=0) for own in (left, seen))
        seen = encoding.forward(np.ones((*encoding.columns.times_s.shape, 1)), tissue[:, None])
        for (shots, _), own_s in zip(encoding.windows, encoding.columns.times_s, strict=True):
            matched = seen[shots].conj() * problem.partitions.repeats[shots, None, None]
            steps = np.subtract.outer(times_s, own_s) / problem.partitions.dwell_s
            inside = (steps[:, 0] > -0.01) & (steps[:, -1] < 0.01)
            left = without_water(problem, residual[shots], own_s)
            pull[inside] += np.sinc(steps[inside]) @ np.sum(matched * left, axis=(0, 1))
            weight[inside] += np.interp(times_s[inside], own_s, np.sum(matched * seen[shots], axis=(0, 1)))
        model = basis @ (shares * (prior.kinds != WATER))
        return cls(problem, prior.lines, tissue, model, pull, grey_closing(weight.real, GAP) + 1e-300)

    def better_lines(self, order: int | None, share: float, tolerance: float) -> Lines:
        """`share` of the signal counts as noise, and lines are merged within that `tolerance`."""
        times_s, first = self.problem.reference.times, self.weight[:8].mean()
        envelope = np.sqrt(self.weight / first)
        fid = envelope * (self.model + self.pull / self.weight)
        sd = max(self.problem.sd / np.sqrt(first), share * self.lines.size(times_s))
        rates = find_rates(fid, times_s, sd, order or ORDER, envelope)
        if tolerance:
            rates = merged(rates, self.problem.is_water(rates), fid, times_s, sd, envelope, tolerance)
        return self.lines.with_tissue(
            rates, best_amplitudes(envelope[:, None] * exponentials(rates, times_s), fid)
        )

    def remainder(self, times_s: np.ndarray) -> tuple[np.ndarray, float]:
        """What the lines miss, where its spectrum stands clear of the noise; and its variance for unit noise.

        It is mostly weak multiplets, without which a fit would misplace the baseline.
        """
        reference, count = self.problem.reference, len(self.pull)
        spectrum = np.fft.fft(self.pull / np.sqrt(self.weight), 2 * count)
        bins = SMOOTHING_HZ * 2 * count * reference.dwell_s
        power = gaussian_filter1d(np.abs(spectrum) ** 2, bins, mode="wrap") / (count * self.problem.sd**2)
        gain = 1 - CLEAR / np.maximum(power, CLEAR)
        scale = np.sqrt(self.weight) / (self.weight + LEAST_WEIGHT * self.weight[:8].mean())
        between = np.sinc(np.subtract.outer(times_s, reference.times) / reference.dwell_s)
        between[(times_s < reference.times[0]) | (times_s > reference.times[-1] + reference.dwell_s / 2)] = 0
        variance = np.mean(gain**2) * np.mean(between**2 @ scale**2)
        return between @ (np.fft.ifft(gain * spectrum)[:count] * scale), float(variance)


def without_water(problem: Problem, signals: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """Signals (..., times) less the water's band, by a Wiener filter, which has no transient at the ends."""
    if problem.water_hz is None:
        return signals
    low, high = problem.water_hz[0], problem.water_hz[1] + STOP_MARGIN_HZ
    lags_s = np.subtract.outer(times_s, times_s)
    band = np.sinc((high - low) * lags_s) * np.exp(1j * np.pi * (low + high) * lags_s)
    stop = np.eye(len(band)) + STOP_GAIN * (high - low) * lags_s[1, 0] * band
    return np.linalg.solve(stop, signals.reshape(-1, len(band)).T).T.reshape(signals.shape)
