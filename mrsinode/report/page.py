"""What goes on a page, and in what order."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import product
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from gadgets.chain.run import Run
from mrsinode.report.browser import browser, spread
from mrsinode.report.fits import fits
from mrsinode.report.methods import drawn
from mrsinode.report.panels import Panel, Plot, Table
from mrsinode.report.pictures import mask_figure, picture_figure
from mrsinode.report.places import BY_FIT, known_phase, phased_by, tissue_first
from mrsinode.report.plots import plot_figure
from mrsinode.report.records import record, text, worded
from mrsinode.report.words import CONSTANTS, METHODS, QUALITY, STAGES, WITHIN, nucleus_name, words
from mrsinode.results.mrsinmrs import checklist
from mrsinode.results.preview import signal_map, signal_title, strongest, voxel_at
from recon_core import DISCLAIMER, VERSION
from recon_core.model.fitted import FitOutcome
from recon_core.model.geometry import Grid
from recon_core.model.picture import Picture
from recon_core.model.spectra import Spectra
from recon_core.spectral.bands import WHOLE_BAND, Range, band, spectrum

MAX_OVERLAID_FRAMES = 6
MAX_COMPARTMENTS = 64
MAX_TABLE_ROWS = 2000
MAX_LARGE_MAPS = 2
WATER_PPM = (3.65, 5.65)
PHASED = (
    "Phased spectra are real parts, with the zero-order phase that their titles name and no first-order one "
    "or filter of their own. Each plot has its own scale."
)
FOR_DISPLAY = "The fit's phase is for display: the saved spectra lack it."
NOT_PHASED = (
    "Neither a fit nor a water reference gives the phase, so these plots are not phased. "
    "Each has its own scale."
)
MODELLED = "The spectra lie in a fitted subspace or were regularised. Their noise is no guide to their error."
NO_GEOMETRY = "The scan does not say where it lies. Do not rely on the direction letters, positions or sizes."


@cache
def page_template() -> Template:
    environment = Environment(
        loader=PackageLoader("mrsinode.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        optimized=False,  # which takes longer than the one page that most runs make
    )
    environment.filters.update(text=text, plot=plot_figure, picture=picture_figure)
    environment.tests["plot"] = lambda part: isinstance(part, Plot)
    environment.tests["table"] = lambda part: isinstance(part, Table)
    return environment.get_template("page.html")


def _render(**content: Any) -> str:
    page = page_template().render(disclaimer=DISCLAIMER, version=VERSION, max_rows=MAX_TABLE_ROWS, **content)
    return page.encode(errors="replace").decode()  # file names may hold lone surrogates


def _sizes(values: Sequence[float] | np.ndarray) -> str:
    return " × ".join(f"{value:.4g}" for value in values)


def _averages(run: Run, count: float) -> str:
    """The spectra of an export or a text FID may each be the mean of more excitations than it states."""
    if run.header.readout_averages or ("repeats" in run.quality and run.header.averages_each):
        return f"{count:.4g}"
    return f"{count:.4g} of the file's spectra" if count > 1 else ""


def _quality(run: Run) -> dict[str, Any]:
    """Without counts of 1 that tell of an export, and would be read as the scan's."""
    trivial = {"channels": 1, "repeats": [1, 1]} if run.header.image_space else {}
    return {key: value for key, value in run.quality.items() if key not in trivial or value != trivial[key]}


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
        *(
            (name, f"{value:.5g} {unit}".replace(" °", "°"))
            for name, value, unit in numbers
            if value is not None
        ),
    ]
    if spectra is not None:
        grid = spectra.grid
        centre = (f"{('RAI' if mm < 0 else 'LPS')[i]} {abs(mm):.1f}" for i, mm in enumerate(grid.centre_mm))
        facts += [
            ("Transmitter", f"{spectra.frequency_hz * 1e-6:.6f} MHz, {spectra.centre_ppm:g} ppm"),
            ("Sampling", f"{spectra.points} points, {1 / spectra.dwell_s:.6g} Hz"),
            ("First sample", f"{spectra.start_s * 1e3:.4g} ms" if spectra.start_s else ""),
            ("Grid of the compartments" if spectra.compartments else "Matrix", _sizes(grid.shape)),
            ("Field of view", f"{_sizes(grid.fov_mm)} mm" if header.geometry_known else "not known"),
            ("Centre", f"{', '.join(centre)} mm" if header.geometry_known else "not known"),
            ("Averages", _averages(run, spectra.averages)),
            ("Frames", ", ".join(f"{len(d.values)} × {d.name}" for d in spectra.dimensions)),
            ("Processing", "; ".join(spectra.steps)),
        ]
    return [(name, value) for name, value in facts if value]


