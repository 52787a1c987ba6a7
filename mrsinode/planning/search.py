"""From a mask and a protocol to planned encodes."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gadgets.chain.inputs import Inputs
from mrsinode.inputs import Given
from mrsinode.options import File
from mrsinode.planning.inputs import (
    Label,
    Protocol,
    Sizes,
    compartment_index,
    compartment_weights,
    encode_counts,
    mask_protocol,
    scan_protocol,
    within,
)
from mrsinode.planning.outcome import Outcome
from mrsinode.planning.report import plan_page
from mrsinode.results.checksums import describe_input
from mrsinode.results.staging import require_free, staged_folder
from mrsinode.results.summary import plain
from protocols.encode_table import EncodeTable
from recon_core import DISCLAIMER, VERSION
from recon_core.compartments.layouts import fine_layout, voxel_layout
from recon_core.errors import InputError
from recon_core.model.geometry import Shape, as_shape
from recon_core.model.header import normalise_nucleus
from recon_core.model.spectra import Compartments
from recon_core.model.volume import Volume
from recon_core.planning.cost import Cost, Problem, point_nodes, voxel_nodes
from recon_core.planning.lattices import require_lattice
from recon_core.planning.search import Goal, central_subsets, optimise
from recon_core.planning.tissue import Tissue

if TYPE_CHECKING:
    from mrsinode.sequencing.sequence import PulseSequence

FILES = ("encodes.json", "encodes.txt", "report.html")
MAX_ENCODES = 1024
MAX_FREE_ENCODES = 256
SLIM_POINTS = 200_000  # of the mask, which bounds the time of a search; more are merged into coarser cells
SLIM_STARTS = 6  # fewer than SLAM's, as each is slower


class Plan(Outcome):
    """The encodes that `fslam` chose.

    Attributes
    ----------
    k
        (encodes, 3) along read, phase and slice, in cycles per FOV.
    repeats
        The readouts of each encode.
    figures
        The predictions, such as `recovery`, and `leakage_ratio` and `noise_ratio` over the central
        encodes.
    warnings
        What a user of the plan must know.
    """

    def sequence(self, kind: str, **options: Any) -> "PulseSequence":
        """`mrsinode.sequence` for these encodes, with the plan's TR if it has one."""
        from mrsinode.sequencing.sequence import sequence

        return sequence(kind, **{"tr_ms": self.settings["tr_ms"], **options, "encodes": self.table})

    def save(self, folder: File, *, overwrite: bool = False, sequence: "PulseSequence | None" = None) -> Path:
        """Write encodes.json, encodes.txt and report.html, and a `sequence` under its own name."""
        require_free(Path(folder), overwrite, FILES)
        planning = {
            "version": VERSION,
            "disclaimer": DISCLAIMER,
            "inputs": [describe_input(role, path) for role, path in self.inputs],
            "settings": self.settings,
            "warnings": self.warnings,
            "figures": self.figures,
        }
        document = json.dumps(plain({**self.table.document(), "planning": planning}), indent=2) + "\n"
        with staged_folder(Path(folder), overwrite, [path for _, path in self.inputs]) as stage:
            for name, text in zip(FILES, (document, self.table.text(), plan_page(self)), strict=True):
                (stage / name).write_text(text, "utf-8", newline="\n")
            if sequence:
                sequence.save(stage / sequence.name)
        return Path(folder)


@dataclass(frozen=True)
class Wish:
    """What a plan is asked to do, as `fslam` takes it."""

    encodes: Sizes
    target: Label | Sequence[Label]
    method: str = "slam"
    weights: Mapping[Label, float] = field(default_factory=dict)
    trade_off: float = Goal.trade_off
    max_noise: float = Goal.max_noise
    max_k: float | None = None
    free: bool = False
    averages: int | None = None
    readouts: int | None = None
    min_recovery: float = Goal.min_recovery

    def __post_init__(self) -> None:
        if self.method not in ("slam", "slim"):
            raise InputError(f"A plan is for --method slam or slim, not {self.method[:40]!r}.")
        within(self.trade_off, 0, 1e6, "--trade-off")
        within(self.max_noise, 1, 1e3, "--max-noise")
        within(self.min_recovery, 0, 0.99, "--min-recovery")

    @property
    def goal(self) -> Goal:
        starts = Goal.starts if self.method == "slam" else SLIM_STARTS
        share = self.readouts is not None
        return Goal(self.trade_off, self.max_noise, self.free, share, starts, self.min_recovery)


