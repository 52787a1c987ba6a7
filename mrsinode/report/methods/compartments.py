"""The parts of the report that say how far to trust a compartment result."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from gadgets.chain.run import Run
from mrsinode.report.panels import Panel, Picture, Plot, Table
from mrsinode.results.preview import band, spectrum
from recon_core.compartments.response import leakage, mean_weights, predicted_noise, response_on_grid
from recon_core.compartments.solved import SolvedSlab
from recon_core.model.geometry import AXIS_NAMES, Shape, as_shape, voxel_centres, voxel_positions
from recon_core.model.spectra import Compartments, Spectra

OWN_SUM_TOLERANCE = 0.3  # Zhang's SLAM* has 0.82 in a tumour of 20 voxels, and agrees well with CSI
MAX_PICTURED = 6
MAX_PLOTTED = 12
MAX_TABLE_COLUMNS = 10
MAX_FINE_POINTS = 30_000  # of the continuous response, over all pictured slabs
MAX_FINE_VALUES = 300_000  # the same, times coils


def add_trust_panels(
    run: Run,
    spectra: Spectra,
    slabs: list[SolvedSlab],
    csi: Callable[[], np.ndarray] | None,
    csi_noise_gain: Callable[[], np.ndarray],
) -> None:
    """Add the comparison with CSI, leakage, response functions and noise to the report and the summary.

    `csi` gives the first frame as (slabs, voxels, time), and `csi_noise_gain` the SD (slabs, voxels) of
    fully sampled CSI with one readout per encode. Slabs and CSI are on the scale of `spectra`,
    even where the slabs' grid is finer than the scan's matrix.
    """
    parts = spectra.compartments
    if parts is None:
        raise ValueError("These spectra have no compartments.")
    matrix = run.header.matrix
    if csi is not None:
        run.panels.append(_csi_panel(run, spectra, parts, slabs, csi()))
    noise = _noise_panel(run, parts, slabs, csi_noise_gain(), matrix)
    finer = slabs[0].grid.size / int(np.prod(matrix))  # a voxel of the scan is this many of the grid
    slabs = [replace(slab, matrix=slab.matrix / finer) for slab in slabs]
    run.panels.append(_leakage_panel(run, parts, slabs))
    if slabs[0].grid.size > 1:
        run.panels.append(_response_panel(parts, slabs))
    run.panels.append(noise)


def _shown(parts: Compartments, most: int) -> tuple[list[int], str]:
    """The compartments to draw, with label 0 last, and a sentence if that is not all of them."""
    order = sorted(range(len(parts.labels)), key=lambda c: parts.labels[c] == 0)
    return order[:most], f" The first {most} of {len(order)} compartments are drawn." * (len(order) > most)


def _rounded(values: np.ndarray) -> list:
    return (np.round(values.astype(float), 5) + 0.0).tolist()


def _cell(value: complex) -> str:
    real = f"{round(float(value.real), 3) + 0.0:.3f}"
    return (real if abs(value.imag) < 0.005 else f"{real} {value.imag:+.3f}i").replace("-", "−")


def _ratios(above: np.ndarray, below: np.ndarray) -> list[float | None]:
    return [float(f"{a / b:.4g}") if b > 0 else None for a, b in zip(above, below, strict=True)]


def _csi_panel(
    run: Run, spectra: Spectra, parts: Compartments, slabs: Sequence[SolvedSlab], csi: np.ndarray
) -> Panel:
    part = band(spectra)
    means = mean_weights(slabs).reshape(len(parts.labels), -1) @ csi.reshape(-1, csi.shape[-1])
    ours, theirs = np.abs(spectrum(spectra.fids[0], part)), np.abs(spectrum(means, part))
    differences = _ratios(np.linalg.norm(ours - theirs, axis=1), np.linalg.norm(theirs, axis=1))
    run.quality["difference_from_csi"] = {"labels": list(parts.labels), "relative": differences}
    shown, note = _shown(parts, MAX_PLOTTED)
    ppm = spectra.ppm()[part]
    plots = [
        Plot(
            parts.names[c] + ("" if (value := differences[c]) is None else f": {value:.1%} apart"),
            {"CSI mean": (ppm, theirs[c]), spectra.method: (ppm, ours[c])},
            "Chemical shift, ppm",
            "Magnitude, a.u.",
        )
        for c in shown
    ]
    text = (
        "Each spectrum over the mean of the compartment's voxels in CSI of the same data (first frame). "
        "The figure is the norm of the difference between the curves over the norm of the CSI curve. "
        "CSI has leakage of its own, so a difference need not be an error."
    )
    return Panel("Compared with CSI", text + note, plots)


def _leakage_panel(run: Run, parts: Compartments, slabs: Sequence[SolvedSlab]) -> Panel:
    found, names = leakage(slabs), parts.names
    run.quality["leakage"] = {
        "labels": list(parts.labels),
        "sum": _rounded(found.sums.real),
        "sum_imaginary": _rounded(found.sums.imag),
        "sum_magnitude": _rounded(found.magnitudes),
        "magnitude_is_sampled": found.sampled,
    }
    own = found.sums.diagonal()
    poor = [c for c, label in enumerate(parts.labels) if label and abs(own[c] - 1) > OWN_SUM_TOLERANCE]
    if poor:
        listed = ", ".join(f"{names[c]} ({_cell(own[c])})" for c in poor[:5])
        run.warn(
            f"The response summed over the compartment itself is far from 1 for {listed}"
            + f" and {len(poor) - 5} more" * (len(poor) > 5)
            + ": such a spectrum is not the compartment's mean. See the leakage table; "
            "use more encodes or larger compartments."
        )
    text = (
        "Σ dSRF is the share of a uniform compartment's signal that appears in each spectrum: ideally 1 from "
        "itself and 0 from the others. Σ |dSRF| is the worst case, in which nothing cancels; it bounds the "
        "effect of variation within a compartment. Multiply by the strength of the source: 0.01 of a lipid "
        "signal can exceed a metabolite. The sums hold at the first time point, if the mask is right."
    )
    if found.sampled:
        text += " Σ |dSRF| is estimated from a sample of the mask's points."
    if len(names) <= MAX_TABLE_COLUMNS:
        tables = [
            Table(
                [title, *(f"from {name}" for name in names)],
                [[f"into {name}", *map(_cell, row)] for name, row in zip(names, values, strict=True)],
            )
            for title, values in (("Σ dSRF", found.sums), ("Σ |dSRF|", found.magnitudes))
        ]
        return Panel("Leakage", text, tables)
    others = found.magnitudes * (1 - np.eye(len(names)))
    rows = [
        [names[c], _cell(own[c]), _cell(found.sums[c].sum() - own[c]), _cell(others[c].sum()), names[worst]]
        for c, worst in enumerate(others.argmax(axis=1))
    ]
    columns = ["Into", "Σ dSRF from itself", "Σ dSRF from others", "Σ |dSRF| from others", "Most from"]
    return Panel("Leakage", text + " summary.json has every pair.", [Table(columns, rows)])


def _finer(slab: SolvedSlab, slabs: int) -> Shape:
    """The slab's matrix with each encoded axis divided further, as far as is cheap."""
    shape, coils = np.array(slab.grid.shape), slab.matrix.shape[1] // len(slab.k)
    room = min(MAX_FINE_POINTS, MAX_FINE_VALUES / coils) / slabs / slab.grid.size
    axes = np.count_nonzero(shape > 1)
    factor = int(np.clip(room ** (1 / axes), 2 if room >= 0.5 else 1, 16 if axes == 1 else 6))
    return as_shape(np.where(shape > 1, shape * factor, 1))


