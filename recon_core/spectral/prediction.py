"""Continuing signals past their ends, so that a delay by a phase ramp neither wraps nor rings."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from recon_core.model.kspace import KSpace

FADE = 12  # samples
TRAINING_SIGNALS = 2048  # at most, in even steps through all shots and channels


@dataclass(frozen=True)
class Predictor:
    """Linear prediction, s[n] = Σ taps[j] · s[n + 1 + j], with one set of taps for all signals."""

    order: int
    windows: int  # of `order` + 1 samples at the start of each signal, to which the taps are fitted
    ridge: float  # of the windows' energy
    strongest: int = 0  # if given, only so many signals, of those that start highest, are trained on

    def before(self, signals: np.ndarray, count: int, flat: int) -> np.ndarray:
        """The `count` samples that precede (signals, time), nearest first. They fade after `flat`."""
        order = min(self.order, signals.shape[1] // 2)
        chosen = np.arange(0, len(signals), len(signals) // TRAINING_SIGNALS + 1)
        if self.strongest:
            chosen = np.argsort(np.abs(signals[:, :order]).sum(axis=1))[-self.strongest :]
        training = signals[chosen, : order + self.windows].astype(complex)
        windows = sliding_window_view(training, order + 1, axis=1).reshape(-1, order + 1)
        gram = windows.conj().T @ windows
        ridge = self.ridge * np.trace(gram).real or 1.0
        taps = np.linalg.solve(gram[1:, 1:] + ridge * np.eye(order), gram[1:, 0]).astype(np.complex64)
        made = np.zeros((count + order, len(signals)), np.complex64)
        made[count:] = signals[:, :order].T
        used = min(count, flat + FADE)
        for n in range(count - 1, count - 1 - used, -1):
            made[n] = taps @ made[n + 1 : n + 1 + order]
        fade = np.cos(np.pi / 2 * np.clip((np.arange(count) + 1 - flat) / (FADE + 1), 0, 1)) ** 2
        return made[:count][::-1].T * fade.astype(np.float32)


def continued(series: KSpace, predictor: Predictor) -> KSpace:
    """The series, then its faded future, then its faded past, which an FFT joins to its start."""
    late = np.ptp(series.start_s) / series.dwell_s
    if late < 1e-3:
        return series
    flat, signals = int(np.ceil(late)), series.data.reshape(-1, series.points)
    extra = fft.next_fast_len(series.points + 2 * FADE + flat) - series.points
    future = predictor.before(signals[:, ::-1], FADE, 0)
    past = predictor.before(signals, extra - FADE, flat)[:, ::-1]
    return replace(series, data=np.hstack([signals, future, past]).reshape(*series.data.shape[:2], -1))


def continued_times(series: KSpace, points: int) -> np.ndarray:
    """The times of the earliest shot's `points` samples once continued."""
    steps = np.arange(points)
    steps[series.points + FADE :] -= points
    return series.start_s.min() + series.dwell_s * steps


def true_frequencies(points: int, dwell_s: float, centre_hz: float) -> np.ndarray:
    """The frequency that each FFT bin stands for in the band around `centre_hz`."""
    hz = fft.fftfreq(points, dwell_s)
    return hz - np.floor((hz - centre_hz) * dwell_s + 0.5) / dwell_s
