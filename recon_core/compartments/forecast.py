"""What a mask and a set of encodes will give, before anything is acquired.

The figures are those that the result reports, for one coil of uniform sensitivity in a uniform field.
"""

from dataclasses import dataclass

import numpy as np

from recon_core.compartments.layouts import fine_layout, voxel_layout
from recon_core.compartments.model import CompartmentModel
from recon_core.compartments.response import leakage, predicted_noise
from recon_core.compartments.slam import require_signals
from recon_core.fourier.inhomogeneity import Inhomogeneity
from recon_core.model.geometry import Grid
from recon_core.model.kspace import KSpace
from recon_core.model.spectra import Compartments
from recon_core.model.volume import Volume

SLIM_POINTS = 60_000  # few enough to answer between two strokes of a brush


@dataclass(frozen=True, eq=False)
class Forecast:
    """Every array has one value for each compartment."""

    compartments: Compartments
    volume_ml: np.ndarray
    own: np.ndarray  # |Σ SRF| over the compartment itself: 1 if it gets its whole signal
    leakage: np.ndarray  # Σ|SRF| over all others: the most that it receives from sources as strong as its own
    main_source: np.ndarray  # the index of the compartment with the largest part of that
    noise: np.ndarray  # its SD over that of one voxel of CSI with as many readouts
    condition: float
    warnings: list[str]


def forecast(mask: Volume, grid: Grid, method: str, k: np.ndarray, repeats: np.ndarray) -> Forecast:
    """`k` (encodes, 3) is in cycles per FOV, and `method` is slam, slam-star or slim."""
    layout = fine_layout(mask, [grid], SLIM_POINTS) if method == "slim" else voxel_layout(mask, [grid])
    (sources,), (membership,) = layout.sources, layout.membership
    require_signals(len(k), sources.count)
    model = CompartmentModel(method, grid, sources, membership, Inhomogeneity(grid))
    kspace = KSpace.phase_encoded(np.zeros((len(k), 1, 1), np.complex64), k, 1.0, repeats=repeats)
    slab = model.solved(kspace, np.ones(sources.count, np.float32))
    leaks = leakage([slab])
    foreign = leaks.magnitudes * (1 - np.eye(sources.count))
    noise = predicted_noise([slab], np.full((1, grid.size), grid.size**-0.5), grid.shape)
    return Forecast(
        layout.compartments,
        sources.sizes * np.prod(grid.spacing_mm) / 1e3,
        np.abs(leaks.sums.diagonal()),
        foreign.sum(axis=1),
        foreign.argmax(axis=1),
        noise.method / noise.csi_voxel,
        model.solution(kspace).condition,
        layout.warnings,
    )
