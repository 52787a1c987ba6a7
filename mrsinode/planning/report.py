"""The report of a plan."""

import numpy as np

from gadgets.chain.values import by
from mrsinode.planning.outcome import Outcome
from mrsinode.report import panels_page, records
from mrsinode.report.panels import Panel, Plot, Table
from mrsinode.report.words import CONSTANTS, METHODS, words
from recon_core.model.geometry import AXIS_NAMES, as_shape, voxel_centres
from recon_core.model.picture import Picture
from recon_core.planning.lattices import Transform

SHOWN_TARGETS = 4
SETTINGS = CONSTANTS | {
    "method": "Planned for",
    "encodes": "Encodes along read, phase and slice",
    "trade_off": "Weight of noise against leakage",
    "max_noise": "Most noise SD, over the central encodes'",
    "free": "Every encode moves on its own",
    "share": "Repeats may differ between encodes",
    "starts": "Starting points of the search",
    "min_recovery": "Least share of a target's signal to keep",
    "max_k": "Bound on |k|, cycles per FOV",
    "weights": "Variance within each compartment",
    "tr_ms": "Repetition time, ms",
}


def plan_page(plan: Outcome) -> str:
    panels = [_result(plan), _encodes(plan), _response(plan), _subsets(plan), _settings(plan)]
    return panels_page("Planned encodes", panels, plan.warnings)


def _result(plan: Outcome) -> Panel:
    figures = plan.figures
    time = "" if figures["scan_time_s"] is None else f" in {figures['scan_time_s']:.4g} s"
    keys = (
        "name",
        "central_leakage",
        "leakage",
        "leakage_ratio",
        "central_noise_sd",
        "noise_sd",
        "noise_ratio",
        "central_recovery",
        "recovery",
    )
    columns: tuple[str, ...] = (
        "Target",
        "Leakage, central",
        "Planned",
        "Ratio",
        "Noise SD, central",
        "Planned",
        "Ratio",
    )
    columns += ("Recovery, central", "Planned")
    return Panel(
        "Against the central encodes",
        f"{len(plan.k)} encodes and {figures['readouts']} readouts{time}. Reconstruct with --method "
        f"{plan.settings['method']} --encodes encodes.json. Leakage is the expected squared error from "
        "uneven compartments; noise is per unit SD of one readout; recovery is the share of a uniform "
        "target's signal that its spectrum keeps. All are predictions from the mask.",
        [Table(columns, [[target[key] for key in keys] for target in figures["targets"]])],
    )


def _encodes(plan: Outcome) -> Panel:
    both = {"central": plan.central, "planned": plan.planned}
    axes = [a for a in range(3) if plan.settings["encodes"][a] > 1]
    parts: list[Table | Plot] = []
    if plan.planned.encodes.separable:
        rows = [
            [AXIS_NAMES[a], *(", ".join(f"{k:g}" for k in cost.encodes.axes[a]) for cost in both.values())]
            for a in axes
        ]
        parts.append(Table(("Axis", "Central", "Planned"), rows))
    for b in axes[1:]:
        curves = {name: (cost.encodes.k[:, axes[0]], cost.encodes.k[:, b]) for name, cost in both.items()}
        parts.append(Plot("Encodes", curves, f"k {AXIS_NAMES[axes[0]]}", f"k {AXIS_NAMES[b]}", markers=True))
    if len(axes) == 1 or plan.settings["share"]:
        curves = {
            name: (k[:, axes[0]] if len(axes) == 1 else np.linalg.norm(k, axis=1), cost.repeats)
            for name, cost in both.items()
            for k in [cost.encodes.k]
        }
        parts.append(Plot("Repeats", curves, "k" if len(axes) == 1 else "|k|", "readouts", markers=True))
    text = (
        "In cycles per field of view. The table for a sequence of your own is encodes.txt; "
        "mrsinode sequence fid --encodes encodes.json -o plan.seq writes a Pulseq one."
    )
    return Panel("Encodes", text, parts)


def _response(plan: Outcome) -> Panel:
    labels = plan.compartments.image
    for axis, size in enumerate(labels.shape):
        labels = labels.repeat(max(48 // size, 1) if size > 1 else 1, axis=axis)
    grid, nodes = plan.grid.with_shape(labels.shape), [voxel_centres(n) for n in labels.shape]
    problem = plan.central.problem
    parts: list[Picture | Plot] = []
    for row, c in enumerate(problem.targets[:SHOWN_TARGETS]):
        name, size = plan.compartments.names[c], problem.volumes[c].real.sum()
        images = {
            kind: size * np.abs(Transform(cost.encodes, nodes).response(cost.rows[row : row + 1])[0])
            for kind, cost in (("central", plan.central), ("planned", plan.planned))
        }
        peak = as_shape(np.array(np.unravel_index(np.argmax(images["central"]), labels.shape)))
        if np.count_nonzero(np.array(labels.shape) > 1) > 1:
            parts += [
                Picture(f"{name}, {kind} encodes", image, grid, outline=labels, through=peak)
                for kind, image in images.items()
            ]
        for a in np.flatnonzero(np.array(labels.shape) > 1):
            line = tuple(slice(None) if b == a else peak[b] for b in range(3))
            x_mm = nodes[a] * grid.fov_mm[a]
            curves = {kind: (x_mm, image[line]) for kind, image in images.items()}
            curves["ideal"] = x_mm, 1.0 * (labels[line] == plan.compartments.labels[c])
            parts.append(Plot(f"{name}, along {AXIS_NAMES[a]}", curves, "mm from the centre", "|SRF|"))
    text = "The magnitude of the spatial response function. The ideal is 1 in the target and 0 outside it."
    return Panel("Response before and after", text, parts)


def _subsets(plan: Outcome) -> Panel:
    subsets, timed = plan.figures["central_subsets"], plan.settings["tr_ms"] is not None
    x = np.array([row["scan_time_s"] if timed else np.prod(row["encodes"]) for row in subsets], float)
    x_label = "Scan time at one average, s" if timed else "Readouts at one average"
    names = {
        "leakage": "Leakage",
        "noise_sd": "Noise SD at one average",
        "noise_sd_equal_time": f"Noise SD at {plan.figures['readouts']} readouts",
    }
    rows: list[list[str | float]] = [
        [by(row["encodes"]), float(time), *(round(row[key], 9) for key in names)]
        for row, time in zip(subsets, x, strict=True)
    ]
    plots = [
        Plot(name, {"central": (x, np.array([row[key] for row in subsets]))}, x_label, markers=True)
        for key, name in names.items()
    ]
    text = "Central blocks of integer encodes: the one asked for, and those that leak less than smaller ones."
    return Panel("How few encodes?", text, [Table(("Encodes", x_label, *names.values()), rows), *plots])


def _settings(plan: Outcome) -> Panel:
    names = dict(zip(map(str, plan.compartments.labels), plan.compartments.names, strict=True))
    shown = plan.settings | {
        "method": words(plan.settings["method"], METHODS),
        "encodes": by(plan.settings["encodes"]),
        "weights": "; ".join(f"{names[str(n)]}: {own:g}" for n, own in plan.settings["weights"].items()),
    }
    rows = [["Matrix", by(plan.grid.shape)]]
    rows += [["Field of view, mm", " × ".join(f"{n:.4g}" for n in plan.grid.fov_mm)]]
    rows += [
        [words(key, SETTINGS), "not known" if own is None else records.text(own)]
        for key, own in shown.items()
    ]
    rows += [[f"File for --{role}", path.name] for role, path in plan.inputs]
    return Panel("Settings", parts=[Table(("Setting", "Value"), rows)])