def _places(spectra: Spectra, signal: np.ndarray) -> list[tuple[int, str]]:
    if parts := spectra.compartments:
        return [(place, parts.names[place]) for place in tissue_first(parts)]
    if spectra.grid.size == 1:
        return [(0, "Single voxel")]
    best = strongest(signal)
    return [(best, f"Strongest voxel {voxel_at(best, spectra.grid.shape)}")]


def _spectra(
    spectra: Spectra, signal: np.ndarray, limits_ppm: Range | None = None, fit: FitOutcome | None = None
) -> dict[str, Any]:
    """Plots of each compartment or of the strongest voxel, by view, and what they leave out.

    The first view is the phased real part if any phase is known, and otherwise the magnitude.
    """
    places, notes = _places(spectra, signal), []
    if len(places) > MAX_COMPARTMENTS:
        notes.append(f"The first {MAX_COMPARTMENTS} of {len(places)} compartments are drawn.")
    places = places[:MAX_COMPARTMENTS]
    frames, names = spread(len(spectra.data), MAX_OVERLAID_FRAMES), spectra.frame_titles()
    if len(frames) < len(spectra.data):
        notes.append(f"{len(frames)} of {len(spectra.data)} frames are drawn.")
    phases = {place: [known_phase(spectra, fit, frame, place) for frame in frames] for place, _ in places}
    phased = {place for place, own in phases.items() if all(source for _, source in own)}

    def plot(place: int, title: str, part: slice, real: bool) -> Plot:
        values = spectrum(spectra.fids[frames, place], part)
        if real and place in phased:
            turns, sources = zip(*phases[place], strict=True)
            title += f", phased by {' or '.join(dict.fromkeys(sources))}"
            values = values * np.array(turns)[:, None]
        elif real and phased:
            title, real = f"{title}, magnitude: its phase is not known", False
        ppm, shown = spectra.ppm()[part], values.real if real else np.abs(values)
        curves = {names[frame]: (ppm, own) for frame, own in zip(frames, shown, strict=True)}
        return Plot(title, curves, "Chemical shift, ppm", "Real part, a.u." if real else "Magnitude, a.u.")

    part, whole = band(spectra, limits_ppm), band(spectra, WHOLE_BAND)
    views = {"Phased": True, "Magnitude": False} if phased else {"Magnitude": False, "Real": True}
    tabs = {name: [plot(*own, part, real) for own in places] for name, real in views.items()}
    if part != whole and len(places) == 1:  # there is room to show both ranges at once
        for name, real in views.items():
            tabs[name].append(plot(places[0][0], "Whole band", whole, real))
    elif part != whole:
        tabs["Whole band"] = [plot(*own, whole, False) for own in places]
    notes.append(PHASED if phased else NOT_PHASED)
    if any(source == BY_FIT for place in phased for _, source in phases[place]):
        notes.append(FOR_DISPLAY)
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
    result: dict[str, Any] = {"spectra": _spectra(spectra, signal.values, fit=run.fit)}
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
        result["browser"]["phased_by"] = phased_by(spectra)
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