def fslam(
    mask: File | Sequence[File],
    *,
    encodes: Sizes,
    target: Label | Sequence[Label],
    like: File | None = None,
    matrix: Sizes | None = None,
    fov_mm: str | Sequence[float] | None = None,
    nucleus: str | None = None,
    tr_ms: float | None = None,
    method: str = "slam",
    weights: Mapping[Label, float] | None = None,
    anatomy: File | None = None,
    structures: str | None = None,
    sens: File | None = None,
    trade_off: float = Goal.trade_off,
    max_noise: float = Goal.max_noise,
    min_recovery: float = Goal.min_recovery,
    max_k: float | None = None,
    free: bool = False,
    averages: int | None = None,
    readouts: int | None = None,
    seq: File | Sequence[File] | None = None,
) -> Plan:
    """Choose encodes that leak little into the target compartments, as `mrsinode fslam` does.

    Nothing is written until `Plan.save`.

    Parameters
    ----------
    mask
        The compartments: a file, `auto`, or several to lay over one another.
    encodes
        Steps along read, phase and slice, such as `4x4x4`.
    target
        The labels to protect, by number or name.
    like
        A scan that gives the grid, the nucleus and the TR.
    matrix
        In place of `like`: divides the mask's own box.
    fov_mm
        With `matrix`: resizes that box about its centre.
    nucleus
        For gradient areas. Default: that of `like`.
    tr_ms
        For scan times. Default: that of `like`.
    method
        `slam` or `slim`, whichever will reconstruct the scan.
    weights
        The variance within each label; 1 where not given.
    anatomy
        The image that `auto` segments.
    structures
        Take only these structures of the mask.
    sens
        Coil sensitivities, by which leakage is weighted.
    trade_off
        The weight of noise against leakage.
    max_noise
        The cap on a target's noise SD, over that of the central encodes.
    min_recovery
        The least share of its own signal that a target keeps.
    max_k
        The bound on each component of k, in cycles per FOV.
    free
        Move every encode on its own, and not whole steps of an axis.
    averages
        Repeats of every encode.
    readouts
        In place of `averages`: readouts to share among the encodes.
    seq
        The sequence of `like`, if that is a Pulseq scan.
    """
    if (like is None) == (matrix is None) or (like is not None and fov_mm is not None):
        raise InputError("Give the grid either by --like SCAN, or by --matrix with or without --fov-mm.")
    if seq and like is None:
        raise InputError("--seq is the sequence of the --like scan. Give that too, or leave it out.")
    wish = Wish(
        encodes,
        target,
        method,
        weights or {},
        trade_off,
        max_noise,
        max_k,
        free,
        averages,
        readouts,
        min_recovery,
    )
    given = Given({"mask": mask, "anatomy": anatomy, "structures": structures, "like": like, "sens": sens})
    volumes = given.inputs()
    if volumes.mask is None:
        raise InputError("A plan needs a mask. Give one with --mask.")
    protocol = (
        mask_protocol(volumes.mask, matrix or "", fov_mm)
        if like is None
        else scan_protocol(like, nucleus, seq)
    )
    protocol = replace(
        protocol,
        nucleus=protocol.nucleus or (normalise_nucleus(nucleus) if nucleus else None),
        tr_ms=protocol.tr_ms if tr_ms is None else within(tr_ms, 1, 1e6, "--tr-ms"),
    )
    plan = search(volumes.mask, volumes, protocol, wish)
    return replace(plan, inputs=given.named("mask", "anatomy", "like", "sens"))


def search(mask: Volume, volumes: Inputs, protocol: Protocol, wish: Wish) -> Plan:
    """`volumes` holds the mask and any maps."""
    grid, warnings = protocol.grid, protocol.warnings_with(volumes)
    nucleus, tr_ms = protocol.nucleus, protocol.tr_ms
    method, target, goal = wish.method, wish.target, wish.goal
    counts = encode_counts(wish.encodes, grid, MAX_FREE_ENCODES if wish.free else MAX_ENCODES)
    total = _readouts(int(np.prod(counts)), wish.averages, wish.readouts)
    reach = _reach(grid.shape, counts, wish.max_k, method)

    if method == "slam":
        layout, nodes = voxel_layout(mask, [grid]), voxel_nodes(grid.shape)
    else:
        layout, nodes = fine_layout(mask, [grid], SLIM_POINTS), point_nodes(reach)
    compartments, sources = layout.compartments, layout.sources[0]
    warnings += layout.warnings
    most_steps = int(np.prod(counts)) if wish.free else max(counts)
    require_lattice(nodes, sources.count, most_steps)
    wanted = [target] if isinstance(target, str | int | np.integer) else target
    targets = sorted({compartment_index(compartments, label, "--target") for label in wanted})
    if not targets:
        raise InputError("A plan needs a compartment to protect. Name one with --target.")
    by_compartment = compartment_weights(compartments, wish.weights)
    variance = by_compartment[sources.member]
    if volumes.sens:
        power = np.sum(np.abs(volumes.sens.at(grid, sources.u)).astype(float) ** 2, axis=1)
        own = np.isin(sources.member, targets)
        if not power[own].any():
            raise InputError(f"{volumes.sens.name} is zero in the target. Check that it is from this scan.")
        variance = variance * power / np.average(power[own], weights=sources.volume[own])
    bounds = reach * (np.array(counts) > 1)
    tissue = Tissue.of(mask, grid, [compartments.labels[c] for c in targets], bounds, most_steps)
    problem = replace(Problem.of(sources, variance, targets, nodes, method == "slam"), tissue=tissue)
    central, planned = optimise(problem, counts, total, bounds, goal)

    if planned is central:
        warnings.append("No better encodes were found within the limits, so the plan is the central ones.")
    warnings += _recovery_warnings(compartments, planned, goal, method)
    if nucleus is None:
        warnings.append("The nucleus is not known, so the table has no gradient areas. Give --nucleus.")
    largest = grid.shape if method == "slam" else as_shape(np.minimum(grid.shape, 2 * np.floor(reach) + 1))
    subsets = central_subsets(problem, largest, counts)
    steps = tuple(planned.encodes.axes) if planned.encodes.separable else None
    table = EncodeTable(planned.encodes.k, planned.repeats, grid.shape, steps, grid, nucleus)
    settings = {
        "method": method,
        "encodes": counts,
        **asdict(goal),
        "max_k": bounds,
        "weights": dict(zip(compartments.labels, by_compartment, strict=True)),
        "tr_ms": tr_ms,
        **volumes.constants(),
    }
    figures = _figures(compartments, central, planned, subsets, tr_ms)
    return Plan(table, grid, figures, plain(settings), warnings, compartments, central, planned, [])


