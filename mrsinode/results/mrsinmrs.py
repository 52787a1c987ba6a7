"""The MRSinMRS checklist (Lin et al., NMR Biomed 34:e4484, 2021), filled in from a fitted run.

It names no person, site, date, protocol or file.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from gadgets.chain.run import Run
from recon_core import VERSION
from recon_core.model.fitted import FitOutcome
from recon_core.model.header import GAMMA_MHZ_PER_T, Header
from recon_core.model.spectra import Spectra

UNKNOWN = "not known"
MAX_LISTED = 16
Items = Iterator[tuple[str, str]]
TIMES = (
    ("TR", "repetition_time_ms", " ms"),
    ("TE", "echo_time_ms", " ms"),
    ("flip angle", "flip_angle_deg", "°"),
)
PATH = re.compile(r"[/\\]|\.[A-Za-z]")
EXCLUDING = re.compile(r"outlier|reject|drop", re.I)  # a processing step that leaves data out


def checklist(run: Run, spectra: Spectra, fit: FitOutcome) -> list[dict[str, str]]:
    """The rows of `mrsinmrs.csv`."""
    sections = {
        "1. Hardware": _hardware(run),
        "2. Acquisition": _acquisition(run, spectra),
        "3. Data analysis methods and outputs": _analysis(run, spectra, fit),
        "4. Data quality": _quality(run, spectra, fit),
    }
    return [
        {"section": section, "item": item, "value": value or UNKNOWN}
        for section, items in sections.items()
        for item, value in items
    ]


def _joined(*parts: str) -> str:
    return "; ".join(filter(None, parts))


def _listed(values: Iterable[str]) -> str:
    names = list(dict.fromkeys(values))
    return ", ".join(names[:MAX_LISTED]) + f", … ({len(names)} in all)" * (len(names) > MAX_LISTED)


def _sizes(values: Iterable[float]) -> str:
    return " × ".join(f"{value:.4g}" for value in values)


def _plain(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _hardware(run: Run) -> Items:
    header, exam, channels = run.header, run.header.exam, run.quality.get("channels")
    derived = header.frequency_hz * 1e-6 / GAMMA_MHZ_PER_T[header.nucleus]
    field = f"{header.field_t:.4g} T" if header.field_t else f"{derived:.3g} T, from the frequency"
    yield "a. Field strength", field
    yield "b. Manufacturer", exam.manufacturer
    yield "c. Model (software version)", f"{exam.model or UNKNOWN} (software {exam.software or UNKNOWN})"
    coils = _joined(
        header.nucleus,
        f"transmit coil {exam.transmit_coil or UNKNOWN}",
        f"receive coil {exam.receive_coil or UNKNOWN}",
        f"{channels} channels in the data" if channels and channels > 1 else f"channels {UNKNOWN}",
        f"body part {exam.body_part or UNKNOWN}",
    )
    yield "d. RF coils: nuclei, channels, type, body part", coils
    yield "e. Additional hardware", UNKNOWN


def _timing(headers: list[Header]) -> str:
    said = []
    for label, name, unit in TIMES:
        values = [f"{value:g}" for header in headers if (value := getattr(header, name)) is not None]
        said.append(f"{label} {_listed(values)}{unit}" if values else f"{label} {UNKNOWN}")
    return _joined(*said)


def _volume(run: Run, spectra: Spectra) -> tuple[str, str]:
    """Where it is, and its size."""
    header, grid, parts = run.header, spectra.grid, spectra.compartments
    named = f"compartments {_listed(parts.names)}" if parts else ""
    if not header.geometry_known:
        return _joined(UNKNOWN, named), UNKNOWN
    centre = ", ".join(
        f"{('RAI' if mm < 0 else 'LPS')[i]} {abs(mm):.1f}" for i, mm in enumerate(grid.centre_mm)
    )
    voxel = [*grid.spacing_mm[:2], grid.thickness_mm or grid.spacing_mm[2]]
    size = f"{_sizes(voxel)} mm, {np.prod(voxel) / 1e3:.3g} ml"
    if grid.size > 1:
        excited = _sizes(header.voi_size_mm) + " mm" if header.voi_size_mm.min() > 0 else UNKNOWN
        size = f"Excited volume {excited}; reconstructed voxels {size}"
    if parts and parts.image.min() >= 0:
        counts = (np.count_nonzero(parts.image == label) for label in parts.labels)
        volumes = zip(parts.names, (count * np.prod(voxel) / 1e3 for count in counts), strict=True)
        size = _joined(size, _listed(f"{name} {ml:.4g} ml" for name, ml in volumes))
    return _joined(f"Centre at {centre} mm", named, f"anatomical site {UNKNOWN}"), size


def _repeats(run: Run, spectra: Spectra) -> str:
    least, most = run.quality.get("repeats") or (spectra.averages, spectra.averages)
    count = f"{most:g}" if least == most else f"{least:g} to {most:g}"
    if run.header.readout_averages:
        said = f"{spectra.averages:g}, from the count that the file states"
    elif "repeats" not in run.quality or not run.header.averages_each:
        said = f"{UNKNOWN}: the file holds reconstructed spectra" + f", {count} of them averaged" * (most > 1)
    else:
        said = f"{count} in the data" + " for each encode" * (spectra.grid.size > 1)
    frames = ", ".join(f"{len(d.values)} × {d.name}" for d in spectra.dimensions)
    return _joined(said, frames and f"series of {frames}", "the scan is partial" * run.header.partial)


def _encoding(run: Run, spectra: Spectra) -> str:
    header, grid, used = run.header, spectra.grid, run.quality.get("encodes_used")
    if grid.size == 1:
        return "Single voxel"
    sampling = f"sampling and acceleration {UNKNOWN}"
    if used and not header.image_space:
        acquired = f" of {count} acquired" if (count := run.quality.get("encodes_acquired")) else ""
        sampling = _joined(
            f"trajectory {header.trajectory}", header.sampling, f"{used} encodes used{acquired}"
        )
    return _joined(
        f"{sum(size > 1 for size in grid.shape)}D, reconstructed matrix {_sizes(grid.shape)}",
        f"FOV {_sizes(grid.fov_mm)} mm" if header.geometry_known else f"FOV {UNKNOWN}",
        sampling,
    )


def _acquisition(run: Run, spectra: Spectra) -> Items:
    header, settings = run.header, run.settings.get("fit", {})
    given = f"{stated}, by fit.sequence" if (stated := settings.get("sequence")) else ""
    played = f"{header.localisation}, by its Pulseq file" if header.localisation else ""
    yield "a. Pulse sequence", _joined(header.exam.sequence_name, played, given)
    place, size = _volume(run, spectra)
    yield "b. Volume of interest (VOI) locations", place
    yield "c. Nominal VOI size", size
    water = f". Water reference: {_timing([header.of_water()])}" if spectra.water else ""
    yield "d. Repetition time (TR), echo time (TE)", _timing([*map(header.at, spectra.frame_steps())]) + water
    yield "e. Excitations or acquisitions per spectrum", _repeats(run, spectra)
    sampling = _joined(
        f"Spectral width {1 / spectra.dwell_s:.6g} Hz and {spectra.points} points, as fitted",
        f"transmitter {spectra.frequency_hz * 1e-6:.6f} MHz, taken as {spectra.centre_ppm:g} ppm",
        f"frequency offsets of the pulses {UNKNOWN}",
        ""
        if (mixing := settings.get("mixing_time_ms")) is None
        else f"TM {mixing:g} ms, by fit.mixing_time_ms",
    )
    yield "f. Additional sequence parameters", sampling
    yield "f. MRSI: dimensions, FOV, matrix, acceleration, sampling", _encoding(run, spectra)
    yield "g. Water suppression method", UNKNOWN
    yield "h. Shimming method, reference peak and acceptance threshold", UNKNOWN
    yield "i. Triggering or motion correction method", UNKNOWN


def _changed(run: Run) -> Iterator[str]:
    """The settings that are not defaults. Text that may be a file's name is left out."""
    for gadget, settings in run.stages.items():
        for key, value in settings.model_dump(mode="json", exclude_defaults=True).items():
            if key != "preset" and not PATH.search(str(value)):
                yield f"{gadget}.{key} = {_plain(value)}"