def _quantification(run: Run) -> list[Panel]:
    """The fit's constants stay in view, as a reader must judge them. The others are folded away."""
    if not (used := run.constants.get("fit")):
        return []
    rows = [(words(key, WITHIN["fit"]), own["value"], own["source"]) for key, own in used.items()]
    note = "What the ratios and concentrations assume. The settings under fit change these values."
    if any("unverified" in source for _, _, source in rows):
        note += " One marked unverified was not checked against its paper."
    if "flip_deg" in used and "header" in used["flip_deg"]["source"]:
        note += " Under a surface coil the header's flip angle is only nominal."
    return [Panel(CONSTANTS["fit"], note, [Table(("Quantity", "Value", "Source"), rows)])]


def _records(run: Run) -> dict[str, Any]:
    """Figures are named in words. Settings keep their keys, which are what `--set` takes."""
    parts = run.spectra.compartments if run.spectra else None
    names = {parts.labels[place]: parts.names[place] for place in tissue_first(parts)} if parts else {}
    settings = {f"{words(name, STAGES)} ({name})": own for name, own in run.settings.items()}
    constants = {key: value for key, value in run.constants.items() if key != "fit"}
    records = {
        "Quality": worded(_quality(run), QUALITY, names),
        "Constants": worded(constants, CONSTANTS, {}),
        "Settings, by the keys of --set": settings,
        "Timings in seconds": worded({name: round(s, 3) for name, s in run.timings_s.items()}, STAGES, {}),
    }
    return {name: record(values, name == "Constants") for name, values in records.items() if values}


def _checklist(run: Run) -> list[dict[str, str]]:
    """The rows of mrsinmrs.csv, with words for the constants that they list."""
    rows = checklist(run, run.spectra, run.fit) if run.spectra and run.fit else []
    for row, key in product(rows, sorted(run.constants.get("fit", ()), key=len, reverse=True)):
        if f"{key} = " in row["value"]:
            what, _, unit = words(key, WITHIN["fit"]).partition(", ")
            row["value"] = row["value"].replace(f"{key} = ", f"{what}{f' ({unit})' * bool(unit)} = ")
    return rows


def _title(spectra: Spectra | None) -> str:
    if spectra is None:
        return "Reconstruction"
    single = spectra.grid.size == 1 and not spectra.compartments
    return f"{nucleus_name(spectra.nucleus)} spectra, " + (
        "single voxel" if single else words(spectra.method, METHODS)
    )


def recon_page(run: Run, summary: dict[str, Any]) -> str:
    """The report of one reconstruction. Of `summary` it shows `inputs` and `placeholders`."""
    run.settle()
    spectra, inputs = run.spectra, summary.get("inputs", [])
    panels, marks = [*drawn(run.findings), *_quantification(run)], []
    if run.header.partial:
        marks.append(("Partial scan", "The scan is incomplete. These results use the readouts that arrived."))
    if spectra is not None and spectra.modelled:
        marks.append(("Modelled", MODELLED))
    if spectra is not None and spectra.grid.size > 1 and not run.header.geometry_known:
        marks.append(("No geometry", NO_GEOMETRY))
    return _render(
        title=_title(spectra),
        subtitle=inputs[0]["name"] if inputs else "",
        marks=marks,
        warnings=run.warnings,
        facts=_facts(run),
        result=_result(run, spectra, panels) if spectra is not None else {"maps": list(run.maps.values())},
        anatomy=run.inputs.anatomy,
        panels=panels,
        checklist=_checklist(run),
        records=_records(run),
        inputs=inputs,
        placeholders=summary.get("placeholders", []),
    )


def panels_page(title: str, panels: Sequence[Panel], warnings: Sequence[str] = (), **head: Any) -> str:
    """A page of panels alone. `head` may give its `subtitle`, `marks` and `facts`."""
    return _render(title=title, panels=panels, warnings=warnings, result={}, anatomy=None, **head)
