"""The report of a sequence."""

import shlex
from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from mrsinode.report import panels_page
from mrsinode.report.panels import Drawing, Panel, Plot, Table
from mrsinode.report.words import nucleus_name, words
from mrsinode.sequencing import position
from mrsinode.sequencing.diagram import diagram
from mrsinode.sequencing.encodes import Encoding
from protocols.pulseq.blocks import Block, duration_us
from protocols.pulseq.checks import Peaks
from protocols.pulseq.design import REFOCUSED_AXES, Design
from protocols.pulseq.schedule import Schedule
from recon_core.model.geometry import AXIS_NAMES

NAMES = {"fid": "FID", "press": "PRESS", "slaser": "semi-LASER"}
PARTS = {"water": "Water reference", "reference": "RAPID-SI's reference", "signal": "Signal"}
LIMITS = {
    "field_t": "Field, T",
    "max_gradient_mt_m": "Largest gradient, mT/m",
    "max_slew_t_m_s": "Largest slew rate, T/m/s",
    "max_b1_ut": "Largest B1, µT",
    "rf_dead_time_us": "RF dead time, µs",
    "rf_ringdown_us": "RF ring-down, µs",
    "adc_dead_time_us": "ADC dead time, µs",
    "gradient_raster_us": "Gradient raster, µs",
    "rf_raster_us": "RF raster, µs",
    "adc_raster_ns": "ADC raster, ns",
    "max_adc_samples": "Most samples in a readout",
    "adc_samples_divisor": "Samples are a multiple of",
    "pulseq_format": "Pulseq format",
}
UNTRIED = "No scanner has played this sequence"
SAFETY = "SAR and nerve stimulation are not checked here: they are the scanner's and the site's to check."
REPEAT_LEVELS = 8  # up to which each number of repeats has a colour of its own


def clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes else f"{seconds:.3g} s"


def _by(sizes: Sequence[float] | np.ndarray) -> str:
    return " × ".join(f"{size:.5g}" for size in sizes)


def sequence_page(
    name: str, schedule: Schedule, encoding: Encoding, peaks: Peaks, signature: str, warnings: Sequence[str]
) -> str:
    design = schedule.design
    panels = [
        _at_the_scanner(design, encoding),
        _reconstruction(name, design, encoding, signature),
        _one_tr(schedule),
        _encodes(design, encoding),
        _scan_time(schedule),
        _pulses(schedule),
        _limits(schedule, peaks),
    ]
    return panels_page(
        f"{nucleus_name(design.limits.nucleus)} {NAMES[design.kind]} sequence",
        panels,
        warnings,
        subtitle=name,
        marks=[(UNTRIED, f"{SAFETY} Play it on a phantom first.")],
        facts=_facts(schedule, encoding),
    )


def _facts(schedule: Schedule, encoding: Encoding) -> list[tuple[str, str]]:
    design = schedule.design
    least = "at least " if design.triggered else ""
    slab = f"a slab of {design.voi_mm[2]:.5g} mm" if design.selective else "all that the coil reaches"
    facts = {
        "Scan time": least + clock(schedule.duration_s),
        "TE" if design.kind != "fid" else "TE, to the first sample": f"{schedule.kernel.te_us / 1e3:g} ms",
        "TR": f"{least}{schedule.tr_us / 1e3:.10g} ms",
        "Flip angle": f"{design.flip_deg:g}°",
        "Matrix": f"{_by(design.matrix)}, {encoding.sampling}",
        "Field of view": f"{_by(design.fov_mm)} mm",
        "Excited": slab if design.kind == "fid" else f"{_by(design.voi_mm)} mm",
        "Readout": f"{design.samples} samples at {1e9 / design.dwell_ns:.6g} Hz",
        "Phase cycle": "RF spoiling" if schedule.rf_spoiled else "repeats alternate in sign",
    }
    if design.limits.nucleus == "1H":
        facts["Water suppression"] = f"WET, {design.suppression_hz:g} Hz" if design.suppression_hz else "none"
    if design.partitions > 1:
        facts["RAPID-SI"] = f"R = {design.partitions} along phase"
    if schedule.trigger_delay_us is not None:
        facts["Trigger to excitation"] = f"{schedule.trigger_delay_us / 1e3:g} ms"
    return list(facts.items())