def _constants(run: Run) -> str:
    """Those of the quantification, gathered by their source."""
    sources: dict[str, list[str]] = defaultdict(list)
    for name, entry in run.constants.get("fit", {}).items():
        sources[entry["source"]].append(f"{name} = {_plain(entry['value'])}")
    return _joined(*(f"{', '.join(values)} ({source})" for source, values in sources.items()))


def _analysis(run: Run, spectra: Spectra, fit: FitOutcome) -> Items:
    yield "a. Analysis software", _joined(f"mrsinode {VERSION}", fit.description.get("method", ""))
    eddy = not run.quality.get("eddy_currents_corrected") and run.constants.get("eddy_currents")
    steps = _joined(*spectra.steps, f"eddy currents {eddy}" if eddy else "") or "None"
    earlier = f"what was done before the file was written is {UNKNOWN}" * run.header.image_space
    yield "b. Processing steps", _joined(steps, earlier)
    yield "b. Settings other than the defaults", _joined(*_changed(run)) or "None"
    ratios, water = [name for name in fit.names if "/" in name], "concentration_mm" in fit.columns
    measures = _joined(
        "Amplitudes in arbitrary units",
        f"ratios {', '.join(ratios)}" * bool(ratios),
        "concentrations in mM" * water,
        *(f"{name} is {note}" for name, note in fit.notes.items()),
    )
    yield "c. Output measure", measures
    reference = "Unsuppressed water" if water else "No water reference was used"
    yield "d. Quantification references and assumptions", _joined(reference, _constants(run))
    for name, values in fit.of_locations.items():
        if name.endswith("_fraction"):
            tissue = name.removesuffix("_fraction").replace("csf", "CSF")
            yield f"d. Tissue fraction: {tissue}", _summarised(values[None], spectra)
    for key, words in fit.description.items():
        if key != "method":
            yield f"d. Fitting: {key}", words


