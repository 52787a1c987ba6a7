"""SPICE's section: its subspace, convergence and noise."""

import numpy as np

from gadgets.methods.spice import SpiceModel
from mrsinode.report.panels import Panel, Plot, Table
from recon_core.model.picture import Picture

CAVEAT = (
    "Every spectrum is a sum of a few functions found in the training data, and the maps are smoothed "
    "within the edges of the anatomy. Spectra look free of noise, a line that the training data lack cannot "
    "appear, and small features lose contrast."
)


def panels(found: SpiceModel) -> list[Panel]:
    spectra, result = found.spectra, found.result
    subspace, rank = result.subspace, len(result.subspace.functions)
    values = subspace.singular_values[: 2 * rank + 12]
    number, top = np.arange(1, len(values) + 1), values[0]
    levels = {
        "Kept": (number[:rank], values[:rank] / top),
        "Left out": (number[rank:], values[rank:] / top),
        "Threshold": (number, np.full(len(number), subspace.threshold / top)),
    }
    ppm = spectra.ppm(2 * spectra.points)
    heights = np.abs(np.fft.fftshift(np.fft.fft(subspace.functions[:4], len(ppm)), axes=1))
    strong = ppm[heights[0] > 0.05 * heights[0].max()]
    shown = (ppm > strong.min() - 0.5) & (ppm < strong.max() + 0.5)
    functions = {f"Function {n + 1}": (ppm[shown], height[shown]) for n, height in enumerate(heights)}
    steps = {"Change": (np.arange(1, len(result.changes) + 1), np.maximum(result.changes, 1e-9))}
    row = (rank, result.channels, f"{result.weight:.3g}", f"{result.misfit:.3f}")
    parts: list[Table | Plot | Picture] = [
        Table(("Rank", "Virtual channels", "λ", "Residual over noise"), [row]),
        Plot("Singular values of the training data", levels, "Number", "Relative", markers=True, log_y=True),
        Plot("The first functions of the subspace", functions, "Chemical shift, ppm", "Magnitude, a.u."),
        Plot("Convergence", steps, "Iteration", "Relative change", log_y=True),
    ]
    if spectra.noise_sd is not None:
        parts.append(Picture("Propagated noise SD, early in the FID", spectra.noise_sd, spectra.grid))
    return [Panel("SPICE model", CAVEAT, parts)]