def _at_the_scanner(design: Design, encoding: Encoding) -> Panel:
    grid, nucleus = encoding.grid, design.limits.nucleus
    if grid is None:
        text = "Place the box on the anatomy as you like: the raw data record where it was."
        rows = [["Position and orientation", "Free"]]
    else:
        text = "The encodes were planned for this place, and hold nowhere else."
        if not grid.centre_mm.any() and np.array_equal(grid.axes, np.eye(3)):
            text = "The table gives no place but the isocentre. If it was planned elsewhere, enter that."
        rows = [
            ["Centre, mm", f"{position.centre(grid)}, in the coordinates of the plan's images"],
            ["Orientation", position.orientation(grid)],
            ["In-plane rotation", f"{position.rotation_deg(grid):g}°, as a Siemens protocol counts it"],
            *(
                [
                    f"Direction of {name}",
                    "left {:.4f}, posterior {:.4f}, head {:.4f}".format(*axis.round(4) + 0),
                ]
                for name, axis in zip(AXIS_NAMES, grid.axes, strict=True)
            ),
        ]
    on = {"1H": "on water", "31P": "on phosphocreatine"}.get(nucleus, "on the line that is to be 0 ppm")
    rows += [
        ["Field of view", f"{_by(design.fov_mm)} mm along read, phase and slice. Do not let it be scaled"],
        ["FOV positioning", "On. The excited volume is centred in the field of view"],
        ["Nucleus", f"{nucleus}, with the transmitter {on} after shimming"],
        ["Interpreter", f"One that reads Pulseq {design.limits.scanner.pulseq_format}"],
    ]
    if design.triggered:
        rows.append(["Trigger", "The first physiological signal (physio1), such as the ECG"])
    if design.kind == "slaser" or design.partitions > 1:
        during = (
            "RF pulses"
            if design.partitions == 1
            else "readout" + " and RF pulses" * (design.kind == "slaser")
        )
        text += (
            f" Gradients change during the {during}, so away from the isocentre the interpreter must follow "
            "them with its phase. Check that once, on a phantom off centre."
        )
    return Panel("At the scanner", text, [Table(("Setting", "Enter"), rows)])


def _reconstruction(name: str, design: Design, encoding: Encoding, signature: str) -> Panel:
    method = " --method rapid" if design.partitions > 1 else ""
    if encoding.grid or (encoding.lines.k % 1).any():
        method = " --mask MASK --method slam"
    command = f"mrsinode recon SCAN.dat --seq {shlex.quote(name)}{method} -o results"
    text = "Export the raw data, and keep this .seq file: the scan records only its signature."
    return Panel("Reconstruction", text, [Table(("Command", "Signature"), [[command, signature]])])


def _shown(schedule: Schedule) -> list[Block]:
    """The signal's shot that is furthest out in k-space."""
    part = schedule.parts[-1]
    return schedule.blocks(part, part.encodes.k[np.argmax(np.linalg.norm(part.encodes.k, axis=1))])


def _one_tr(schedule: Schedule) -> Panel:
    design, kernel, blocks = schedule.design, schedule.kernel, _shown(schedule)
    readout_us = design.samples * design.dwell_ns / 1e3
    excited = duration_us([*schedule.trigger, *schedule.suppression])
    read = excited + kernel.excitation.centre_us + kernel.te_us
    spans = {
        "The whole TR": (0.0, float(schedule.tr_us)),
        "From the excitation to the first samples": (excited, read + 0.12 * (read - excited)),
    }
    if design.partitions > 1:
        spans["The blips"] = (read, read + readout_us - design.dwell_ns / 1e3)
    text = "The shot that is furthest out in k-space. Each row is scaled to the peak that its label gives."
    if kernel.refocusing:
        intervals = ", ".join(f"{time / 1e3:g}" for time in kernel.intervals_us)
        text += f" The pulses' centres and the echo are {intervals} ms apart."
    drawings = [
        Drawing(diagram(title, blocks, design.limits, readout_us, span)) for title, span in spans.items()
    ]
    return Panel("One TR", text, drawings)


