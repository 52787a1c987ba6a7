"""The sections of `sparse` and `tikhonov`: their priors, and the search for their weights."""

from collections.abc import Iterator

import numpy as np

from gadgets.methods.method import stack_maps
from gadgets.methods.sparse.gadgets import SparseModel
from mrsinode.report.panels import Panel, Plot, Table
from recon_core.model.picture import Picture
from recon_core.model.spectra import Spectra
from recon_core.sparse.pipeline import Deconvolved, Priors

EDDY_S = 0.05


def panels(found: SparseModel) -> Iterator[Panel]:
    spectra, priors, results = found.spectra, found.priors, found.results
    columns = ["Slice", "Brain voxels", "Lipid and border", "Smoothness", "Sparsity", "Steps", "Operator"]
    rows: list[list[str | int | float]] = [
        [
            number,
            int(own.brain.sum()),
            int(own.nuisance.sum()),
            result.smoothness,
            result.sparsity,
            result.steps,
            "matrix" if result.dense else "FFT",
        ]
        for number, (own, result) in enumerate(zip(priors, results, strict=True))
    ]
    text = (
        "The brain is smoothed; lipid and the border keep the full resolution; all other voxels are zero. "
        "The maps come from the water reference unless a file gave them."
    )
    yield Panel("Supports, line shapes and coils", text, [Table(columns, rows), *_maps(spectra, priors)])
    if (surface := results[0].surface) is not None:
        yield _search(surface, results[0])


def _maps(spectra: Spectra, priors: list[Priors]) -> list[Picture]:
    def whole(values: list[np.ndarray]) -> np.ndarray:
        return stack_maps(values, priors[0].shape)

    grid, labels = spectra.grid, whole([own.brain + 2 * own.nuisance for own in priors])
    pictures = [Picture("Brain (1), lipid and border (2)", labels.astype(float), grid)]
    if spectra.water:
        pictures.append(
            Picture("Water reference", np.abs(spectra.water.data[0, ..., 0]), grid, outline=labels)
        )
    b0_hz = whole([own.b0_hz * own.brain for own in priors])
    width_hz = whole([own.decay_per_s * own.brain / np.pi for own in priors])
    if b0_hz.any():
        pictures.append(Picture("B0", b0_hz, grid, "Hz", signed=True))
    if width_hz.any():
        pictures.append(Picture("Water linewidth, 1/(π T2*)", width_hz, grid, "Hz"))
    if any(own.eddy for own in priors):
        turned = whole([_eddy_deg(own) * own.brain for own in priors])
        pictures.append(
            Picture(f"Eddy-current phase after {1e3 * EDDY_S:g} ms", turned, grid, "°", signed=True)
        )
    if spectra.noise_sd is not None:
        pictures.append(Picture("Propagated noise SD in the brain", spectra.noise_sd, grid))
    if (channels := priors[0].sens.shape[1]) > 1:
        for channel in sorted({0, channels // 2}):
            size = whole([np.abs(own.sens[:, channel]) for own in priors]) * (labels > 0)
            pictures.append(Picture(f"Sensitivity of channel {channel} of 0–{channels - 1}", size, grid))
    return pictures


def _eddy_deg(priors: Priors) -> np.ndarray:
    """What the water gains beyond the field map."""
    if priors.eddy is None:
        return np.zeros(len(priors.brain))
    return np.degrees(np.diff(priors.eddy.continued(priors.eddy.times_s[0] + np.array([0, EDDY_S])))[:, 0])


def _search(surface: np.ndarray, chosen: Deconvolved) -> Panel:
    """The two L-curves through the corner."""
    plots = []
    on = surface[:, 0] == chosen.smoothness, surface[:, 1] == chosen.sparsity
    for title, rows, column, label in (
        ("Smoothness", on[1], 3, "Roughness"),
        ("Sparsity", on[0], 4, "Sum of |ρ|"),
    ):
        if rows.sum() > 1:
            picks = {"tried": rows, "chosen": on[0] & on[1]}
            curves = {name: (surface[pick, 2], surface[pick, column]) for name, pick in picks.items()}
            plots.append(Plot(title, curves, "Misfit above the least", label, markers=True, log_y=True))
    return Panel(
        "L-surface", "Each weight in turn, with the other at its chosen value, in the first slice.", plots
    )
