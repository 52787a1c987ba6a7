"""Starting values by exhaustive search: frequency offset, then anchor shifts and width, then phases."""

import numpy as np
from scipy import fft

from recon_core.fitting.band import decays
from recon_core.fitting.model import DELAY, PHASE, Model

WIDTHS, SHIFTS = 6, 17  # trial values for each peak
DELAYS = 3  # the most dead times from which one FID is fitted
DELAYS_PER_CYCLE, MOST_DELAYS = 24, 2000  # trial dead times, by the phase between the outermost anchors
SEARCH_WIDTH_PPM = 0.1
DELAY_SCALE_S = 1e-3  # a dead time this much longer must be e times as likely


def find_offsets(model: Model, fids: np.ndarray) -> np.ndarray:
    """The offset in Hz at which the anchors' magnitudes add up to most.

    Beside water or a baseline, a window that rises as t² keeps the tails of large lines away, and only what
    stands above its surroundings counts.
    """
    prior, scale = model.prior, model.hz_per_ppm
    crowded = bool(prior.water_ppm or prior.baseline_ms)
    time = np.pi * SEARCH_WIDTH_PPM * scale * model.times
    window = time**2 * np.exp(-time) if crowded else np.exp(-2 * time)
    window *= np.minimum(np.linspace(4, 0, model.points), 1) ** 2
    size = fft.next_fast_len(2 * model.points)
    step_hz = 1 / (size * model.dwell_s)
    height = np.abs(fft.fft(fids * window, size))
    if crowded:
        side = max(round(SEARCH_WIDTH_PPM * scale / step_hz), 2)
        height = np.maximum(height - (np.roll(height, side, 1) + np.roll(height, -side, 1)) / 2, 0)
    reach = min(int(prior.search_ppm * scale / step_hz), size // 2)
    trials = np.arange(-reach, reach + 1)
    score = np.zeros((len(fids), len(trials)))
    for peak, centre_hz in zip(prior.peaks, model.centres_hz, strict=True):
        if peak.anchor:
            play = np.linspace(-1, 1, 9)[:, None]
            bins = np.rint((centre_hz + play * peak.shift_range_ppm * scale) / step_hz).astype(int) + trials
            score += peak.anchor * (height[:, bins % size] * (1 - 0.3 * play**2)).max(axis=1)
    return trials[np.argmax(score * (1 - 0.1 * (trials / max(reach, 1)) ** 2), axis=1)] * step_hz


class Starter:
    """Matched filters for the anchors, and for peaks of free phase that have a width of their own."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.trials = {}
        for k, peak in enumerate(model.prior.peaks):
            if peak.anchor or (peak.phase == "free" and peak.width_hz):
                own = np.argmax(model.widths[k])
                widths = np.geomspace(model.low[own], model.high[own], 2 * WIDTHS + 1)[1::2]
                reach = peak.shift_range_ppm * model.hz_per_ppm
                shifts = np.linspace(-reach, reach, SHIFTS if reach else 1)
                rates = 2j * np.pi * shifts - np.pi * widths[:, None]
                pattern = model.lines[k][1].astype(np.complex64) @ model.beats[k]
                filters = model.band(decays(rates.ravel(), model.points, model.dwell_s) * pattern)
                filters /= np.linalg.norm(filters, axis=1, keepdims=True) + 1e-30
                self.trials[k] = (widths, shifts, filters.conj().T)

    def __call__(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows of `data` and their starting parameters, without amplitudes. Noise has unit SD in each part.

        Evenly spaced peaks are in phase at several dead times, so a row comes once for each likely one.
        """
        model, rows = self.model, np.arange(len(data))
        peaks = model.prior.peaks
        x = np.zeros((len(data), len(model.low)))
        matches = {k: (data @ trial[2]).reshape(len(data), WIDTHS, -1) for k, trial in self.trials.items()}
        anchors = [k for k in matches if peaks[k].anchor]
        common = np.argmax(sum((np.abs(matches[k]) ** 2).max(axis=2) for k in anchors), axis=1)
        values, frequencies = [], []
        for k, peak in enumerate(peaks):
            if peak.width_hz:
                x[:, model.width_at[k]] = np.sqrt(np.prod(peak.width_hz))
                if peak.width_with:
                    other = model.index[peak.width_with]
                    extra_hz = model.extra_hz[other] + peak.extra_width_hz
                    x[:, model.width_at[k]] = x @ model.widths[other] + extra_hz
            if k not in matches:
                continue
            widths, shifts, _ = self.trials[k]
            width = common if peak.anchor else np.abs(matches[k]).max(axis=2).argmax(axis=1)
            match = matches[k][rows, width]
            best = np.argmax(np.abs(match) ** 2 - 4 * np.linspace(-1, 1, len(shifts)) ** 2, axis=1)
            if k in model.shift_at:
                x[:, model.shift_at[k]] = shifts[best]
            if peak.width_hz and not peak.width_with:
                x[:, model.width_at[k]] = widths[width]
            if peak.anchor:
                turn = np.exp(-1j * np.radians(peak.phase_deg))
                values.append(match[rows, best] * np.abs(match[rows, best]) * turn)
                frequencies.append(model.centres_hz[k] + shifts[best])

        low, high = model.low[DELAY], model.high[DELAY]
        cycles = (high - low) * np.ptp(model.centres_hz[anchors])
        delays = np.linspace(low, high, min(int(DELAYS_PER_CYCLE * cycles), MOST_DELAYS) + 2)
        turns = np.exp(-2j * np.pi * np.array(frequencies)[..., None] * delays)
        sums = (np.array(values)[..., None] * turns).sum(axis=0)
        score = np.abs(sums) - np.abs(delays) / DELAY_SCALE_S
        padded = np.pad(score, ((0, 0), (1, 1)), constant_values=-np.inf)
        score[(score <= padded[:, :-2]) | (score < padded[:, 2:])] = -np.inf
        order = np.argsort(-score, axis=1)[:, :DELAYS]
        ranked = np.take_along_axis(score, order, axis=1)
        margin = np.abs(values).sum(axis=0) - np.abs(values).max(axis=0)  # all but the largest anchor
        rows, rank = np.nonzero(ranked >= ranked[:, :1] - 0.6 * margin[:, None])
        x, best = x[rows], order[rows, rank]
        x[:, DELAY], x[:, PHASE] = delays[best], np.angle(sums[rows, best])
        return rows, np.clip(x, model.low, model.high)