def _figure(value: float) -> str:
    return f"{float(f'{value:.3g}'):g}"


def _summarised(values: np.ndarray | None, spectra: Spectra, unit: str = "") -> str:
    """A figure (frames, locations): for each of a few compartments, or else its median."""
    if values is None or not len(known := values[np.isfinite(values)]):
        return UNKNOWN
    if (parts := spectra.compartments) and len(values) == 1 and values.size <= MAX_LISTED:
        each = zip(parts.names, values[0], strict=True)
        return ", ".join(f"{_figure(value)}{unit} in {name}" for name, value in each if np.isfinite(value))
    low, median, high = map(_figure, np.percentile(known, (25, 50, 75)))
    if values.size == 1:
        return median + unit
    return f"median {median}{unit} (quartiles {low} to {high}, n = {len(known)})"


def _quality(run: Run, spectra: Spectra, fit: FitOutcome) -> Items:
    snr = "The tallest fitted metabolite peak over the noise SD of the real spectrum"
    yield "a. SNR", f"{snr}: {_summarised(fit.snr, spectra)}"
    peak = "a singlet with the fitted line shape" if fit.parts else "the tallest fitted peak"
    width = _summarised(fit.linewidth_hz, spectra, " Hz")
    yield "a. Linewidth", f"Full width at half height of {peak}: {width}"
    rules, settings = "", run.settings.get("fit")
    if settings:
        rules = (
            "Values are flagged if their CRLB is above {max_crlb_percent:g}%, if the fit fails, or if its "
            "misfit is above {max_misfit:g} and its residual above {max_residual:g}"
        ).format(**settings)
        if spectra.grid.size > 1 and not spectra.compartments and settings["empty_snr"]:
            rules += f"; voxels with a matched-filter SNR below {settings['empty_snr']:g} are not fitted"
    counts = Counter(fit.flags[fit.flags != ""].tolist())
    flagged = f"{counts.total()} of {fit.flags.size} values are flagged"
    reasons = ", ".join(f"{flag}: {count}" for flag, count in counts.most_common())
    dropped = filter(EXCLUDING.search, spectra.steps)
    yield "b. Data exclusion criteria", _joined(rules, flagged + f" ({reasons})" * bool(counts), *dropped)
    shown = [name for name in fit.main or fit.names if name in fit.names and "/" not in name]
    bounds = np.where(fit.amplitude != 0, fit.crlb_percent, np.nan)
    each = {name: _summarised(bounds[..., fit.names.index(name)], spectra, "%") for name in shown}
    crlb = _joined(*(f"{name} {words}" for name, words in each.items() if words != UNKNOWN))
    yield "c. Quality of the fit: CRLB", crlb
    misfit = fit.columns["misfit"][..., 0] if "misfit" in fit.columns else None
    yield "c. Quality of the fit: RMS residual over the noise", _summarised(misfit, spectra)
    yield "d. Sample spectrum", "In report.html"
