"""Data, fit and residual, and the numbers that go with them."""

from typing import Any

import numpy as np

from mrsinode.report.panels import Plot
from mrsinode.report.plots import plot_figure
from mrsinode.report.records import text
from recon_core.model.fitted import FitOutcome
from recon_core.model.spectra import Spectra
from recon_core.spectral.bands import band, spectrum

COLOURS = ("#33414f", "#e0452b", "#8fa0b0")  # data, fit, residual
MAX_FITS = 64
HEADINGS = {
    "shift_ppm": "Shift, ppm",
    "linewidth_hz": "Width, Hz",
    "concentration_mm": "Concentration, mM",
    "snr": "SNR",
    "dead_time_ms": "Dead time, ms",
}


def phased(spectra: Spectra, fit: FitOutcome, index: Any) -> tuple[np.ndarray, np.ndarray]:
    """Data and model at a (frames, locations) index, times exp(−i·phase), in the shown band.

    Data that were not fitted stay as they are, and their model is NaN.
    """
    part, phase = band(spectra), np.asarray(fit.phase[index])[..., None]
    fitted = np.isfinite(phase) & np.isfinite(fit.amplitude[index]).any(axis=-1)[..., None]
    turn = np.exp(-1j * np.where(fitted, phase, 0).astype(np.float32))
    model = np.where(fitted, spectrum(fit.model[index], part) * turn, np.nan)
    return spectrum(spectra.fids[index], part) * turn, model


def headings(fit: FitOutcome) -> list[str]:
    """The titles of the columns of `numbers`."""
    others = [HEADINGS.get(name, name.replace("_", " ").capitalize()) for name in fit.columns]
    return ["Amplitude", "CRLB, %", *others]


def numbers(fit: FitOutcome, index: Any) -> tuple[np.ndarray, np.ndarray]:
    """Values (..., names, columns) and flags (..., names). A missing value always has a flag."""
    shape = fit.amplitude.shape
    columns = [fit.amplitude, fit.crlb_percent, *fit.columns.values()]
    values = np.stack([np.broadcast_to(np.atleast_3d(c), shape)[index] for c in columns], -1, dtype=float)
    flags = fit.flags[index].astype(str)
    return values, np.where((flags == "") & ~np.isfinite(values[..., 0]), "no value", flags)


def _number(value: float) -> str:
    return text(float(f"{value:.4g}")) if np.isfinite(value) else "–"


def _one(spectra: Spectra, fit: FitOutcome, index: tuple[int, int], title: str) -> dict[str, Any]:
    ppm = spectra.ppm()[band(spectra)]
    data, model = (curve.real for curve in phased(spectra, fit, index))
    curves = {"Data": (ppm, data)}
    if np.isfinite(residual := data - model).all():
        below = min(data.min(), model.min()) - residual.max() - 0.03 * np.ptp(data)
        curves |= {"Fit": (ppm, model), "Residual, moved down": (ppm, residual + below)}
    values, flags = numbers(fit, index)
    return {
        "plot": plot_figure(Plot(title, curves, "Chemical shift, ppm", "Real part, a.u."), COLOURS),
        "rows": [
            (name, [_number(value) for value in row], str(flag))
            for name, row, flag in zip(fit.names, values, flags, strict=True)
        ],
    }


def fits(spectra: Spectra, fit: FitOutcome) -> dict[str, Any]:
    """The fits of a single voxel or of compartments, frame by frame."""
    places = spectra.compartments.names if spectra.compartments is not None else ("Single voxel",)
    frames, total = spectra.frame_titles(), len(spectra.data) * len(places)
    shown: list[list[dict[str, Any]]] = [[] for _ in frames]
    for i in range(min(total, MAX_FITS)):
        frame, place = divmod(i, len(places))
        title = ", ".join(filter(None, (places[place], frames[frame])))
        shown[frame].append(_one(spectra, fit, (frame, place), title))
    return {
        "headings": headings(fit),
        "first": shown[0],
        "later": [one for frame in shown[1:] for one in frame],
        "note": f"The first {MAX_FITS} of {total} fits; results.csv has all." if total > MAX_FITS else "",
    }
