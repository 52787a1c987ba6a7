"""What goes on a page, and in what order."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from gadgets.chain.run import Run
from mrsinode.report.browser import browser, spread
from mrsinode.report.fits import fits
from mrsinode.report.methods import drawn
from mrsinode.report.panels import Panel, Plot, Table
from mrsinode.report.pictures import mask_figure, picture_figure
from mrsinode.report.plots import plot_figure
from mrsinode.report.records import record, text
from mrsinode.results.mrsinmrs import checklist
from mrsinode.results.preview import signal_map, signal_title, strongest, voxel_at
from recon_core import DISCLAIMER, VERSION
from recon_core.model.geometry import Grid
from recon_core.model.picture import Picture
from recon_core.model.spectra import Spectra
from recon_core.spectral.bands import WHOLE_BAND, Range, band, spectrum

MAX_OVERLAID_FRAMES = 6
MAX_COMPARTMENTS = 64
MAX_TABLE_ROWS = 2000
MAX_LARGE_MAPS = 2
WATER_PPM = (3.65, 5.65)
MODELLED = "The spectra lie in a fitted subspace or were regularised. Their noise is no guide to their error."


@cache
def _template() -> Template:
    environment = Environment(
        loader=PackageLoader("mrsinode.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(text=text, plot=plot_figure, picture=picture_figure)
    environment.tests["plot"] = lambda part: isinstance(part, Plot)
    environment.tests["table"] = lambda part: isinstance(part, Table)
    return environment.get_template("page.html")


def _render(**content: Any) -> str:
    page = _template().render(disclaimer=DISCLAIMER, version=VERSION, max_rows=MAX_TABLE_ROWS, **content)
    return page.encode(errors="replace").decode()  # file names may hold lone surrogates


def _sizes(values: Sequence[float] | np.ndarray) -> str:
    return " × ".join(f"{value:.4g}" for value in values)


def _facts(run: Run) -> list[tuple[str, str]]:
    header, exam, spectra = run.header, run.header.exam, run.spectra
    numbers = [
        ("Field", header.field_t, "T"),
        ("Echo time", header.echo_time_ms, "ms"),
        ("Repetition time", header.repetition_time_ms, "ms"),
        ("Flip angle", header.flip_angle_deg, "°"),
    ]
    facts = [
        ("Protocol", exam.protocol_name),
        ("Sequence", exam.sequence_name),
        ("Scanner", f"{exam.manufacturer} {exam.model}".strip()),
        ("Coil", exam.receive_coil),
        ("Patient position", exam.patient_position),
        *((name, f"{value:.5g} {unit}") for name, value, unit in numbers if value is not None),
    ]
    if spectra is not None:
        grid = spectra.grid
        centre = (f"{('RAI' if mm < 0 else 'LPS')[i]} {abs(mm):.1f}" for i, mm in enumerate(grid.centre_mm))
        facts += [
            ("Transmitter", f"{spectra.frequency_hz * 1e-6:.6f} MHz, {spectra.centre_ppm:g} ppm"),
            ("Sampling", f"{spectra.points} points, {1 / spectra.dwell_s:.6g} Hz"),
            ("First sample", f"{spectra.start_s * 1e3:.4g} ms" if spectra.start_s else ""),
            ("Matrix", _sizes(grid.shape)),
            ("Field of view", f"{_sizes(grid.fov_mm)} mm"),
            ("Centre", f"{', '.join(centre)} mm"),
            ("Averages", f"{spectra.averages:.4g}"),
            ("Frames", ", ".join(f"{len(d.values)} × {d.name}" for d in spectra.dimensions)),
            ("Processing", "; ".join(spectra.steps)),
        ]
    return [(name, value) for name, value in facts if value]


def _spectra(spectra: Spectra, signal: np.ndarray, limits_ppm: Range | None = None) -> dict[str, Any]:
    """Plots of each compartment or of the strongest voxel, by view, and what they leave out."""
    places, notes = [(0, "Single voxel")], []
    if spectra.compartments is not None:
        places = list(enumerate(spectra.compartments.names))
    elif spectra.grid.size > 1:
        best = strongest(signal)
        places = [(best, f"Strongest voxel {voxel_at(best, spectra.grid.shape)}")]
    if len(places) > MAX_COMPARTMENTS:
        notes.append(f"The first {MAX_COMPARTMENTS} of {len(places)} compartments are drawn.")
    frames, names = spread(len(spectra.data), MAX_OVERLAID_FRAMES), spectra.frame_titles()
    if len(frames) < len(spectra.data):
        notes.append(f"{len(frames)} of {len(spectra.data)} frames are drawn.")
    fids = spectra.fids

    def plots(take: Callable[[np.ndarray], np.ndarray], part: slice, y_label: str) -> list[Plot]:
        ppm = spectra.ppm()[part]
        return [
            Plot(
                title,
                {names[frame]: (ppm, take(spectrum(fids[frame, place], part))) for frame in frames},
                "Chemical shift, ppm",
                y_label,
            )
            for place, title in places[:MAX_COMPARTMENTS]
        ]

    part, whole = band(spectra, limits_ppm), band(spectra, WHOLE_BAND)
    tabs = {
        "Magnitude": plots(np.abs, part, "Magnitude, a.u."),
        "Real": plots(np.real, part, "Real part, a.u."),
    }
    if part != whole:
        tabs["Whole band"] = plots(np.abs, whole, "Magnitude, a.u.")
    if len(places) == 1 and part != whole:  # there is room to show both ranges at once
        tabs["Magnitude"] += [replace(p, title="Whole band") for p in tabs.pop("Whole band")]
        tabs["Real"] += [replace(p, title="Whole band") for p in plots(np.real, whole, "Real part, a.u.")]
    return {"tabs": tabs, "note": " ".join(notes)}


def _same(a: Picture, b: Picture) -> bool:
    return a.title == b.title and np.array_equal(a.values, b.values, equal_nan=True)


def _on(picture: Picture, grid: Grid) -> bool:
    return picture.grid.shape == grid.shape and np.allclose(picture.grid.affine, grid.affine)


def _result(run: Run, spectra: Spectra, panels: Sequence[Panel]) -> dict[str, Any]:
    """The spectra, fits, maps and mask. A signal map among `run.maps` is used, not computed again."""
    title, grid, anatomy = signal_title(spectra), spectra.grid, run.inputs.anatomy
    signal = next((p for p in run.maps.values() if p.title == title), None) or signal_map(spectra)
    maps: list[Picture] = []
    for picture in run.maps.values():
        if picture.title != title and not any(_same(picture, other) for other in maps):
            maps.append(picture)
    result: dict[str, Any] = {"spectra": _spectra(spectra, signal.values)}
    if spectra.compartments is not None:
        result["mask"] = mask_figure(spectra.compartments, anatomy)
        maps = [
            replace(p, through=p.through or signal.through, outline=signal.outline)
            if p.outline is None and _on(p, signal.grid)
            else p
            for p in (signal, *maps)
        ]
    elif grid.size > 1:
        own = [p for p in maps if _on(p, grid)]
        result["browser"] = browser(spectra, [signal, *own], anatomy, run.fit)
        through = result["browser"]["through"]
        maps = [replace(p, through=p.through or through) if p in own else p for p in maps]
    if run.fit is not None and "browser" not in result:
        result["fits"] = fits(spectra, run.fit)
    in_panels = [part for panel in panels for part in panel.parts if isinstance(part, Picture)]
    result["maps"] = [p for p in maps if not any(_same(p, other) for other in in_panels)]
    result["small"] = len(result["maps"]) > MAX_LARGE_MAPS
    if (water := spectra.water) is not None:
        strength = np.abs(water.fids[0]).sum(axis=-1)
        result["water"] = _spectra(water, strength, WATER_PPM if water.nucleus == "1H" else None)
    return result


def recon_page(run: Run, summary: dict[str, Any]) -> str:
    """The report of one reconstruction. Of `summary` it shows `inputs` and `placeholders`."""
    run.settle()
    spectra, inputs = run.spectra, summary.get("inputs", [])
    panels, marks = list(drawn(run.findings)), []
    if run.header.partial:
        marks.append(("Partial scan", "The scan is incomplete. These results use the readouts that arrived."))
    if spectra is not None and spectra.modelled:
        marks.append(("Modelled", MODELLED))
    records = {
        "Quality": run.quality,
        "Constants": run.constants,
        "Settings": run.settings,
        "Timings in seconds": {name: round(seconds, 3) for name, seconds in run.timings_s.items()},
    }
    return _render(
        title=f"{spectra.nucleus} spectra, {spectra.method}" if spectra is not None else "Reconstruction",
        subtitle=inputs[0]["name"] if inputs else "",
        marks=marks,
        warnings=run.warnings,
        facts=_facts(run),
        result=_result(run, spectra, panels) if spectra is not None else {"maps": list(run.maps.values())},
        anatomy=run.inputs.anatomy,
        panels=panels,
        checklist=checklist(run, spectra, run.fit) if spectra is not None and run.fit else [],
        records={name: record(values, name == "Constants") for name, values in records.items() if values},
        inputs=inputs,
        placeholders=summary.get("placeholders", []),
    )


def panels_page(title: str, panels: Sequence[Panel], warnings: Sequence[str] = (), **head: Any) -> str:
    """A page of panels alone. `head` may give its `subtitle`, `marks` and `facts`."""
    return _render(title=title, panels=panels, warnings=warnings, result={}, anatomy=None, **head)
