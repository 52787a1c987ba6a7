"""The joint solve's first lines, free of the field's broadening."""

import numpy as np
from scipy import linalg

from recon_core.rapid.misfit import SPREAD_HZ, whiteners
from recon_core.rapid.model import BROAD_PER_S, WATER_ERROR, Problem
from recon_core.rapid.poles import best_amplitudes, bounded, exponentials, find_rates, merged
from recon_core.rapid.prior import BROAD, KINDS, TISSUE, WATER, Lines, Prior
from recon_core.rapid.system import Encoding, System, cholesky
from recon_core.spectral.hsvd import hsvd

# Each search: the share of the signal that counts as noise, and the tolerance for merging lines.
SEARCHES = ((0.05, 0.15), (0.02, 0.05), (0.005, 0.003))
REFINEMENTS, SETTLED_PER_S = 3, 0.7  # after each search; the tissue's rms step at which they end
CROWDED = 12  # more lines than this never settle, and are left to the mean FID
MAX_STEP_PER_S = 4.0
OWN_MAP_SNR = 30.0  # a line weaker than this in the reference borrows the others' dephasing
SPLIT_ORDER = 40  # of the HSVD that takes the water out of the reference
WATER_LINES = 2
NARROW_PER_S = 20.0  # lines that decay faster have ever less say in the common dephasing