def _labels_on(parts: Compartments, index: int, slabs: int, shape: Shape) -> np.ndarray:
    """One slab of the label image, on another matrix."""
    image = np.split(parts.image.reshape(parts.grid.shape), slabs, axis=2)[index]
    nearest = (((voxel_centres(n) + 0.5) * m).astype(int) for n, m in zip(shape, image.shape, strict=True))
    return image[np.ix_(*nearest)]


def _responses(slab: SolvedSlab, rows: np.ndarray, shape: Shape) -> np.ndarray:
    return response_on_grid(rows, slab.k, shape, slab.weighting(voxel_positions(shape))).reshape(-1, *shape)


def _drawings(
    title: str, slab: SolvedSlab, share: np.ndarray, coarse: np.ndarray, fine: np.ndarray, labels: np.ndarray
) -> Iterator[Plot | Picture]:
    """One compartment's responses, as curves along a single encoded axis or else as pictures."""
    grid = slab.grid
    if max(grid.shape) == grid.size:
        axis = int(np.argmax(grid.shape))
        x, dense = (voxel_centres(values.size) * grid.fov_mm[axis] for values in (coarse, fine))
        edges = (x[:, None] + np.array([-0.5, 0.5]) * grid.spacing_mm[axis]).ravel()
        curves = {
            "SRF, real part": (dense, fine.real.ravel()),
            "SRF, magnitude": (dense, np.abs(fine).ravel()),
            "dSRF, real part": (edges, np.repeat(coarse.real, 2)),
            "The compartment": (edges, np.repeat(share, 2)),
        }
        yield Plot(title, curves, f"Offset along {AXIS_NAMES[axis]}, mm", "Response")
        return
    voxels = np.argwhere(share.reshape(grid.shape) >= share.max() / 2)
    centre = voxels[np.argmin(np.linalg.norm(voxels - voxels.mean(axis=0), axis=1))]
    factor = np.array(fine.shape) // grid.shape
    outline = labels[tuple(slice(n // 2, None, n) for n in factor)]
    yield Picture(f"{title}: dSRF, real part", coarse.real, grid, "", True, outline, as_shape(centre))
    yield Picture(
        f"{title}: continuous SRF, magnitude",
        np.abs(fine),
        grid.with_shape(fine.shape),
        outline=labels,
        through=as_shape(centre * factor + factor // 2),
    )


def _response_panel(parts: Compartments, slabs: Sequence[SolvedSlab]) -> Panel:
    shown, note = _shown(parts, MAX_PICTURED)
    sizes = np.array([slab.sources.sizes for slab in slabs])
    home = sizes.argmax(axis=0)
    pictured = np.unique(home[shown]).tolist()
    drawn: dict[int, list[Plot | Picture]] = {}
    for index in pictured:
        slab, own = slabs[index], [c for c in shown if home[c] == index]
        rows, shape = slab.matrix[own] * sizes.sum(axis=0)[own, None], _finer(slab, len(pictured))
        rows, labels = rows.astype(np.complex64), _labels_on(parts, index, len(slabs), shape)
        both = _responses(slab, rows, slab.grid.shape), _responses(slab, rows, shape)
        for c, coarse, fine in zip(own, *both, strict=True):
            title = parts.names[c] + f", slice {index}" * (len(slabs) > 1)
            drawn[c] = list(_drawings(title, slab, slab.membership[c], coarse, fine, labels))
    text = (
        "How much each place contributes to a compartment's spectrum: at the voxel centres (dSRF) and "
        "between them (continuous SRF). The ideal is 1 inside the compartment and 0 outside. "
    )
    if slabs[0].matrix.shape[1] > len(slabs[0].k):
        text += "The responses are weighted by the coil sensitivities."
    else:
        text += (
            "Unless --sens gave it, the receive profile is not included: tissue near a coil counts for more."
        )
    if len(slabs) > 1:
        text += " Each compartment is drawn in the slice that holds most of it."
    return Panel("Response functions", text + note, [part for c in shown for part in drawn[c]])


def _noise_panel(
    run: Run,
    parts: Compartments,
    slabs: Sequence[SolvedSlab],
    csi_gain: np.ndarray,
    matrix: Shape,
) -> Panel:
    noise, encodes = predicted_noise(slabs, csi_gain, matrix), int(np.prod(matrix))
    one_pass = noise.csi_mean * np.sqrt(noise.readouts / encodes)
    columns = {
        "sd_over_readout": ("SD / one readout", _ratios(noise.method, np.ones(len(noise.method)))),
        "sd_over_csi_mean": ("SD / CSI mean, equal time", _ratios(noise.method, noise.csi_mean)),
        "sd_over_csi_voxel": ("SD / CSI voxel, equal time", _ratios(noise.method, noise.csi_voxel)),
        "sd_over_csi_mean_one_pass": ("SD / CSI mean, one pass", _ratios(noise.method, one_pass)),
    }
    run.quality["predicted_noise"] = {
        "labels": list(parts.labels),
        "readouts": noise.readouts,
        "csi_encodes": encodes,
        **{key: values for key, (_, values) in columns.items()},
    }
    rows = [
        [name, *("–" if values[c] is None else f"{values[c]:.3g}" for _, values in columns.values())]
        for c, name in enumerate(parts.names)
    ]
    text = (
        "The noise SD of each spectrum, predicted from the reconstruction matrix, "
        f"over that of fully sampled CSI with {encodes} encodes; under 1 is quieter than CSI. "
        "“Mean” is the mean of the compartment's CSI voxels and “voxel” is one of them. "
        "At equal time the CSI spreads the "
        f"{noise.readouts:.6g} readouts used here evenly over its encodes; in one pass it has one readout "
        "for each. Lower noise comes with a broader response, so read this with the leakage table."
    )
    if run.header.number("ImageSpace"):
        text += " This scan came as images, so its repeats and filters are unknown; white noise is assumed."
    return Panel("Predicted noise", text, [Table(["Compartment", *(t for t, _ in columns.values())], rows)])
