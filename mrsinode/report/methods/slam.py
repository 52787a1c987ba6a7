"""The parts of the report that say how far to trust a compartment result."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from gadgets.methods.slam.trust import Comparison, Trust, as_text
from mrsinode.report.panels import Panel, Plot, Table
from mrsinode.report.places import tissue_first
from mrsinode.report.words import METHODS, WITHIN, words
from recon_core.compartments.response import Leakage, SolvedSlab, response_on_grid
from recon_core.model.geometry import AXIS_NAMES, Shape, as_shape, voxel_centres, voxel_positions
from recon_core.model.picture import Picture
from recon_core.model.spectra import Compartments

MAX_PICTURED = 6
MAX_PLOTTED = 12
MAX_TABLE_COLUMNS = 10
MAX_FINE_POINTS = 30_000  # of the continuous response, over all pictured slabs
MAX_FINE_VALUES = 300_000  # the same, times coils
NOISE_COLUMNS = {key: said for key, said in WITHIN["predicted_noise"].items() if key.startswith("sd_")}


def panels(trust: Trust) -> Iterator[Panel]:
    if trust.comparison:
        yield _csi_panel(trust.parts, trust.comparison)
    yield _leakage_panel(trust.parts, trust.leakage)
    if trust.slabs[0].grid.size > 1:
        yield _response_panel(trust.parts, trust.slabs)
    yield _noise_panel(trust)


def _shown(parts: Compartments, most: int) -> tuple[list[int], str]:
    """The compartments to draw, tissue first, and a sentence if that is not all of them."""
    order = tissue_first(parts)
    return order[:most], f" The first {most} of {len(order)} compartments are drawn." * (len(order) > most)


def _csi_panel(parts: Compartments, both: Comparison) -> Panel:
    shown, note = _shown(parts, MAX_PLOTTED)
    plots = [
        Plot(
            parts.names[c] + ("" if (value := both.differences[c]) is None else f": {value:.1%} apart"),
            {"CSI mean": (both.ppm, both.csi[c]), words(both.method, METHODS): (both.ppm, both.ours[c])},
            "Chemical shift, ppm",
            "Magnitude, a.u.",
        )
        for c in shown
    ]
    text = (
        "Each spectrum is drawn with the mean of its voxels in CSI of the same data (first frame). "
        "The figure is the norm of the difference between the curves over the norm of the CSI curve. "
        "CSI has leakage of its own, so a difference need not be an error."
    )
    return Panel("Compared with CSI", text + note, plots)


def _leakage_panel(parts: Compartments, found: Leakage) -> Panel:
    order = tissue_first(parts)
    names, pairs = [parts.names[c] for c in order], np.ix_(order, order)
    found = replace(found, sums=found.sums[pairs], magnitudes=found.magnitudes[pairs])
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
                [[f"into {name}", *map(as_text, row)] for name, row in zip(names, values, strict=True)],
            )
            for title, values in (("Σ dSRF", found.sums), ("Σ |dSRF|", found.magnitudes))
        ]
        return Panel("Leakage", text, tables)
    own, others = found.sums.diagonal(), found.magnitudes * (1 - np.eye(len(names)))
    rows = []
    for into, worst in enumerate(others.argmax(axis=1)):
        sums = own[into], found.sums[into].sum() - own[into], others[into].sum()
        rows.append([names[into], *map(as_text, sums), names[worst]])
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


def _noise_panel(trust: Trust) -> Panel:
    columns = [trust.noise[key] for key in NOISE_COLUMNS]
    rows = [
        [name, *("–" if value is None else f"{value:.3g}" for value in values)]
        for name, *values in zip(trust.parts.names, *columns, strict=True)
    ]
    rows = [rows[c] for c in tissue_first(trust.parts)]
    text = (
        "The noise SD of each spectrum, predicted from the reconstruction matrix, over that of one readout "
        f"and of fully sampled CSI with {trust.csi_encodes} encodes; under 1 is quieter than CSI. "
        "“Mean” is the mean of the compartment's CSI voxels and “voxel” is one of them. "
        "At equal time the CSI spreads the "
        f"{trust.readouts:.6g} readouts used here evenly over its encodes; in one pass it has one readout "
        "for each. Lower noise comes with a broader response, so read this with the leakage table."
    )
    if trust.from_images:
        text += " This scan came as images, so its repeats and filters are unknown; white noise is assumed."
    return Panel("Predicted noise", text, [Table(["Compartment", *NOISE_COLUMNS.values()], rows)])
