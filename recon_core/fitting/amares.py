"""AMARES (Vanhamme et al., J Magn Reson 129:35, 1997): least squares on the FID, with prior knowledge."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from recon_core.errors import InputError
from recon_core.fitting.descent import Descent
from recon_core.fitting.model import DELAY, GAUSS, PHASE, Model
from recon_core.fitting.prior import Prior
from recon_core.fitting.start import Starter, find_offsets
from recon_core.parallel import chunks, cores, in_threads, serial_blas
from recon_core.spectral.noise import noise_variance, periodogram

BATCH_SAMPLES = 1 << 15  # of the FIDs that one thread fits together
MIN_POINTS = 16
NOISE_FLOOR = 1e-4  # of the fitted signal's RMS, for data without noise


@dataclass(frozen=True, eq=False)
class Fits:
    """n FIDs and M reported peaks. An empty or non-finite FID has zero amplitudes and has not converged."""

    names: tuple[str, ...]
    amplitude: np.ndarray  # (n, M) at t = 0, summed over the multiplet; never negative
    covariance: np.ndarray  # (n, M, M) the Cramér–Rao bound of the amplitudes
    shift_ppm: np.ndarray  # (n, M)
    linewidth_hz: np.ndarray  # (n, M) full width at half height of one line
    snr: np.ndarray  # (n, M) height in the unfiltered spectrum over the SD of its real part
    protons: np.ndarray  # (M,)
    phase: np.ndarray  # (n,) radians, at the first anchor
    dead_time_s: np.ndarray  # (n,) beyond `start_s`
    noise_sd: np.ndarray  # (n,) of one complex sample
    converged: np.ndarray  # (n,)
    misfit: np.ndarray  # (n,) RMS residual over noise, in the fitted range
    model: np.ndarray  # (n, t) with water and baseline; outside the fitted range it equals the data


@serial_blas()  # the matrices are too small to gain from threads
def fit(
    fids: np.ndarray,
    dwell_s: float,
    frequency_hz: float,
    centre_ppm: float,
    prior: Prior,
    *,
    start_s: float = 0.0,
    dead_time_s: float | None = None,
    noise_sd: np.ndarray | float | None = None,
    progress: Callable[[int, int], object] | None = None,
) -> Fits:
    """Fit FIDs (n, t) whose sample j was taken at `start_s` + `dead_time_s` + j·`dwell_s`.

    An unknown `dead_time_s` is fitted, and an unknown `noise_sd` comes from the FID's end.
    `progress` is called in the caller's thread with the FIDs done and their number.
    """
    fids = np.atleast_2d(fids)
    count, length = fids.shape
    usable = np.isfinite(fids).all(axis=1) & fids.any(axis=1)
    filled = np.flatnonzero(fids[usable].any(axis=0))
    points = max(int(filled[-1]) + 1, MIN_POINTS) if len(filled) else length  # zero filling is not data
    if length < MIN_POINTS:
        raise InputError(f"A FID of {length} points is too short to fit. At least {MIN_POINTS} are needed.")
    low, high = np.array(prior.dead_time_ms) * 1e-3 if dead_time_s is None else (dead_time_s, dead_time_s)
    model = Model(prior, points, dwell_s, frequency_hz * 1e-6, (start_s + low, start_s + high))
    if (freedom := 2 * model.band.size - len(model.low)) <= 0:
        raise InputError(
            f"The range to fit holds {model.band.size} points, too few for {len(model.low)} parameters. "
            "Use prior knowledge with fewer peaks, or a longer FID."
        )
    starter, fits = Starter(model), _unfitted(prior, fids)
    stated = np.broadcast_to(np.nan if noise_sd is None else noise_sd, count)
    turns = 2j * np.pi * np.arange(points) * dwell_s

    def work(rows: np.ndarray) -> None:
        signal = fids[rows, :points].astype(complex)
        size = np.abs(signal).max(axis=1)
        signal *= np.exp(-turns * (model.pivot_ppm - centre_ppm) * model.hz_per_ppm) / size[:, None]
        offset_hz = find_offsets(model, signal)
        data = model.band(signal * np.exp(-turns * offset_hz[:, None]))
        late_sd = np.sqrt(noise_variance(periodogram(signal[:, points // 2 :]), axis=1))
        noise = np.where(np.isfinite(stated[rows]) & (stated[rows] > 0), stated[rows] / size, late_sd)
        noise = np.maximum(noise, NOISE_FLOOR * np.sqrt(np.mean(np.abs(data) ** 2, axis=1)) + 1e-12)
        data *= np.sqrt(2) / noise[:, None]
        unit = (size * noise / np.sqrt(2))[:, None]

        descent = Descent(model, data, *starter(data))
        descent.run()
        _record_peaks(fits, rows, descent, unit, offset_hz)
        fits.phase[rows] = np.angle(np.exp(1j * descent.x[:, PHASE]))
        fits.dead_time_s[rows] = descent.x[:, DELAY] - start_s
        fits.noise_sd[rows] = noise * size
        fits.converged[rows] = descent.converged
        fits.misfit[rows] = np.linalg.norm(descent.residual, axis=1) / np.sqrt(freedom)
        back = np.exp(turns * (offset_hz[:, None] + (model.pivot_ppm - centre_ppm) * model.hz_per_ppm))
        fits.model[rows, :points] = fids[rows, :points] - model.band.adjoint(descent.residual) * back * unit

    todo = np.flatnonzero(usable)
    batch = max(BATCH_SAMPLES // points, 1)
    for part in chunks(len(todo), 8 * cores() * batch):
        in_threads(work, [todo[part][own] for own in chunks(len(todo[part]), batch)])
        if progress:
            progress(part.stop, len(todo))
    return fits


def _unfitted(prior: Prior, fids: np.ndarray) -> Fits:
    peaks = [peak for peak in prior.peaks if peak.name in prior.names]
    count, table = len(fids), (len(fids), len(peaks))
    return Fits(
        names=prior.names,
        amplitude=np.zeros(table),
        covariance=np.zeros((*table, len(peaks))),
        shift_ppm=np.tile([peak.centre_ppm for peak in peaks], (count, 1)),
        linewidth_hz=np.zeros(table),
        snr=np.zeros(table),
        protons=np.array([peak.protons for peak in peaks]),
        phase=np.zeros(count),
        dead_time_s=np.zeros(count),
        noise_sd=np.zeros(count),
        converged=np.zeros(count, bool),
        misfit=np.zeros(count),
        model=np.zeros(fids.shape, np.result_type(fids, np.complex64)),
    )


def _record_peaks(
    fits: Fits, rows: np.ndarray, descent: Descent, unit: np.ndarray, offset_hz: np.ndarray
) -> None:
    """Fill in these rows. Their FIDs were divided by `unit` (rows, 1) and moved by −`offset_hz` (rows,)."""
    model, x = descent.model, descent.x
    shown = [model.index[name] for name in fits.names]
    peaks = [model.prior.peaks[k] for k in shown]
    axes = np.exp(1j * np.radians([peak.phase_deg for peak in peaks]))
    positive = np.array([peak.phase == "common" and not peak.amplitude_with for peak in peaks])
    amplitude = x @ model.totals[shown].T
    amplitude[positive & ((amplitude / axes).real < 0)] = 0
    direction = np.exp(-1j * np.angle(np.where(amplitude == 0, axes, amplitude)))
    slopes = (direction[..., None] * model.totals[shown]).real * unit[..., None]
    fits.amplitude[rows] = np.abs(amplitude) * unit
    fits.covariance[rows] = slopes @ descent.covariance() @ slopes.swapaxes(1, 2)
    fits.shift_ppm[rows] += (x @ model.shifts[shown].T + offset_hz[:, None]) / model.hz_per_ppm
    lorentz = x @ model.widths[shown].T + model.extra_hz[shown]
    # Olivero and Longbothum, J Quant Spectrosc Radiat Transf 17:233 (1977)
    fits.linewidth_hz[rows] = 0.5346 * lorentz + np.sqrt(0.2166 * lorentz**2 + x[:, GAUSS, None])
    heights = np.abs(fft.fft(model.shapes(x)[:, shown], 4 * model.points)).max(axis=-1)
    fits.snr[rows] = np.abs(amplitude) * heights / np.sqrt(model.points)
