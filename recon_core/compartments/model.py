"""One slab's compartment model, which turns any of its k-spaces into compartment signals."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from recon_core.compartments import slam
from recon_core.compartments.response import SolvedSlab, response_on_grid
from recon_core.compartments.slam import Solution, Sources, reciprocal
from recon_core.fourier.encoding import GridEncoding, grid_encoding_matrix
from recon_core.fourier.inhomogeneity import Inhomogeneity
from recon_core.fourier.unfolding import Unfolding
from recon_core.model.geometry import Grid
from recon_core.model.kspace import KSpace
from recon_core.model.volume import Volume

MAX_PRODUCTS = 2.5e9  # voxels × signals × times, past which R is not formed for every time
KEPT_SOLUTIONS = 4
Apply = Callable[[np.ndarray], np.ndarray]
ByVoxels = tuple[Apply, np.ndarray]  # with R at the noise's knots

ROUNDING = 1e-4  # of a map's peak: what the float32 affine of NIfTI lets leak into voxels where it is zero


@dataclass(frozen=True, eq=False)
class CompartmentModel:
    """`method` is slam, slam-star or slim. Results are per voxel of `grid`."""

    method: str
    grid: Grid
    sources: Sources
    membership: np.ndarray  # (compartments, voxels)
    inhomogeneity: Inhomogeneity
    sens: Volume | None = None
    weighting: str = "repeats"
    threshold: float = 0.02
    _solved: dict[bytes, tuple[Solution, Apply]] = field(default_factory=dict)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    @cached_property
    def coils(self) -> np.ndarray | None:
        if self.sens is None:
            return None
        values = self.sens.at(self.grid, self.sources.u)
        level = np.abs(values).max(axis=1, keepdims=True)
        return values * (level > ROUNDING * level.max())

    def signals(self, kspace: KSpace) -> np.ndarray:
        """(compartments, channels, time), with one channel when the sensitivities are in the model."""
        data = kspace.data if self.sens is None else kspace.data.reshape(-1, 1, kspace.points)
        return self._solve(kspace)[1](data)

    def solution(self, kspace: KSpace) -> Solution:
        """Its matrix holds at least the first time point."""
        return self._solve(kspace)[0]

    def response(self, kspace: KSpace) -> np.ndarray:
        """The dSRF (compartments, voxels) at the first time point, of a model without sensitivities."""
        matrix, factor = self.solution(kspace).matrix[0], self.inhomogeneity.at(kspace.times[:1])
        return response_on_grid(matrix, kspace.encodes, self.grid.shape, factor)

    def solved(self, kspace: KSpace, shares: np.ndarray) -> SolvedSlab:
        def weighting(u: np.ndarray) -> np.ndarray:
            coils = np.ones((len(u), 1), np.complex64) if self.sens is None else self.sens.at(self.grid, u)
            factor = self.inhomogeneity.at(kspace.times[:1], u)
            return coils if factor is None else coils * factor

        matrix = self.solution(kspace).matrix[0] * shares[:, None]
        return SolvedSlab(
            self.grid, kspace.encodes, kspace.repeats, matrix, self.sources, self.membership, weighting
        )

    def _solve(self, kspace: KSpace) -> tuple[Solution, Apply]:
        """A solution for the same shots `in_order`, as a live scan prepares it, serves any order."""
        times = kspace.times if self.inhomogeneity.varies else kspace.times[:1]
        k, weights = kspace.encodes + 0.0, slam.row_weights(kspace.repeats, self.weighting)
        key = k.tobytes() + weights.tobytes() + times.tobytes()
        with self._lock:
            if key not in self._solved:
                order = kspace.order()
                prepared = self._solved.get(k[order].tobytes() + weights[order].tobytes() + times.tobytes())
                if len(self._solved) >= KEPT_SOLUTIONS:
                    del self._solved[next(iter(self._solved))]
                self._solved[key] = (
                    _unsorted(*prepared, order) if prepared else self._fresh(k, weights, times)
                )
            return self._solved[key]

    def _fresh(self, k: np.ndarray, weights: np.ndarray, times_s: np.ndarray) -> tuple[Solution, Apply]:
        star = self.method == "slam-star"
        if star and (factor := self.inhomogeneity.correction(times_s)) is not None:
            factor = reciprocal(factor)
        elif not star:
            factor = self.inhomogeneity.at(times_s, self.sources.u if self.method == "slim" else None)
        signals = len(k) * (1 if self.coils is None else self.coils.shape[1])
        large = self.method != "slim" and self.grid.size * signals * len(times_s) > MAX_PRODUCTS
        by_voxels = large and factor is not None and (star or signals > 2 * self.grid.size)
        used = factor[:, :1] if by_voxels and factor is not None else factor
        sources, shape = self.sources, self.grid.shape
        if star:
            solution = slam.solve_slam_star(k, weights, sources, shape, self.coils, used, self.threshold)
        else:
            solution = slam.solve_slam(k, weights, sources, self.coils, used, self.threshold)
        if not by_voxels or factor is None:
            return solution, solution.apply
        apply, sampled = (self._star_by_voxels if star else self._slam_by_voxels)(k, weights, factor)
        return replace(solution, sampled=sampled), apply

    def _star_by_voxels(self, k: np.ndarray, weights: np.ndarray, factor: np.ndarray) -> ByVoxels:
        """Eq. 12 from the right: unfold, correct each voxel, average."""
        unfolding = Unfolding(k, self.grid.shape, self.coils, weights, self.threshold)
        correction = reciprocal(factor)
        averaging = self.sources.averaging().astype(np.complex64)

        def apply(data: np.ndarray) -> np.ndarray:
            channels = (part.reshape(len(k), -1, data.shape[-1]) for part in data.swapaxes(0, 1))
            images = map(unfolding.image, channels)
            return np.stack([averaging @ (image * correction) for image in images], axis=1)

        at_knots = correction[:, slam.noise_knots(factor.shape[1])]
        return apply, np.array([unfolding.rows(averaging * own) for own in at_knots.T])

    def _slam_by_voxels(self, k: np.ndarray, weights: np.ndarray, factor: np.ndarray) -> ByVoxels:
        """Eq. 11 by its normal equations, in which EᴴE is formed once and is smaller than E."""
        coils = np.ones((self.grid.size, 1), np.complex64) if self.coils is None else self.coils
        fourier = (grid_encoding_matrix(k, self.grid.shape) * weights[:, None]).astype(np.complex64)
        normal = (fourier.conj().T @ fourier) * (coils.conj() @ coils.T)
        members = self.membership.astype(np.complex64)
        gram = np.array(
            [members @ (factor.conj() * (normal[:, own] @ factor[own])) for own in self.membership > 0]
        )
        inverse = slam.scaled_inverse(*slam.unit_diagonal(gram.T.astype(complex)), self.threshold)
        encoding, squared = GridEncoding(k, self.grid.shape), (weights**2).astype(np.float32)[:, None]

        def apply(data: np.ndarray) -> np.ndarray:
            by_coil = data.reshape(len(k), -1, data.shape[-1]).swapaxes(0, 1)
            image = sum(
                own.conj()[:, None] * encoding.adjoint(part * squared)
                for own, part in zip(coils.T, by_coil, strict=True)
            )
            means = np.einsum("tcd,dt->ct", inverse, members @ (factor.conj() * image))
            return means[:, None].astype(np.complex64)

        at_knots = factor[:, slam.noise_knots(factor.shape[1])]
        return apply, slam.solve_slam(k, weights, self.sources, self.coils, at_knots, self.threshold).matrix


def _unsorted(solution: Solution, apply: Apply, order: np.ndarray) -> tuple[Solution, Apply]:
    """From the solution for the shots `order`, that for the shots as they came.

    A constant R is far smaller than the data, so its columns are moved. Otherwise the data are.
    """
    rows = np.arange(solution.matrix.shape[-1]).reshape(len(order), -1)[order].ravel()
    columns = np.argsort(rows)
    moved = replace(solution, matrix=solution.matrix[:1, :, columns])
    if len(solution.matrix) == 1 and solution.sampled is None:
        return moved, moved.apply
    return replace(moved, sampled=solution.at_knots()[..., columns]), lambda data: apply(data[rows])