def _recovery_warnings(compartments: Compartments, planned: Cost, goal: Goal, method: str) -> list[str]:
    remedy = "Try --method slim, a finer matrix" if method == "slam" else "Try a finer mask"
    return [
        f"The plan recovers {recovery:.3f} of the signal of {compartments.names[c]}: no encodes were found "
        f"within the limits that keep it from {goal.min_recovery:g} to {2 - goal.min_recovery:g}. "
        f"{remedy} or other --encodes."
        for c, recovery in zip(planned.problem.targets, planned.recovery, strict=True)
        if abs(recovery - 1) > goal.tolerance
    ]


def _readouts(encodes: int, averages: int | None, readouts: int | None) -> int:
    if readouts is None:
        return encodes * int(within(1 if averages is None else averages, 1, 10_000, "--averages"))
    if averages is not None:
        raise InputError("Give --averages for equal repeats or --readouts for shared ones, not both.")
    return int(within(readouts, encodes, 1e6, "--readouts"))


def _reach(matrix: Shape, counts: Shape, max_k: float | None, method: str) -> np.ndarray:
    """The bound on |k| along each axis. SLIM's lattice grows with it, so its default is tighter."""
    half = np.where(np.array(matrix) > 1, np.array(matrix) / 2, 0)
    if max_k is not None:
        return np.minimum(half, np.round(within(max_k, max(counts) // 2, 1e3, "--max-k"), 4))
    return half if method == "slam" else np.minimum(half, counts)


def _figures(
    compartments: Compartments,
    central: Cost,
    planned: Cost,
    subsets: list[tuple[Shape, Cost]],
    tr_ms: float | None,
) -> dict[str, Any]:
    def seconds(cost: Cost) -> float | None:
        return None if tr_ms is None else float(cost.repeats.sum()) * tr_ms / 1e3

    def leakage_ratio(which: int | slice) -> float:
        return 1.0 if planned is central else planned.leakage[which].sum() / central.leakage[which].sum()

    total = central.repeats.sum()
    figures = {
        "leakage_ratio": leakage_ratio(slice(None)),
        "noise_ratio": np.sqrt(planned.noise / central.noise).max(),
        "recovery": planned.recovery[np.abs(planned.recovery - 1).argmax()],
        "readouts": total,
        "scan_time_s": seconds(planned),
        "targets": [
            {
                "label": compartments.labels[c],
                "name": compartments.names[c],
                "central_leakage": central.leakage[i],
                "leakage": planned.leakage[i],
                "leakage_ratio": leakage_ratio(i),
                "central_noise_sd": np.sqrt(central.noise[i]),
                "noise_sd": np.sqrt(planned.noise[i]),
                "noise_ratio": np.sqrt(planned.noise[i] / central.noise[i]),
                "central_recovery": central.recovery[i],
                "recovery": planned.recovery[i],
            }
            for i, c in enumerate(central.problem.targets)
        ],
        "central_subsets": [
            {
                "encodes": block,
                "scan_time_s": seconds(cost),
                "leakage": cost.leakage.sum(),
                "noise_sd": np.sqrt(cost.noise.sum()),
                "noise_sd_equal_time": np.sqrt(cost.noise.sum() * len(cost.repeats) / total),
            }
            for block, cost in subsets
        ],
    }
    return plain(figures)
