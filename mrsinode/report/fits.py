"""Data, fit and residual, and the numbers that go with them."""

from typing import Any

import numpy as np

from mrsinode.report.components import levelled, stack_figure
from mrsinode.report.panels import Plot
from mrsinode.report.places import tissue_first
from mrsinode.report.plots import plot_figure
from mrsinode.report.records import text
from mrsinode.report.words import words
from recon_core.model.fitted import NOT_TISSUE, UNCERTAINTY, WHOLE_SPECTRUM, FitOutcome
from recon_core.model.spectra import Spectra
from recon_core.spectral.bands import band, spectrum

COLOURS = ("#33414f", "#e0452b", "#8fa0b0", "#1596c8")  # data, fit, residual, baseline
MAX_FITS = 64
HEADINGS = {
    "shift_ppm": "Shift, ppm",
    "linewidth_hz": "Width, Hz",
    "concentration_mm": "Conc., mM",
    "snr": "SNR",
    UNCERTAINTY: "Uncertainty, %",
    "csf_fraction": "CSF fraction",
    "dead_time_ms": "Dead time, ms",
    "misfit": "RMS residual / noise",
    "residual": "Largest residual / tallest peak",
}
EXPLAINED = {
    UNCERTAINTY: "The uncertainty also allows for an unknown baseline, macromolecules and line shape.",
    "concentration_mm": "Concentrations are per kg of tissue water, unless fit.water_mm was changed.",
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


def _heading(name: str) -> str:
    return words(name, HEADINGS)


def _columns(fit: FitOutcome) -> dict[str, np.ndarray]:
    own = {_heading(name): values for name, values in fit.columns.items() if name not in WHOLE_SPECTRUM}
    return {"Amplitude": fit.amplitude, "CRLB, %": fit.crlb_percent, **own}


def figures(fit: FitOutcome) -> dict[str, np.ndarray]:
    """What holds for a whole spectrum, as (frames, locations) numbers or text, by its title."""
    overall = {"SNR": fit.snr, "Linewidth, Hz": fit.linewidth_hz}
    shared = {_heading(name): fit.columns[name][..., 0] for name in WHOLE_SPECTRUM if name in fit.columns}
    for name, values in fit.of_locations.items():
        if values.dtype.kind == "f" or (values != "").any():
            shared[_heading(name)] = np.broadcast_to(values, fit.phase.shape)
    return {title: values for title, values in overall.items() if values is not None} | shared


def layout(fit: FitOutcome) -> dict[str, Any]:
    """What the tables of all spectra share. `groups` lists the rows in view, and any that are folded away."""
    main = [fit.names.index(name) for name in fit.main or () if name in fit.names]
    rest = [row for row in range(len(fit.names)) if row not in main]
    return {
        "headings": list(_columns(fit)),
        "figures": list(figures(fit)),
        "groups": [rows for rows in (main, rest) if rows],
        "names": fit.names,
        "notes": fit.notes,
        "parted": fit.parts is not None,
        "explained": [said for name, said in EXPLAINED.items() if name in fit.columns],
    }


def numbers(fit: FitOutcome, index: Any) -> tuple[np.ndarray, np.ndarray]:
    """Values (..., names, columns) and flags (..., names). A missing value always has a flag."""
    shape, columns = fit.amplitude.shape, _columns(fit).values()
    values = np.stack([np.broadcast_to(np.atleast_3d(c), shape)[index] for c in columns], -1, dtype=float)
    flags = fit.flags[index].astype(str)
    return values, np.where((flags == "") & ~np.isfinite(values[..., 0]), "no value", flags)


def _number(value: float | str) -> str:
    if isinstance(value, str):
        return value or "–"
    return text(float(f"{value:.4g}")) if np.isfinite(value) else "–"


def fit_plot(spectra: Spectra, fit: FitOutcome, index: tuple[int, int], title: str) -> Plot:
    """Data, fit, residual and any baseline, in the order of `COLOURS`."""
    baseline = []
    if fit.parts and (parts := levelled(fit.parts, index)) is not None:
        ppm, data, model, baseline = fit.parts.ppm, parts[0] + parts[2], parts[0], [parts[1]]
    else:
        ppm = spectra.ppm()[band(spectra)]
        data, model = (curve.real for curve in phased(spectra, fit, index))
    curves = {"Data": (ppm, data)}
    if np.isfinite(residual := data - model).all():
        below = np.min([data, model, *baseline]) - residual.max() - 0.03 * np.ptp(data)
        curves |= {"Fit": (ppm, model), "Residual, moved down": (ppm, residual + below)}
    if baseline:
        curves["Baseline"] = ppm, baseline[0]
    return Plot(title, curves, "Chemical shift, ppm", "Phased real part, a.u.")


def _one(spectra: Spectra, fit: FitOutcome, index: tuple[int, int], title: str) -> dict[str, Any]:
    plot, (values, flags) = fit_plot(spectra, fit, index, title), numbers(fit, index)
    return {
        "plot": plot_figure(plot, COLOURS),
        "stack": stack_figure(fit.parts, index) if fit.parts and "Baseline" in plot.curves else "",
        "figures": [_number(values[index]) for values in figures(fit).values()],
        "rows": [
            (name, [_number(value) for value in row], str(flag))
            for name, row, flag in zip(fit.names, values, flags, strict=True)
        ],
    }


def fits(spectra: Spectra, fit: FitOutcome) -> dict[str, Any]:
    """The fits of a single voxel or of compartments, frame by frame."""
    parts = spectra.compartments
    names, order = (parts.names, tissue_first(parts)) if parts else (("Single voxel",), [0])
    skipped = [place for place in order if fit.flags[0, place, 0] == NOT_TISSUE]
    places = [place for place in order if place not in skipped]
    frames, total = spectra.frame_titles(), len(spectra.data) * len(places)
    shown: list[list[dict[str, Any]]] = [[] for _ in frames]
    for i in range(min(total, MAX_FITS)):
        frame, place = i // len(places), places[i % len(places)]
        title = ", ".join(filter(None, (names[place], frames[frame])))
        shown[frame].append(_one(spectra, fit, (frame, place), title))
    notes = {
        f"The first {MAX_FITS} of {total} fits; results.csv has all.": total > MAX_FITS,
        f"Not fitted, as fit.tissue_only asks: {', '.join(names[place] for place in skipped)}.": skipped,
    }
    return {
        "layout": layout(fit),
        "first": shown[0],
        "later": [one for frame in shown[1:] for one in frame],
        "note": " ".join(note for note, applies in notes.items() if applies),
    }