class LineSearch:
    """`encoding` has one image to solve for. `turns` (voxels, time) are how the reference sees each voxel."""

    def __init__(self, problem: Problem, encoding: Encoding, turns: np.ndarray, density: np.ndarray) -> None:
        self.problem, self.encoding, self.turns, self.density = problem, encoding, turns, density
        self.gain = np.sqrt(np.average(np.abs(turns[:, 0]) ** 2, weights=density))
        weights = density * turns[:, 0].conj()
        self.common = weights @ turns / (weights @ turns[:, 0])
        self.water = self._water()

    def run(self, order: int | None) -> Lines:
        problem, times_s = self.problem, self.problem.reference.times
        fid = problem.fid - self.water
        rates = find_rates(fid, times_s, problem.fid_sd, order)
        basis = exponentials(rates, times_s)
        narrow = fid - basis @ (best_amplitudes(basis, fid) * ~problem.is_narrow(rates))
        size = float(np.sqrt(np.mean(np.abs(narrow[: len(times_s) // 8]) ** 2)))
        for share, tolerance in SEARCHES:
            sd = max(problem.fid_sd, share * size)
            rates = find_rates(fid, times_s, sd, order, self.common)
            rates = merged(rates, problem.is_water(rates), fid, times_s, sd, self.common, tolerance)
            if self.water.any():
                rates = np.r_[rates, self._water_rates()]
            lines = self._lines(rates, self.common[:, None])
            for _ in range(REFINEMENTS if len(rates) <= CROWDED else 1):
                before, lines = lines.rates, self._refined(lines, sd)
                weights = np.abs(lines.amplitudes) ** 2 * (lines.kinds == TISSUE)
                if weights @ np.abs(lines.rates - before) ** 2 < SETTLED_PER_S**2 * weights.sum():
                    break
            if sd < 2 * problem.fid_sd or len(rates) > 1.5 * CROWDED:
                break
        return lines

    def _lines(self, rates: np.ndarray, dephasing: np.ndarray) -> Lines:
        """With their amplitudes in the reference. Water's shape is never exact, so it is fitted apart."""
        problem, amplitudes = self.problem, np.zeros(len(rates), complex)
        seen, water = dephasing * exponentials(rates, problem.reference.times), problem.is_water(rates)
        water &= self.water.any()
        for chosen, fid in ((water, self.water), (~water, problem.fid - self.water)):
            amplitudes[chosen] = best_amplitudes(seen[:, chosen], fid)
        broad = (rates.real < -BROAD_PER_S) & problem.is_narrow(rates).any()
        return Lines(rates, amplitudes / self.gain, np.select([water, broad], [WATER, BROAD], TISSUE))

    def _water(self) -> np.ndarray:
        """The water in the reference, if it and other lines rise above the noise."""
        problem, times_s = self.problem, self.problem.reference.times
        if problem.water_hz is None:
            return np.zeros_like(problem.fid)
        turn = self.turns[:, 1] * self.turns[:, 0].conj()
        hz = np.angle(turn[self.density > 0.05 * self.density.max()]) / (
            2 * np.pi * problem.reference.dwell_s
        )
        low, high = problem.water_hz[0] + np.median(hz), problem.water_hz[1] + hz.max()
        found, times_s = hsvd(problem.fid, problem.reference.dwell_s, SPLIT_ORDER), times_s - times_s[0]
        water = found.signal(times_s, (found.frequency_hz > low) & (found.frequency_hz < high))
        least = min(np.linalg.norm(own) for own in (water, found.signal(times_s) - water))
        return water * (least > 2 * np.sqrt(len(times_s)) * problem.fid_sd)

    def _water_rates(self) -> np.ndarray:
        problem = self.problem
        sd = max(problem.fid_sd, WATER_ERROR * np.linalg.norm(self.water))
        rates = find_rates(self.water, problem.reference.times, sd, WATER_LINES, self.common)
        low, high = 2 * np.pi * np.array(problem.water_hz)
        return rates.real + 1j * np.clip(rates.imag, low + 1, high - 1)

    def _refined(self, lines: Lines, sd: float) -> Lines:
        """One step of variable projection on the partitions and the reference.

        The reference couples the columns. It enters as an update to their solutions, by Woodbury's identity.
        """
        problem, encoding, columns = self.problem, self.encoding, self.encoding.columns
        times_s = problem.reference.times
        prior = Prior.of(
            lines, np.ones((len(self.turns), len(KINDS))), times_s, max(sd, problem.sd), shifts=False
        )
        white = whiteners(encoding, lines, self.density, problem.sd, None)
        system = System(encoding, prior, columns.precision(), white, max(sd, problem.sd))
        basis, mixing, data = system.basis, prior.mixing[: len(lines.rates)], self._separated(system)
        whole, decays = prior.basis(times_s), exponentials(lines.rates, times_s)
        timed = exponentials(lines.rates, columns.times_s) * columns.times_s[..., None]

        def work(column: int) -> tuple[np.ndarray, ...]:
            signals, rows = encoding.signals(column, basis, white), system.whitened(data[column])
            factor, back = system.factor(column, signals), encoding.back(column, signals, rows)
            solution = linalg.cho_solve((factor, False), back[:, 0], check_finite=False)
            by_line = solution.reshape(columns.length, -1) @ mixing.T
            slopes = encoding.encoded(column, encoding.signals(column, timed, white) * by_line)
            overlap, flat = encoding.back(column, signals, slopes), slopes.reshape(-1, len(mixing))
            shift = linalg.cho_solve((factor, False), overlap, check_finite=False)
            seen = (self.turns[columns.index[column], None] * whole.T).reshape(len(factor), -1)
            root = linalg.solve_triangular(factor, seen.conj(), trans="C", check_finite=False)
            normal = flat.conj().T @ flat - overlap.conj().T @ shift
            gradient = flat.conj().T @ rows.ravel() - overlap.conj().T @ solution
            return solution, shift, root, factor, normal, gradient, seen.T @ shift

        solutions, shifts, roots, factors, normals, gradients, shifted = encoding.by_column(work)
        parts = decays * (self.turns.T @ system.as_maps(solutions)[..., 0] @ mixing.T)
        water = lines.kinds == WATER
        error = 10 * WATER_ERROR / problem.sd * decays[:, water] * lines.amplitudes[water] * self.gain
        spread = np.exp(-0.5 * (2 * np.pi * SPREAD_HZ * np.subtract.outer(times_s, times_s)) ** 2)
        upper = linalg.blas.zherk(1.0, roots.reshape(-1, len(times_s)).T).conj()
        noise = np.eye(len(times_s)) / problem.reference.repeats[0]
        doubt = cholesky(upper + noise + error @ error.conj().T * spread), False
        residual, slopes = problem.fid - parts.sum(axis=1), times_s[:, None] * parts - shifted.sum(axis=0)
        weighted = linalg.cho_solve(doubt, slopes).conj().T
        normal = normals.sum(axis=0) + weighted @ slopes
        normal += np.diag(1e-3 * np.diag(normal) + (sd / MAX_STEP_PER_S) ** 2)
        step = np.linalg.solve(normal, gradients.sum(axis=0) + weighted @ residual)
        step /= np.maximum(np.abs(step) / MAX_STEP_PER_S, 1)
        pulls = roots @ linalg.cho_solve(doubt, residual - slopes @ step)
        for solution, factor, pull in zip(solutions, factors, pulls, strict=True):
            solution += linalg.solve_triangular(factor, pull, check_finite=False)
        maps = system.as_maps(solutions - shifts @ step)[..., 0] @ mixing.T
        sums, totals = self.turns.T @ maps, self.turns[:, 0] @ maps
        breadth = NARROW_PER_S**2 + lines.rates.real**2
        weights = totals.conj() * (problem.is_narrow(lines.rates) + 1e-6) / breadth**2
        self.common = sums @ weights / (totals @ weights)
        faint = (OWN_MAP_SNR * problem.fid_sd) ** 2
        dephasing = (sums * totals.conj() + faint * self.common[:, None]) / (np.abs(totals) ** 2 + faint)
        return self._lines(bounded(lines.rates + step), dephasing)

    def _separated(self, system: System) -> np.ndarray:
        """The columns' data. Where they do not separate exactly, less what the other columns leak in."""
        encoding, columns = self.encoding, self.encoding.columns
        if columns.exact:
            return columns.data
        maps, basis = system.solve()[0], system.basis
        data = columns.separated(encoding.partitions.data - encoding.forward(basis, maps))
        for column, index in enumerate(columns.index):
            fids = encoding.turns[index].transpose(1, 2, 0) * (basis @ maps[index, :, 0].T)
            data[column] += encoding.encoded(column, fids[..., None])[..., 0]
        return data
