"""The penalised least squares of one spectrum, by variable projection.

For each line shape the amplitudes are found by non-negative least squares, with the baseline integrated out.
Levenberg–Marquardt steps move the line shape. Between them, the baseline's stiffness and the soft
constraints are set from the fit so far.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular
from scipy.optimize import nnls

from recon_core.lcm.model import SHARED, VOIGT, Model

RIDGE = 1e-10  # of each element's own energy, for those that are alike
ROUGH_STEPS, ROUGH_CHANGE = 8, 1.0  # in χ²
ROUNDS = ((3, 0.5), (3, 0.5), (25, 0.03))  # the most steps, and the change in χ² at which they end
LOOSE = 1.0  # a baseline's first variance, over the spectrum's energy


@dataclass(frozen=True, eq=False)
class Point:
    """The best amplitudes for the parameters `x`."""

    x: np.ndarray
    fids: np.ndarray  # (elements, time)
    spectra: np.ndarray  # (elements, 2·bins), real and imaginary parts in turn
    amplitude: np.ndarray
    cost: float


class Solver:
    """`data` (bins,) has unit noise in its real and its imaginary part."""

    def __init__(self, model: Model, data: np.ndarray, phase: float, width_hz: float) -> None:
        self.model, self.data = model, np.ascontiguousarray(data).view(float)
        self.centre, self.exponents = model.initial(phase, width_hz), model.exponents(width_hz)
        self.variances = LOOSE * (self.data @ self.data + len(data)) * np.array([1, 1e-3, 1e-2])
        self.whitener = model.baseline.whitener(self.variances)
        self.soft = np.zeros((model.count, model.count))
        self.noise = 1.0  # its variance, raised where the model cannot reach the data
        self.converged = False
        self.point = self._at(self.centre)

    def rough(self) -> float:
        """Fit the phases, the shift and a Voigt line under a loose baseline. Returns χ²."""
        self._expect(yielding=False)
        self._descend(VOIGT, ROUGH_STEPS, ROUGH_CHANGE)
        return self.point.cost

    def refine(self) -> None:
        for steps, change in ROUNDS:
            self._adapt()
            self._descend(len(self.centre), steps, change)

    def _at(self, x: np.ndarray) -> Point:
        model = self.model
        fids = model.shaped(x, self.exponents)
        spectra = (model.window.of_model(fids) * model.turn(x)).view(float)
        gram = self._gram(np.concatenate([spectra, self.data[None]]))
        normal, overlap = gram[:-1, :-1] + self.soft, gram[:-1, -1]
        scale = 1 / np.sqrt(np.maximum(normal.diagonal(), 1e-12 * normal.diagonal().max()))
        factor = cholesky(normal * scale * scale[:, None] + RIDGE * np.eye(model.count), check_finite=False)
        target = solve_triangular(factor, overlap * scale, trans="T", check_finite=False)
        amplitude = nnls(factor, target, maxiter=20 * model.count)[0] * scale
        misfit = gram[-1, -1] - 2 * overlap @ amplitude + amplitude @ normal @ amplitude
        return Point(x, fids, spectra, amplitude, misfit + np.sum(((x - self.centre) / model.sd) ** 2))

    def _gram(self, rows: np.ndarray) -> np.ndarray:
        """Their products, less what the baseline takes of them, over the noise."""
        taken = rows @ self.whitener.T
        return (rows @ rows.T - taken @ taken.T) / self.noise

    def _jacobian(self, moving: np.ndarray, present: np.ndarray) -> np.ndarray:
        """Rows for those parameters, in units of their SDs; for those amplitudes; and the residual."""
        model, point = self.model, self.point
        weights = point.amplitude.astype(np.float32)
        total, own = (
            point.amplitude @ point.spectra,
            moving[moving >= SHARED][: np.sum(moving >= SHARED) // 2] - SHARED,
        )
        in_time = np.concatenate([self.exponents * (weights @ point.fids), point.fids[own] * model.times])
        slopes = model.window.of_model(in_time) * model.turn(point.x)
        whole, each = total.view(complex), slopes[len(self.exponents) :] * (np.pi * weights[own, None])
        shared = np.concatenate(
            [[1j * whole, 2j * np.pi * model.window.hz * whole], slopes[: len(self.exponents)]]
        )
        rows = np.concatenate([shared[moving[moving < SHARED]], 2j * each, -each]).view(float)
        return np.concatenate([rows * model.sd[moving, None], point.spectra[present], [self.data - total]])

    def _moving(self, count: int) -> np.ndarray:
        """Of the first `count` parameters, those that change the model."""
        used = self.point.amplitude > 0
        return np.flatnonzero(np.concatenate([np.ones(SHARED, bool), used, used])[:count])

    def _normal(
        self, gram: np.ndarray, moving: np.ndarray, present: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The curvature and the downhill gradient of half of χ², with the priors."""
        point, count = self.point, len(moving)
        curvature, downhill = gram[:-1, :-1].copy(), gram[:-1, -1].copy()
        curvature[count:, count:] += self.soft[np.ix_(present, present)]
        diagonal = np.einsum("ii->i", curvature)
        diagonal[:count] += 1
        diagonal[count:] = diagonal[count:] * (1 + RIDGE) + 1e-12 * diagonal[count:].max(initial=0)
        downhill[:count] -= ((point.x - self.centre) / self.model.sd)[moving]
        downhill[count:] -= (self.soft @ point.amplitude)[present]
        return curvature, downhill

    def _descend(self, count: int, steps: int, change: float) -> None:
        damping, low = 1e-4, self.model.low
        self.converged = False
        for _ in range(steps):
            point, moving, present = self.point, self._moving(count), np.flatnonzero(self.point.amplitude)
            curvature, downhill = self._normal(self._gram(self._jacobian(moving, present)), moving, present)
            places = np.arange(len(moving))
            while True:
                damped = curvature.copy()
                damped[places, places] *= 1 + damping
                x = point.x.copy()
                x[moving] += self._step(damped, downhill, moving)[: len(moving)] * self.model.sd[moving]
                if (trial := self._at(np.maximum(x, low))).cost <= point.cost:
                    self.point, damping = trial, damping / 5
                    break
                if (damping := max(10 * damping, 1e-2)) > 1e3:
                    break
            if point.cost - self.point.cost < change:
                self.converged = True
                return

    def _step(self, curvature: np.ndarray, downhill: np.ndarray, moving: np.ndarray) -> np.ndarray:
        """Newton's step, taken again with any width that would cross its bound held there."""
        room = ((self.model.low - self.point.x) / self.model.sd)[moving]
        step = cho_solve(cho_factor(curvature, check_finite=False), downhill, check_finite=False)
        if len(held := np.flatnonzero(step[: len(moving)] < room)):
            downhill = downhill - curvature[:, held] @ room[held]
            curvature[held], curvature[:, held] = 0, 0
            curvature[held, held], downhill[held] = 1, room[held]
            step = cho_solve(cho_factor(curvature, check_finite=False), downhill, check_finite=False)
        return step

    def _expect(self, *, yielding: bool = True) -> None:
        point = self.point
        resolution = np.sqrt(self.noise / np.median(np.sum(point.spectra**2, axis=1)))
        self.soft = self.model.expectations.precision(point.amplitude, resolution, yielding=yielding)
        self.point = self._at(point.x)

    def _adapt(self) -> None:
        """Set the baseline's variances and the noise by the model as linear about this point."""
        baseline, moving, present = (
            self.model.baseline,
            self._moving(len(self.centre)),
            np.flatnonzero(self.point.amplitude),
        )
        rows = self._jacobian(moving, present)
        curvature, downhill = self._normal(rows @ rows.T / self.noise, moving, present)
        cross = rows @ baseline.rows.T / self.noise
        taken = cho_solve(cho_factor(curvature, check_finite=False), cross[:-1], check_finite=False)
        gram = (baseline.gram / self.noise - cross[:-1].T @ taken) * self.noise
        overlap = (cross[-1] - downhill @ taken) * np.sqrt(self.noise)
        self.variances = baseline.likeliest(self.variances, gram, overlap)
        self.whitener = baseline.whitener(self.variances)
        self._expect()

    def parts(self) -> tuple[np.ndarray, np.ndarray]:
        """The baseline and the residual, each (bins,)."""
        left = self.data - self.point.amplitude @ self.point.spectra
        baseline = (self.whitener @ left) @ self.whitener
        return baseline.view(complex), (left - baseline).view(complex)

    def covariance(self) -> tuple[np.ndarray, float]:
        """That of the amplitudes, allowing for every other parameter; and the RMS residual over the noise."""
        moving, present = self._moving(len(self.centre)), np.arange(self.model.count)
        gram = self._gram(self._jacobian(moving, present))
        factor = cho_factor(self._normal(gram, moving, present)[0], check_finite=False)
        inverse = cho_solve(factor, np.eye(len(gram) - 1), check_finite=False)
        freedom = len(self.data) - np.sum(inverse * gram[:-1, :-1]) - np.sum(self.whitener**2)
        misfit = float(np.linalg.norm(self.parts()[1]) / np.sqrt(max(freedom, 0.25 * len(self.data))))
        return inverse[len(moving) :, len(moving) :] * max(misfit**2 / self.noise, 1), misfit
