"""RAPID-SI as one least-squares problem over all samples, with the field map in the model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg

from recon_core.limits import require_memory
from recon_core.parallel import in_threads
from recon_core.rapid.columns import Columns
from recon_core.rapid.model import WATER_ERROR, WATER_SPREAD_HZ, Problem, windows
from recon_core.rapid.poles import best_amplitudes, bounded, exponentials, find_rates, merged
from recon_core.subspace.operator import SubspaceOperator
from recon_core.subspace.solvers import conjugate_gradients

# Each search: the share of the signal that counts as noise, and the tolerance for merging lines.
SEARCHES = ((0.05, 0.15), (0.02, 0.05), (0.005, 0.003))
MODEL_ERROR = (2e-4, 2e-3)  # its limits, of the narrow lines' amplitude: the field within a voxel
UNSEEN_ERROR = 3.0  # the model's error over the part of it that the residual shows
REFINEMENTS = 3  # after each search
MAX_STEP_PER_S = 4.0
OWN_MAP_SNR = 30.0  # a line weaker than this in the reference borrows the others' dephasing


@dataclass(frozen=True, eq=False)
class Lines:
    """Rates, the prior power of each, and the field's dephasing of each in the reference (time, lines).

    `error` is the SD in one sample of what the model lacks, once that is known.
    """

    rates: np.ndarray
    power: np.ndarray
    dephasing: np.ndarray
    error: float = np.inf


class JointSolver:
    """Minimises |W(A c − s)|² + σ² cᴴ P⁻¹ c for each channel; c is (voxels, lines, channels)."""

    def __init__(self, problem: Problem, columns: Columns, b0_hz: np.ndarray) -> None:
        self.problem, self.columns, self.b0_hz = problem, columns, b0_hz
        self.turns = np.exp(2j * np.pi * np.outer(problem.reference.times, b0_hz))

    def lines(self, density: np.ndarray, order: int | None) -> Lines:
        """Lines free of the field's broadening. `density` (voxels,) is a first guess at the object."""
        problem, times_s = self.problem, self.problem.reference.times
        common = self.turns @ density / density.sum()
        rates = find_rates(problem.fid, times_s, problem.fid_sd, order)
        size = np.sqrt(np.mean(np.abs(problem.fid - self._nuisance(rates))[: len(times_s) // 8] ** 2))
        for share, tolerance in SEARCHES:
            sd = max(problem.fid_sd, share * float(size))
            rates = find_rates(problem.fid, times_s, sd, order, common)
            rates = merged(rates, problem.is_water(rates), problem.fid, times_s, sd, common, tolerance)
            lines = self._with_power(rates, np.repeat(common[:, None], len(rates), axis=1))
            for _ in range(REFINEMENTS):
                lines, common = self._refined(lines, sd)
        return lines

    def reference_basis(self, rates: np.ndarray, dephasing: np.ndarray) -> np.ndarray:
        return dephasing * exponentials(rates, self.problem.reference.times)

    def solve(self, lines: Lines) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """Coefficients, the model's samples, the coefficients' noise covariance, and the parameters fitted.

        The covariance is (voxels, lines, lines), for unit noise.
        """
        columns, partitions, count = self.columns, self.problem.partitions, len(lines.rates)
        times_s = self.problem.times_s
        whiteners, prior = self._terms(lines, self.problem.sd)
        require_memory(32.0 * columns.count * prior.size, "The joint solve", "Lower the order")

        def column(index: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
            _, matrix, gram = self._system(lines, whiteners, index)
            inverse = linalg.cho_solve(_factor(gram + prior), np.eye(len(gram)), check_finite=False)
            solution = inverse @ (matrix.conj().T @ columns.whitened(whiteners, columns.data[index]))
            resolution = inverse @ gram
            left, right = (part.reshape(columns.length, count, -1) for part in (resolution, inverse))
            return solution, inverse, left @ right.conj().swapaxes(1, 2), np.trace(resolution).real

        solutions, inverses, covariances, fitted = self._stacked(column)

        def voxels(values: np.ndarray) -> np.ndarray:
            return columns.join(values.reshape(columns.count, columns.length, count, -1))

        def blocks(matrices: np.ndarray, values: np.ndarray) -> np.ndarray:
            return voxels(matrices @ columns.split(values).reshape(columns.count, len(prior), -1))

        operator = SubspaceOperator(
            partitions.k, times_s, columns.shape, lambda t: exponentials(lines.rates, t).T, self.b0_hz
        )
        coefficients = voxels(solutions)
        if not columns.exact:

            def back(samples: np.ndarray) -> np.ndarray:
                weighted = samples * partitions.repeats[:, None, None]
                for shots, whitener in zip(windows(partitions), whiteners, strict=True):
                    weighted[shots] = weighted[shots] @ (whitener @ whitener).T
                return operator.adjoint(weighted)

            coefficients, _ = conjugate_gradients(
                lambda values: back(operator.forward(values)) + blocks(prior, values),
                back(partitions.data).astype(complex),
                preconditioner=partial(blocks, inverses),
                tolerance=1e-6,
                iterations=40,
            )
        return coefficients, operator.forward(coefficients), columns.join(covariances), float(fitted.sum())

    def _stacked(self, column: Callable[[int], tuple]) -> list[np.ndarray]:
        """Each result of `column`, with the columns along a new first axis."""
        return [np.array(parts) for parts in zip(*in_threads(column, range(self.columns.count)), strict=True)]

    def _nuisance(self, rates: np.ndarray) -> np.ndarray:
        """The part of the reference that is water or lipid."""
        basis = exponentials(rates, self.problem.reference.times)
        return basis @ (best_amplitudes(basis, self.problem.fid) * ~self.problem.is_narrow(rates))

    def _with_power(self, rates: np.ndarray, dephasing: np.ndarray) -> Lines:
        return Lines(rates, self.problem.power(self.reference_basis(rates, dephasing)), dephasing)

    def _terms(self, lines: Lines, sd: float) -> tuple[np.ndarray, np.ndarray]:
        """Each window's whitener, and σ² P⁻¹ for a column."""
        whitener = partial(self.problem.whitener, lines.rates, lines.power, error=WATER_ERROR)
        whiteners = np.array([whitener(times_s) for times_s in self.columns.times_s])
        narrow = self.problem.is_narrow(lines.rates)
        least, most = np.multiply(MODEL_ERROR, np.sqrt(lines.power[narrow].sum()))
        variance = sd**2 + (np.clip(lines.error, least, most) ** 2 if np.ptp(self.b0_hz) else 0)
        return whiteners, np.kron(self.columns.precision, np.diag(variance / lines.power))

    def _system(
        self, lines: Lines, whiteners: np.ndarray, index: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """One column's signals, its matrix W A, and that matrix's Gram matrix."""
        columns = self.columns
        basis = exponentials(lines.rates, columns.times_s)
        signals = columns.signals(columns.split(self.b0_hz)[index], basis)
        white = (whiteners @ signals.reshape(*signals.shape[:2], -1)).reshape(signals.shape)
        matrix = columns.encoded(white).reshape(-1, signals[0, 0].size)
        upper = linalg.blas.zherk(1.0, matrix.T).conj()
        return signals, matrix, upper + np.triu(upper, 1).conj().T

    def _refined(self, lines: Lines, sd: float) -> tuple[Lines, np.ndarray]:
        """One step of variable projection on the partitions and the reference; and the common dephasing.

        The reference couples the columns. It enters as an update to their solutions, by Woodbury's identity.
        """
        problem, columns, count = self.problem, self.columns, len(lines.rates)
        whiteners, prior = self._terms(lines, max(sd, problem.sd))
        times_s, turns = problem.reference.times, columns.split(self.turns.T)
        decays = exponentials(lines.rates, times_s)

        def column(index: int) -> tuple[np.ndarray, ...]:
            signals, matrix, gram = self._system(lines, whiteners, index)
            data = columns.whitened(whiteners, columns.data[index] @ problem.coil.conj()[:, None])[:, 0]
            factor = _factor(gram + prior)
            solution = linalg.cho_solve(factor, (data.conj() @ matrix).conj(), check_finite=False)
            by_line = solution.reshape(-1, count)
            parts = np.einsum("rtym,ry,ym->rtm", signals[columns.window], columns.waves, by_line)
            slopes = columns.whitened(whiteners, parts * columns.times_s[columns.window, :, None])
            overlap = slopes.conj().T @ matrix
            shift = linalg.cho_solve(factor, overlap.conj().T, check_finite=False)
            seen = (turns[index][:, None] * decays.T).reshape(len(gram), -1)
            root = linalg.solve_triangular(factor[0], seen.conj(), trans="C", check_finite=False)
            rest = data - matrix @ solution
            normal, gradient = slopes.conj().T @ slopes - overlap @ shift, slopes.conj().T @ rest
            return solution, shift, root, factor[0], normal, gradient, seen.T @ shift, rest

        solutions, shifts, roots, factors, normals, gradients, shifted, rests = self._stacked(column)
        parts = decays * (self.turns @ columns.join(solutions.reshape(columns.count, -1, count)))
        water = problem.is_water(lines.rates)
        error = WATER_ERROR / problem.sd * decays[:, water] * np.sqrt(lines.power[water])
        spread = np.exp(-0.5 * (2 * np.pi * WATER_SPREAD_HZ * np.subtract.outer(times_s, times_s)) ** 2)
        upper = linalg.blas.zherk(1.0, roots.reshape(-1, len(times_s)).T).conj()
        noise = np.eye(len(times_s)) / problem.reference.repeats[0]
        doubt = _factor(upper + noise + error @ error.conj().T * spread)
        residual, slopes = problem.fid - parts.sum(axis=1), times_s[:, None] * parts - shifted.sum(axis=0)
        weighted = linalg.cho_solve(doubt, slopes).conj().T
        normal = normals.sum(axis=0) + weighted @ slopes
        normal += np.diag(1e-3 * np.diag(normal) + (sd / MAX_STEP_PER_S) ** 2)
        step = np.linalg.solve(normal, gradients.sum(axis=0) + weighted @ residual)
        step /= np.maximum(np.abs(step) / MAX_STEP_PER_S, 1)
        pulls = roots @ linalg.cho_solve(doubt, residual - slopes @ step)
        for solution, factor, pull in zip(solutions, factors, pulls, strict=True):
            solution += linalg.solve_triangular(factor, pull, check_finite=False)
        maps = columns.join((solutions - shifts @ step).reshape(columns.count, -1, count))
        sums, totals = self.turns @ maps, maps.sum(axis=0)
        weights = totals.conj() * (~water | water.all()) / (100 + lines.rates.real**2)
        common = sums @ weights / (totals @ weights)
        faint = (OWN_MAP_SNR * problem.fid_sd) ** 2
        dephasing = (sums * totals.conj() + faint * common[:, None]) / (np.abs(totals) ** 2 + faint)
        left = np.linalg.norm(rests) ** 2 / max(rests.size - solutions.size, 1)
        lacking = UNSEEN_ERROR * float(np.sqrt(max(left - problem.sd**2, 0)))
        return replace(self._with_power(bounded(lines.rates + step), dephasing), error=lacking), common


def _factor(normal: np.ndarray) -> tuple[np.ndarray, bool]:
    """Cholesky, with the diagonal raised past its rounding error."""
    return linalg.cho_factor(normal + np.diag(1e-12 * np.diag(normal)), check_finite=False)
