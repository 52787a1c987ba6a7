"""Leakage, noise and recovery of a set of encodes, with their gradients.

With G = E·B the compartments' encoding and a the repeats, `solve_slam` uses R = (aG)⁺a. For target i,

    S_i = R_i·E,   Λ_i = Σ_p w_p v_p |S_i(p) − [p in i]/V_i|²,   Γ_i = Σ_n |R_in|²/a_n,

over sources p of volume v. Λ is the expected squared error when voxels deviate independently from their
compartment's mean with variance w, and Γ is the noise variance for readouts of unit variance.

The recovery, Re R_i·F_i, is what a uniform target of unit density reads. It would be 1 if its signal F_i were
G's column, but tissue fills voxels and crosses their borders.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from recon_core.compartments.slam import WEIGHTINGS, Sources
from recon_core.model.geometry import Shape, voxel_centres
from recon_core.planning.lattices import Axes, Encodes, Transform, chebyshev_nodes, spread
from recon_core.planning.tissue import Tissue

MAX_CONDITION = 45.0  # `solve_slam` truncates from 50
POWER = 2 * WEIGHTINGS["repeats"]  # of the repeats in the normal equations


@dataclass(frozen=True, eq=False)
class Problem:
    """The sources as images on a lattice."""

    nodes: Axes
    targets: list[int]  # indices of compartments
    volumes: np.ndarray  # (compartments, x, y, z): B
    variance: np.ndarray  # (x, y, z): w·v
    ideal: np.ndarray  # (targets, x, y, z): w·v·[p in i]/V_i
    offset: np.ndarray  # (targets,): Σ w·v·[p in i]/V_i²
    tissue: Tissue | None = None  # without it, the targets are taken to be just as the sources model them

    @classmethod
    def of(
        cls, sources: Sources, variance: np.ndarray, targets: Sequence[int], nodes: Axes, on_nodes: bool
    ) -> "Problem":
        def image(values: np.ndarray) -> np.ndarray:
            return values.reshape([len(u) for u in nodes]) if on_nodes else spread(sources.u, values, nodes)

        volumes, weighted = [], []
        for c in range(sources.count):
            own = sources.member == c
            volumes.append(image(own * sources.volume))
            even = np.ptp(variance[own]) == 0
            weighted.append(volumes[c] * variance[own][0] if even else image(own * sources.volume * variance))
        sizes = sources.sizes[list(targets)]
        ideal = np.array([weighted[c] for c in targets]) / sizes[:, None, None, None]
        offset = ideal.sum(axis=(1, 2, 3)) / sizes
        return cls(nodes, list(targets), np.array(volumes, complex), np.sum(weighted, axis=0), ideal, offset)


def voxel_nodes(shape: Shape) -> Axes:
    """The lattice on which SLAM's sources lie."""
    return [voxel_centres(n) for n in shape]


def point_nodes(bounds: np.ndarray) -> Axes:
    """A lattice that stands for sources anywhere, while |k| ≤ bounds. |S|² has twice the bandwidth of S."""
    return [chebyshev_nodes(2 * bound) for bound in bounds]


class Cost:
    """Λ (`leakage`) and Γ (`noise`) for each target. Both are infinite if R would be truncated."""

    def __init__(self, problem: Problem, encodes: Encodes, repeats: np.ndarray) -> None:
        self.problem, self.encodes, self.repeats = problem, encodes, repeats
        self.transform = Transform(encodes, problem.nodes)
        self.encoding = self.transform.forward(problem.volumes)
        weighted = self.encoding[0].conj() * repeats**POWER
        gram = weighted @ self.encoding[0].T
        norms = np.sqrt(gram.diagonal().real)
        self.leakage = self.noise = np.full(len(problem.targets), np.inf)
        self.solvable = bool(norms.min() > 1e-5 * norms.max())
        if self.solvable:
            values = np.linalg.eigvalsh(gram / norms / norms[:, None])
            self.solvable = bool(values[0] * MAX_CONDITION**2 > values[-1])
        if not self.solvable:
            return
        self.inverse = np.linalg.inv(gram)
        self.matrix = self.inverse @ weighted
        self.rows = self.matrix[problem.targets]
        response = self.transform.response(self.rows)
        self.residual = (problem.variance * response - problem.ideal).conj()
        squares = ((self.residual - problem.ideal) * response).real.sum(axis=(1, 2, 3))
        self.leakage = np.maximum(squares + problem.offset, 0)
        self.noise = np.abs(self.rows) ** 2 @ (1 / repeats)

    @cached_property
    def signal(self) -> np.ndarray:
        """(4, targets, encodes): F, and its derivatives by k."""
        tissue = self.problem.tissue
        return tissue.signal(self.encodes) if tissue else self.encoding[:, self.problem.targets]

    @property
    def recovery(self) -> np.ndarray:
        """For each target. The encodes must be `solvable`."""
        return (self.rows * self.signal[0]).real.sum(axis=1)

    def gradient(
        self, of_leakage: np.ndarray, of_noise: np.ndarray, of_recovery: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of Σ of_leakage·Λ + of_noise·Γ + of_recovery·recovery by the encodes, and the repeats.

        With D = a², H = GᴴDG and P = 1 − GR: dR = H⁻¹(dGᴴD + GᴴdD)P − R·dG·R.
        """
        a, g, r = self.repeats, self.encoding[0].T, self.matrix
        back = self.transform.forward(self.residual) * of_leakage[:, None]
        if of_recovery is not None:
            back += self.signal * (of_recovery[:, None] / 2)
        by_rows = (back[0] + of_noise[:, None] * self.rows.conj() / a).T  # df = 2 Re Σ by_rows·dRᵀ
        through = r @ by_rows
        projected = (by_rows - g @ through) @ self.inverse[self.problem.targets]
        by_g = (projected.conj().T * a**POWER) - through @ self.rows
        by_k = (self.encoding[1:] * by_g).sum(axis=1) + (back[1:] * self.rows).sum(axis=1)
        by_repeats = 2 * POWER * a ** (POWER - 1) * (projected * g.conj()).sum(axis=1).real
        return self.encodes.gathered(2 * by_k.real), by_repeats - of_noise @ np.abs(self.rows / a) ** 2
