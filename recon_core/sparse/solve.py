"""Bhave's Eq. 3 by iteratively reweighted least squares, and the L-surface search for its two weights."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
from scipy import fft, sparse

from recon_core.model.geometry import Shape
from recon_core.sparse.normal import Normal
from recon_core.subspace.solvers import conjugate_gradients

WATER_RIDGE = 0.3  # in the brain's water band where it holds only noise; less as the water grows
STRONG_WATER, MOST_RELIEF = 30, 300  # its power over the noise's from which it lessens; by how much at most
FIRST_SIZE = 30.0  # in noise SDs: the |ρ| that sets the first weights, alike for all
ROUNDING = 0.3  # of |ρ| at zero, in noise SDs
FIRST_STEPS, LATER_STEPS = 30, 6
TOLERANCE = 2e-5
SETTLED = 5e-3  # the change in one reweighting at which to stop


def differences(shape: Shape, brain: np.ndarray, size: int) -> sparse.csr_array:
    """Δ of Eq. 4, between neighbours that are both among the flat indices `brain`: (pairs, size)."""
    number = np.full(shape, -1)
    number.flat[brain] = np.arange(len(brain))
    lines = [np.moveaxis(number, axis, 0) for axis in range(3)]
    pairs = np.concatenate([np.stack([line[:-1].ravel(), line[1:].ravel()], axis=1) for line in lines])
    pairs = pairs[(pairs >= 0).all(axis=1)]
    signs = np.tile(np.array([-1, 1], np.float32), len(pairs))
    return sparse.csr_array((signs, (np.arange(pairs.size) // 2, pairs.ravel())), (len(pairs), size))


@dataclass(frozen=True, eq=False)
class Solution:
    spectra: np.ndarray  # (iterated voxels, bins)
    steps: int  # of conjugate gradients
    change: float  # in the last reweighting, or else the relative residual


@dataclass(frozen=True, eq=False)
class Problem:
    """Eq. 3: ‖A·ρ − m‖² + smoothness·‖Δρ‖² + 2·sparsity·noise_sd·‖ρ‖₁, with both penalties on Ω_m alone."""

    normal: Normal
    rhs: np.ndarray  # the reduced adjoint of the data, before the line shape
    line_shape: np.ndarray | None  # exp(−α·t): (iterated voxels, times)
    metabolite_bins: np.ndarray  # bool
    noise_sd: float  # of one element of `rhs`
    smooth_water: bool = False  # whether the smoothing covers the other bins too

    def distorted(self, spectra: np.ndarray, *, adjoint: bool = False) -> np.ndarray:
        """Spectra convolved with their voxels' line shapes."""
        if self.line_shape is None:
            return spectra
        signals = fft.ifft(spectra)
        signals *= self.line_shape.conj() if adjoint else self.line_shape
        return fft.fft(signals, overwrite_x=True)

    def _differences(self) -> sparse.csr_array:
        encoding = self.normal.encoding
        return differences(encoding.shape, encoding.voxels[: encoding.brain], self.normal.size)

    def solve(
        self,
        smoothness: float,
        sparsity: float,
        reweightings: int,
        start: np.ndarray | None = None,
        progress: Callable[[int, int], None] = lambda done, total: None,
        tolerance: float = TOLERANCE,
    ) -> Solution:
        brain, bins = self.normal.encoding.brain, self.metabolite_bins
        delta = self._differences()
        laplacian = (delta.T @ delta).tocsr()
        inside = (smoothness * (bins | self.smooth_water)).astype(np.float32)
        gain = 1 if self.line_shape is None else np.mean(np.abs(self.line_shape) ** 2, axis=1)
        diagonal = (self.normal.diagonal * gain + 1e-4)[:, None] + laplacian.diagonal()[:, None] * inside
        weights = np.zeros(self.rhs.shape, np.float32)
        if not self.smooth_water:
            power = np.mean(np.abs(self.rhs[:brain, ~bins] / self.noise_sd) ** 2, axis=0)
            weights[:brain, ~bins] = WATER_RIDGE / np.clip(power / STRONG_WATER, 1, MOST_RELIEF)
        rhs = self.distorted(self.rhs, adjoint=True)

        def apply(spectra: np.ndarray) -> np.ndarray:
            result = self.distorted(self.normal(self.distorted(spectra)), adjoint=True)
            result += (laplacian @ spectra.view(np.float32)).view(np.complex64) * inside
            result += weights * spectra
            return result

        rounds = reweightings if sparsity else 0
        first = FIRST_STEPS if rounds else 3 * FIRST_STEPS
        total, steps, change = first + rounds * LATER_STEPS, 0, 0.0
        spectra = np.zeros_like(rhs) if start is None else start
        for turn in range(rounds + 1):
            if sparsity:
                is_known = turn or start is not None
                size = np.abs(spectra[:brain, bins]) / self.noise_sd if is_known else FIRST_SIZE
                weights[:brain, bins] = sparsity / np.hypot(size, ROUNDING)
            before, done = spectra, steps
            spectra, history = conjugate_gradients(
                apply,
                rhs,
                start=spectra,
                tolerance=tolerance,
                iterations=LATER_STEPS if turn else first,
                preconditioner=partial(np.multiply, (1 / (diagonal + weights)).astype(np.float32)),
                callback=lambda step, *_, done=done: progress(done + step, total),  # type: ignore[misc]
            )
            steps, change = steps + len(history) - 1, float(history[-1])
            if turn:
                moved = np.linalg.norm((spectra - before)[:brain, bins])
                if (change := float(moved / (np.linalg.norm(spectra[:brain, bins]) or 1))) < SETTLED:
                    break
        progress(total, total)
        return Solution(spectra, steps, change)

    def terms(self, spectra: np.ndarray) -> tuple[float, float, float]:
        """The misfit but for a constant, ‖Δρ‖² and ‖ρ‖₁."""
        seen, inside = self.distorted(spectra), spectra[:, self.metabolite_bins].astype(complex)
        misfit = np.vdot(seen.astype(complex), self.normal(seen).astype(complex) - 2 * self.rhs).real
        roughness = np.linalg.norm(self._differences() @ inside) ** 2
        return float(misfit), float(roughness), float(np.abs(inside[: self.normal.encoding.brain]).sum())


def l_surface(
    problem: Problem,
    smoothnesses: Sequence[float],
    sparsities: Sequence[float],
    reweightings: int,
    progress: Callable[[int, int], None],
) -> tuple[np.ndarray, int]:
    """Rows of (smoothness, sparsity, misfit above the least, roughness, ‖ρ‖₁), and the row at the corner.

    The corner is the point nearest the origin (Belge, Kilmer and Miller, Inverse Problems 18:1161, 2002),
    with the misfit and the penalties' logarithms each scaled to run from 0 to 1. The misfit is mostly noise
    that no weight changes, so its logarithm would be linear in it.
    """
    pairs, rows, start = list(product(smoothnesses, sparsities)), [], None
    for done, pair in enumerate(pairs, 1):
        solution = problem.solve(*pair, reweightings, start).spectra
        start = solution if pair[1] == sparsities[0] else start
        rows.append((*pair, *problem.terms(solution)))
        progress(done, len(pairs))
    table = np.array(rows)
    table[:, 2] -= table[:, 2].min()
    penalties = table[:, 3 : 5 if len(sparsities) > 1 else 4]
    axes = np.column_stack([table[:, 2], np.log(penalties + np.finfo(float).tiny)])
    axes = (axes - axes.min(axis=0)) / np.maximum(np.ptp(axes, axis=0), np.finfo(float).tiny)
    return table, int(np.argmin(np.sum(axes**2, axis=1)))
