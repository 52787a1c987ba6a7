"""The linear map that a compartment method has applied to one slab, for judging its result."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from recon_core.compartments.slam import Sources
from recon_core.model.geometry import Grid


@dataclass(frozen=True, eq=False)
class SolvedSlab:
    """At the first time point, compartment c is the sum over slabs of `matrix[c]` times their signals.

    A source of unit strength that fills one voxel of `grid` at u gives signal (n, coil) the value
    exp(−2πi k_n·u) · weighting(u)[coil]. The weighting has one column when no sensitivities are in the
    model; `matrix` is then applied to each channel on its own.
    """

    grid: Grid
    k: np.ndarray  # (encodes, 3)
    repeats: np.ndarray  # (encodes,)
    matrix: np.ndarray  # (compartments, encodes × coils)
    sources: Sources  # the model's own points, with volumes in voxels of `grid`
    membership: np.ndarray  # (compartments, voxels): the share of each voxel that a compartment fills
    weighting: Callable[[np.ndarray], np.ndarray]  # u (points, 3) to (points, coils): sensitivities × A⁻¹
