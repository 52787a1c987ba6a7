"""Repeating paths as phase encodes: each point of the path is a still k, sampled once an echo."""

from dataclasses import replace

import numpy as np

from recon_core.errors import InputError
from recon_core.model.kspace import KSpace
from recon_core.spectral.eddy import phasor

SAME_K = 2e-3  # cycles per FOV


def path_period(kspace: KSpace, samples_per_echo: int | None = None) -> int | None:
    """The samples after which every shot's k repeats: the stated number, twice it (bipolar), or as found."""
    k = kspace.k
    away = np.abs(k[:, 1 : kspace.points // 2 + 1] - k[:, :1]).max(axis=(0, 2))
    returns = np.flatnonzero(away < SAME_K) + 1
    for period in (samples_per_echo, 2 * samples_per_echo) if samples_per_echo else returns[:8].tolist():
        if period == kspace.points or (
            period < kspace.points and np.abs(k[:, period:] - k[:, :-period]).max() < SAME_K
        ):
            return period
    return None


def as_series(kspace: KSpace, samples_per_echo: int | None) -> KSpace:
    """One still-k shot for each point of the paths, whose samples are its echoes.

    Temporal interleaves merge into one finer series. A shot's `start_s` is its own first time. Still-k
    input is returned as it is.
    """
    if not kspace.moves:
        return kspace
    if (period := path_period(kspace, samples_per_echo)) is None:
        raise InputError(
            "k moves during these readouts, but not along a path that repeats. "
            "Check SamplesPerEcho, or choose --method rapid or spice."
        )
    echoes, spacing_s = kspace.points // period, period * kspace.dwell_s
    groups: dict[bytes, list[int]] = {}
    for shot in np.argsort(kspace.start_s, kind="stable").tolist():
        groups.setdefault((np.round(kspace.k[shot, :period], 3) + 0.0).tobytes(), []).append(shot)
    if len({len(shots) for shots in groups.values()}) > 1:
        raise InputError(
            "The paths have different numbers of temporal interleaves. The scan may be incomplete."
        )
    order = np.array(list(groups.values()))  # (paths, interleaves)
    starts, count = kspace.start_s[order], order.shape[1]
    delays = starts - starts[:, :1]
    trains = kspace.data[..., : echoes * period].reshape(*kspace.data.shape[:2], echoes, period)
    layout = (0, 4, 2, 3, 1)  # to (points of the path, channels, echoes, interleaves)
    if np.abs(delays - np.arange(count) * spacing_s / count).max() < 0.01 * spacing_s / count:
        dwell_s = spacing_s / count
    elif echoes == 1 and np.abs(delays - np.arange(count) * delays[0, 1]).max() < 0.01 * delays[0, 1]:
        layout, dwell_s = (0, 4, 2, 1, 3), float(delays[0, 1])  # each echo came as a readout of its own
    else:
        order, starts, dwell_s = order.reshape(-1, 1), starts.reshape(-1, 1), spacing_s
    data = np.empty((len(order), period, kspace.channels, echoes * order.shape[1]), np.complex64)
    for path, shots in enumerate(order):
        data[path] = trains[shots][None].transpose(layout).reshape(data.shape[1:])
    if data.shape[-1] < 2:
        raise InputError("Each path is sampled only once, which gives no spectrum. Check SamplesPerEcho.")
    return KSpace(
        data.reshape(-1, *data.shape[2:]),
        kspace.k[order[:, 0], :period].reshape(-1, 1, 3),
        (starts[:, :1] + np.arange(period) * kspace.dwell_s).ravel(),
        np.repeat(1 / np.mean(1 / kspace.repeats[order], axis=1), period),
        dwell_s,
    )


def aligned(series: KSpace, centre_hz: float = 0.0) -> KSpace:
    """Every shot at the times of the earliest, by a phase ramp across the band around `centre_hz`.

    This is right for lines within that band; one that aliases into it keeps a phase that varies along the
    path. The first samples lie before the later shots began, so they are predicted.
    """
    delays_s = series.start_s - series.start_s.min()
    if delays_s.max() < 1e-3 * series.dwell_s:
        return series
    from scipy import fft  # slow to import, and most scans return above

    from recon_core.spectral.prediction import Predictor, continued, true_frequencies

    # With the predictor's settings in `sparse`, the error on a noise-free spiral is a third larger.
    longer = continued(series, Predictor(order=24, windows=96, ridge=1e-9, strongest=128))
    spectra = fft.fft(longer.data, overwrite_x=True)
    hz = true_frequencies(longer.points, series.dwell_s, centre_hz)
    spectra *= phasor(-2 * np.pi * np.outer(delays_s, hz))[:, None]
    data = np.ascontiguousarray(fft.ifft(spectra, overwrite_x=True)[..., : series.points])
    return replace(series, data=data, start_s=series.start_s - delays_s)