def _encodes(design: Design, encoding: Encoding) -> Panel:
    k, repeats = encoding.lines.k, encoding.lines.repeats
    axes, levels = np.flatnonzero(k.any(axis=0)), np.unique(repeats)
    groups = {f"{n} repeats" if n > 1 else "once": repeats == n for n in levels}
    if len(levels) > REPEAT_LEVELS or len(axes) > 2:
        groups = {"encodes": repeats > 0}
    parts: list[Plot | Table] = []
    for other in axes[1:]:
        curves = {
            name: tuple(np.unique(k[own][:, [axes[0], other]], axis=0).T) for name, own in groups.items()
        }
        parts.append(Plot("Encodes", curves, f"k {AXIS_NAMES[axes[0]]}", f"k {AXIS_NAMES[other]}", True))
    if len(axes) == 1 or (len(axes) and len(levels) > 1):
        x = k[:, axes[0]] if len(axes) == 1 else np.linalg.norm(k, axis=1).round(2)
        x, y = np.unique(np.c_[x, repeats], axis=0).T
        parts.append(Plot("Repeats", {"repeats": (x, y)}, "k" if len(axes) == 1 else "|k|", "readouts", True))
    signal = design.signal
    rows = [
        [n, *own, count]
        for n, (own, count) in enumerate(zip(signal.k.tolist(), signal.repeats.tolist(), strict=True))
    ]
    parts.append(Table(("Line counter (LIN)", *(f"k {name}" for name in AXIS_NAMES), "Repeats"), rows))
    text = f"{len(k)} in cycles per field of view." if len(axes) else "None: this is a single voxel."
    if design.blipped_lines is not None:
        text += " The tables have each readout's start, and then the lines of phase that it visits."
        titles = tuple(f"Partition {n + 1}" for n in range(design.partitions))
        parts.append(Table(titles, design.blipped_lines.tolist()))
    return Panel("Encodes", text, parts)


def _scan_time(schedule: Schedule) -> Panel:
    rows: list[list[str | int | float]] = [
        ["Noise", 0, schedule.design.noise, "", clock(schedule.noise_us / 1e6)]
    ]
    rows += [
        [
            PARTS[part.role],
            part.dummies,
            part.encodes.readouts,
            part.tr_us / 1e3,
            clock(part.duration_us / 1e6),
        ]
        for part in schedule.parts
    ]
    least_ms = schedule.least_tr_us / 1e3
    text = f"{clock(schedule.duration_s)} in all, in this order. The least TR is {least_ms:g} ms."
    return Panel("Scan time", text, [Table(("Part", "Dummy shots", "Readouts", "TR, ms", "Time"), rows)])


def _pulses(schedule: Schedule) -> Panel:
    design, limits = schedule.design, schedule.design.limits
    pulses = [block.pulse for block in _shown(schedule) if block.pulse]
    axes = iter((2, *REFOCUSED_AXES[design.kind]))
    rows: list[list[str | int | float]] = []
    for pulse in pulses:
        selects, moved = "", ""
        if len(pulse.gradient_hz_m):
            axis = next(axes)
            selects = f"{design.voi_mm[axis]:.5g} mm of {AXIS_NAMES[axis]}"
            moved = f"{limits.hz_per_ppm / pulse.bandwidth_hz:.1%}"
        peak_ut = round(pulse.peak_hz / limits.gamma_hz_t * 1e6, 2)
        rows.append(
            [
                f"{pulse.name} {pulse.use}",
                pulse.flip_deg,
                pulse.duration_us / 1e3,
                peak_ut,
                round(pulse.bandwidth_hz),
                selects,
                moved,
            ]
        )
    tr_us = min(part.tr_us for part in schedule.parts)
    rms_ut = np.sqrt(sum(pulse.energy_hz2_us for pulse in pulses) / tr_us) / limits.gamma_hz_t * 1e6
    columns = (
        "Pulse",
        "Flip, °",
        "Duration, ms",
        "Peak B1, µT",
        "Width, Hz",
        "Selects",
        "Slab moves per ppm",
    )
    text = f"Widths are at half height. B1 is {rms_ut:.2f} µT RMS over the shortest TR. {SAFETY}"
    return Panel("Pulses", text, [Table(columns, rows)])


def _limits(schedule: Schedule, peaks: Peaks) -> Panel:
    reached = {name: f"{value:.1f}" for name, value in asdict(peaks).items()}
    scanner = asdict(schedule.design.limits.scanner)
    rows = [[words(name, LIMITS), value, reached.get(name, ""), name] for name, value in scanner.items()]
    text = (
        "The written file was read back, and passed pypulseq's timing check and these limits. Gradient and "
        "slew are of the vector sum, so they hold at any orientation."
    )
    return Panel("Limits", text, [Table(("Limit", "Value", "Reached", "Key of --scanner"), rows)])
