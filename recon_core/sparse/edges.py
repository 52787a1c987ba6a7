"""Continuing signals past their ends, so that a delay by a phase ramp neither wraps nor rings."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from recon_core.model.kspace import KSpace

ORDER, FADE = 16, 12  # samples
TRAINING_SIGNALS = 2048


def _predicted(signals: np.ndarray, count: int, flat: int) -> np.ndarray:
    """What precedes (signals, time), nearest first, by linear prediction. It fades after `flat` samples."""
    order = min(ORDER, signals.shape[1] // 2)
    training = signals[:: len(signals) // TRAINING_SIGNALS + 1, : order + 8].astype(complex)
    windows = sliding_window_view(training, order + 1, axis=1).reshape(-1, order + 1)
    gram = windows.conj().T @ windows
    ridge = 1e-6 * np.trace(gram).real or 1.0
    taps = np.linalg.solve(gram[1:, 1:] + ridge * np.eye(order), gram[1:, 0]).astype(np.complex64)
    made = np.zeros((count + order, len(signals)), np.complex64)
    made[count:] = signals[:, :order].T
    used = min(count, flat + FADE)
    for n in range(count - 1, count - 1 - used, -1):
        made[n] = taps @ made[n + 1 : n + 1 + order]
    fade = np.cos(np.pi / 2 * np.clip((np.arange(count) + 1 - flat) / (FADE + 1), 0, 1)) ** 2
    return made[:count][::-1].T * fade.astype(np.float32)


def continued(series: KSpace) -> KSpace:
    """The series, then its faded future, then its faded past, which an FFT joins to its start."""
    late = np.ptp(series.start_s) / series.dwell_s
    if late < 1e-3:
        return series
    flat, signals = int(np.ceil(late)), series.data.reshape(-1, series.points)
    extra = fft.next_fast_len(series.points + 2 * FADE + flat) - series.points
    future = _predicted(signals[:, ::-1], FADE, 0)
    past = _predicted(signals, extra - FADE, flat)[:, ::-1]
    return replace(series, data=np.hstack([signals, future, past]).reshape(*series.data.shape[:2], -1))


def continued_times(series: KSpace, points: int) -> np.ndarray:
    """The times of the earliest shot's `points` samples once continued."""
    steps = np.arange(points)
    steps[series.points + FADE :] -= points
    return series.start_s.min() + series.dwell_s * steps
