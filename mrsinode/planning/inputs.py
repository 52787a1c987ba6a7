"""What a plan needs to know of the coming scan, and the user's choice of compartments."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gadgets.chain.inputs import Inputs
from gadgets.chain.run import Run
from gadgets.chain.values import by, per_axis, sizes
from gadgets.placing.layout import Layout
from gadgets.preparing.checks import slab_grid
from mrsinode.offline.identity import check_masks
from mrsinode.options import File
from readers.pulseq.marks import awaits_sequence
from readers.scans import blaming, open_scan
from readers.source import ReadOptions
from readers.text import number
from recon_core.errors import InputError
from recon_core.model.geometry import Grid, Shape
from recon_core.model.header import Exam
from recon_core.model.spectra import Compartments
from recon_core.model.volume import Volume

Sizes = str | int | Sequence[int]
Label = str | int
MAX_VOXELS = 1 << 17


@dataclass(frozen=True, eq=False)
class Protocol:
    grid: Grid
    nucleus: str | None
    tr_ms: float | None
    warnings: list[str]
    exam: Exam | None = None

    def warnings_with(self, volumes: Inputs) -> list[str]:
        """Its own and the volumes'. Another patient's mask is refused."""
        return [*self.warnings, *check_masks(self.exam, volumes), *volumes.notes()]


def as_sizes(value: Sizes, flag: str) -> tuple[int, ...]:
    try:
        return sizes(value)
    except ValueError as error:
        raise InputError(f"{flag} {error}.") from None


def encode_counts(encodes: Sizes, grid: Grid, most: int, flag: str = "--encodes", job: str = "plan") -> Shape:
    """Along read, phase and slice. `flag` and `job` are how a refusal names them and their use."""
    if not 1 < grid.size <= MAX_VOXELS:
        raise InputError(f"The matrix is {by(grid.shape)}, but a {job} needs 2 to {MAX_VOXELS} voxels.")
    counts = per_axis(as_sizes(encodes, flag), grid.shape, (1, 1, 1))
    if any(n > size for n, size in zip(counts, grid.shape, strict=True)):
        raise InputError(f"{flag} {by(counts)} is more than the matrix, {by(grid.shape)}. Give fewer.")
    if np.prod(counts) > most:
        raise InputError(f"{flag} {by(counts)} is past the limit of {most} for this {job}. Give fewer.")
    return counts


def within(value: float, low: float, high: float, flag: str) -> float:
    if not low <= value <= high:
        raise InputError(f"{flag} is {value:g}, but must be from {low:g} to {high:g}.")
    return value


def scan_protocol(scan: File, nucleus: str | None, seq: File | Sequence[File] | None = None) -> Protocol:
    """From the header and the first readouts' own headers."""
    with open_scan(Path(scan), ReadOptions(nucleus=nucleus, seq=seq)) as source, blaming(Path(scan)):
        if awaits_sequence(source.header):
            raise InputError(source.header.lacking)
        run = Run(source.header, warnings=list(source.header.notes))
        layout, placement = Layout(Layout.Settings.model_validate({}), run), None
        for readout in source.readouts():
            if readout.role == "signal":
                placement = placement or readout.placement
                if list(layout.on_readout(readout)):
                    run.ended = True  # the rest is not read, so it cannot be found wanting
                    break
        layout.finish()
        if placement is None:
            raise InputError("The scan has no signal readouts. Give another, or use --matrix.")
        if run.header.slices > 1:
            raise InputError("The scan has several slices, and a plan is for one slab. Use --matrix.")
        grid = slab_grid(run, placement, 0)
        if not run.header.geometry_known:
            raise InputError("The scan states no geometry, so the mask cannot be placed. Use --matrix.")
    return Protocol(
        grid, run.header.nucleus, run.header.repetition_time_ms or None, run.warnings, run.header.exam
    )


def mask_protocol(mask: Volume, matrix: Sizes, fov_mm: str | Sequence[float] | None) -> Protocol:
    """The mask's own box and axes, or a box of another size about the same centre."""
    with blaming(Path(mask.name)):
        grid = Grid.from_affine(mask.data.shape, mask.affine).with_shape(as_sizes(matrix, "--matrix"))
    if fov_mm is not None:
        parts = fov_mm.lower().replace("×", "x").split("x") if isinstance(fov_mm, str) else fov_mm
        given = [within(number(str(part), "--fov-mm"), 1, 2000, "--fov-mm") for part in parts]
        if not 1 <= len(given) <= 3:
            raise InputError("--fov-mm must be one to three lengths, such as 240x240x200.")
        grid = replace(grid, fov_mm=np.array([*given, *grid.fov_mm[len(given) :]]))
    note = (
        f"Without --like, the field of view is taken to be {' × '.join(f'{n:.4g}' for n in grid.fov_mm)} mm "
        "about the mask's centre, with the mask's three axes as read, phase and slice. "
        "The plan holds only for a scan placed so."
    )
    return Protocol(grid, None, None, [note])


def compartment_index(compartments: Compartments, label: Label, flag: str) -> int:
    """By number, or else by name in any case."""
    text = str(label).strip().casefold()
    for keys in (compartments.labels, compartments.names):
        found = [i for i, key in enumerate(keys) if str(key).casefold() == text]
        if len(found) == 1:
            return found[0]
    known = ", ".join(
        f"{n} ({name})" for n, name in zip(compartments.labels, compartments.names, strict=True)
    )
    raise InputError(
        f"{flag} {str(label)[:40]} is not one compartment of the mask. Choose from {known[:300]}."
    )


def compartment_weights(compartments: Compartments, weights: Mapping[Label, float]) -> np.ndarray:
    result = np.ones(len(compartments.labels))
    for label, weight in weights.items():
        result[compartment_index(compartments, label, "--weight")] = within(weight, 0, 1e6, "--weight")
    if not result.any():
        raise InputError("Every --weight is zero, so nothing could leak. Raise one.")
    return result
