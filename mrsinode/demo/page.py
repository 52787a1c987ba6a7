"""The demo's first page: levels, spectra and maps, each beside the truth or its fit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from markupsafe import Markup

from gadgets.chain.run import Run
from mrsinode.demo.comparison import CAPTION, RATIO, REGIONS, SOURCES, Comparison, voxel_labels
from mrsinode.demo.reconstructions import PRESET, Reconstruction
from mrsinode.demo.scan import HARDSHIPS, NAMES, TUMOUR
from mrsinode.report import panels_page
from mrsinode.report.fits import COLOURS, fit_plot
from mrsinode.report.panels import Drawing, Panel
from mrsinode.report.pictures import Scale, mask_figure, picture_figure
from mrsinode.report.plots import plot_figure
from recon_core.model.picture import Picture
from recon_core.phantoms.simulation import Simulation

MAPPED = ("tNAA", "tCr", "tCho", "Lac", "/".join(RATIO))
PEAKS_PPM = {"mI": 3.55, "tCho": 3.21, "tCr": 3.03, "tNAA": 2.01}
LACTATE_PPM = {"Lac": 1.32}


def _each(form: str, values: Sequence[Sequence[object]]) -> Markup:
    """`form` filled with each row of values in turn. Text is escaped."""
    return Markup().join(Markup(form).format(*own) for own in values)


def _levels(scan: Simulation, slim: Run, comparison: Comparison) -> Panel:
    assert slim.spectra and slim.spectra.compartments
    regions = _each('<th colspan="3">{}</th>', [(NAMES[label].capitalize(),) for label in REGIONS])
    sources = _each("<th>{}</th>", [(source,) for source in SOURCES * len(REGIONS)])
    rows = [(title, _each("<td>{} <small>{}</small></td>", own)) for title, own in comparison.rows().items()]
    table = Markup(
        '<figure class="across"><figcaption>{}</figcaption><table class="compared"><thead>'
        "<tr><th></th>{}</tr><tr><th></th>{}</tr></thead><tbody>{}</tbody></table></figure>"
    ).format(CAPTION, regions, sources, _each("<tr><th>{}</th>{}</tr>", rows))
    mask = mask_figure(slim.spectra.compartments, scan.anatomy)
    used, acquired = slim.quality["encodes_used"], slim.quality["encodes_acquired"]
    text = (
        f"SLIM gives one spectrum for each region of the mask, here from {used} of the {acquired} encodes. "
        "CSI takes them all, and its figure is the mean over the region's voxels. "
        f"Both are fitted by {PRESET}."
    )
    both = Markup('<div class="wide beside">{}{}</div>').format(table, mask)
    return Panel("Tumour against brain", text, [Drawing(both)])


def _spectra(slim: Run) -> Panel:
    assert slim.spectra and slim.spectra.compartments and slim.fit
    places = {NAMES[label].capitalize(): slim.spectra.compartments.labels.index(label) for label in REGIONS}
    plots = [fit_plot(slim.spectra, slim.fit, (0, place), name) for name, place in places.items()]
    text = (
        "SLIM's spectra, phased by their fits and drawn without their residual water. "
        "Each has its own scale. "
        "The brain's dip at 1.3 ppm is what is left of the scalp's lipid, and the baseline takes it up."
    )
    plots = [
        replace(plot, peaks=PEAKS_PPM | (LACTATE_PPM if n == TUMOUR else {}))
        for n, plot in zip(REGIONS, plots, strict=True)
    ]
    drawn = [Drawing(plot_figure(plot, COLOURS)) for plot in plots]
    return Panel("Spectra and their fits", text, drawn)


def _maps(scan: Simulation, csi: Run) -> Panel:
    assert csi.fit
    fitted, truth = {own.title: own.values for own in csi.maps.values()}, scan.true_maps()
    truth[MAPPED[-1]] = truth[RATIO[0]] / np.maximum(truth[RATIO[1]], 1e-9)
    brain = np.isfinite(csi.fit.amplitude[0, :, 0]).reshape(scan.grid.shape)
    outline = (voxel_labels(scan) == TUMOUR).reshape(scan.grid.shape)
    pairs = []
    for name in MAPPED:
        both = np.stack([fitted[name], np.where(brain, truth[name], np.nan)])
        picture = Picture(name, both[0], scan.grid, "" if "/" in name else "mM", outline=outline)
        scale = replace(Scale.of(replace(picture, values=both)), gaps=False)
        pair = [
            replace(picture, title=f"{name}, fitted"),
            replace(picture, title=f"{name}, truth", values=both[1]),
        ]
        pairs.append([picture_figure(own, scan.anatomy, small=True, scale=scale) for own in pair])
    text = (
        "Each voxel of the brain is fitted on its own, after the scalp's lipid is removed. "
        "Below each map is the truth, on the same scale. The line is the tumour's edge. "
        "A hatched voxel in the brain has a flagged value, such as lactate too weak to measure."
    )
    cells = _each('<div class="paired">{}{}</div>', pairs)
    drawn = Markup('<div class="wide parts small">{}</div>').format(cells)
    return Panel("Maps from CSI", text, [Drawing(drawn)])


def _simulated(scan: Simulation) -> Panel:
    (read, phase, _), (fov_mm, _, thickness_mm) = scan.grid.shape, scan.grid.fov_mm
    text = (
        "No person was scanned. "
        f"This is a double-oblique {thickness_mm:g} mm slice of a synthetic head at 3 T: "
        f"PRESS at TE {scan.header.echo_time_ms:g} ms, {read} × {phase} encodes over {fov_mm:g} mm, "
        f"{scan.signal.channels} channels and a water reference. It has uneven tissue, coupled spins, "
        "macromolecules, scalp lipid, residual water, an uneven field, eddy currents, drift and noise.\n"
        "It is kinder than a patient. The mask is exact, and the shim is good, with a frontal hot spot of "
        f"{HARDSHIPS.hot_spot_hz:g} Hz. Nothing moves, or relaxes before the readout, so the fits are told "
        "not to correct for T1 and T2. The metabolites have the spin systems of the fit's own basis. "
        "These errors are those of one head: docs/validation.md has larger ones on others.\n"
        "The table's levels are per volume of tissue. "
        "The reports' concentrations are per kg of tissue water, and so higher."
    )
    return Panel("What was simulated", text)


def _reports(plans: Sequence[Reconstruction], runs: Mapping[str, Run]) -> Panel:
    rows = [
        (
            plan.method,
            plan.title,
            "{} × {}".format(*plan.encodes),
            " ".join(runs[plan.method].warnings) or "None",
            plan.command(),
        )
        for plan in plans
    ]
    row = '<tr><td><a href="{}/report.html">{}</a></td><td>{}</td><td>{}</td><td><code>{}</code></td></tr>'
    table = Markup(
        '<div class="wide across"><table class="reports"><thead><tr>'
        "<th>Report</th><th>Encodes</th><th>Its warnings</th>"
        "<th>To make it yourself, in this folder</th></tr></thead><tbody>{}</tbody></table></div>"
    ).format(_each(row, rows))
    text = (
        "Beside each report are its DICOM spectra, NIfTI-MRS and results.csv. "
        "In CSI's, a click on a voxel shows its fit. "
        "SLAM* from a sixth of the encodes is there for comparison, and nothing above comes from it."
    )
    return Panel("Full reports", text, [Drawing(table)])


def first_page(
    scan: Simulation,
    plans: Sequence[Reconstruction],
    runs: Mapping[str, Run],
    comparison: Comparison,
    warnings: Sequence[str],
) -> str:
    slim, csi = runs["slim"], runs["csi"]
    panels = [_levels(scan, slim, comparison), _spectra(slim), _maps(scan, csi)]
    return panels_page(
        "A brain tumour, from raw data to metabolite levels",
        [*panels, _simulated(scan), _reports(plans, runs)],
        warnings,
        subtitle="The head and its scan are simulated, so every result can be set beside the truth.",
    )
