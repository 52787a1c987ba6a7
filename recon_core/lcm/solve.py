"""The penalised least squares of one spectrum, by variable projection.

For each line shape the amplitudes are found by non-negative least squares, with the baseline integrated out.
Levenberg–Marquardt steps move the line shape. Between them, the baseline's stiffness, the soft constraints
and the weight of the data are set from the fit so far.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import nnls

from recon_core.lcm.baseline import LIPID, MACROMOLECULES
from recon_core.lcm.known import Known
from recon_core.lcm.model import LORENTZ, PHASE, SHARED, SHIFT, SMOOTH, VOIGT, LineShape, Model
from recon_core.lcm.positive import factor, root_of_inverse, solved

RIDGE = 1e-10  # of each element's own energy, for those that are alike
ROUGH_STEPS, ROUGH_CHANGE = 8, 6.0  # in χ²
ROUGH_WIDTH = 4.0  # times as loose, as the start's width is a guess
ROUNDS = ((2, 2.0), (25, 0.5))  # the most steps, and the change in χ² at which they end
MISFIT_WEIGHT, CHANCE = 5.0, 2.0  # the latter in SDs of χ²
MOST_DOUBT = 0.15  # of the macromolecules' shape
LIPID_DOUBT = 0.05  # the least of the lipid's, so that lactate does not take up what is off
FAINT = 15.0  # the norm of an element, over the noise, below which its own shift and width cannot be seen


@dataclass(frozen=True, eq=False)
class Point:
    """The model at the parameters `x`, and its best amplitudes."""

    x: np.ndarray
    moved: np.ndarray  # (elements, time) without the shared shape
    shape: np.ndarray  # as `LineShape.at` gives it
    spectra: np.ndarray  # (elements, 2·bins), real and imaginary parts in turn
    data: np.ndarray  # likewise, less the phases of `x`
    amplitude: np.ndarray
    cost: float = np.inf


class Solver:
    """`data` (bins,) has unit noise in its real and its imaginary part."""

    def __init__(
        self, model: Model, data: np.ndarray, phase: float, width_hz: float, known: Known | None = None
    ) -> None:
        self.model, self.data, self.shape = model, data, LineShape(model, width_hz, known)
        self.shape.centre[PHASE] = phase
        self.shape.sd[LORENTZ:VOIGT] *= ROUGH_WIDTH
        self.variances, self.whitener = model.baseline.loose(np.vdot(data, data).real)
        self.soft = np.zeros((model.count, model.count))
        self.noise = 1.0  # its variance, raised where the model cannot reach the data
        self.converged = False
        self.point = self._at(self.shape.centre)

    def rough(self) -> float:
        """Fit the phases, the shift and a Voigt line under a loose baseline. Returns χ²."""
        self._descend(np.arange(VOIGT), ROUGH_STEPS, ROUGH_CHANGE)
        return self.point.cost

    def refine(self) -> None:
        x = self.point.x
        self.shape = LineShape(self.model, self.shape.width_hz(x, weighted=False), self.shape.known)
        self.shape.centre[PHASE] = x[PHASE]
        self._expect(yielding=False)
        for number, (steps, change) in enumerate(ROUNDS):
            if number:
                self._weigh_misfit()
            moving = self._moving()
            self._adapt(moving)
            self._descend(moving, steps, change)

    def _at(self, x: np.ndarray) -> Point:
        model = self.model
        moved, shape = model.moved(x), self.shape.at(x)
        spectra = model.window.of_model(moved * shape[0]).astype(complex).view(float)
        return self._solved(Point(x, moved, shape, spectra, (self.data / model.turn(x)).view(float), x))

    def _solved(self, point: Point) -> Point:
        gram = self._gram(np.concatenate([point.spectra, point.data[None]]))
        normal, overlap = gram[:-1, :-1] + self.soft, gram[:-1, -1]
        scale = 1 / np.sqrt(np.maximum(normal.diagonal(), 1e-12 * normal.diagonal().max()))
        upper = factor(normal * scale * scale[:, None] + RIDGE * np.eye(len(scale)))
        amplitude = (
            nnls(upper, lapack.dtrtrs(upper, overlap * scale, trans=1)[0], maxiter=20 * len(scale))[0] * scale
        )
        misfit = gram[-1, -1] - 2 * overlap @ amplitude + amplitude @ normal @ amplitude
        strayed = (point.x - self.shape.centre) / self.shape.sd
        return replace(point, amplitude=amplitude, cost=misfit + strayed @ strayed)

    def _gram(self, rows: np.ndarray) -> np.ndarray:
        """Their products, less what the baseline takes of them, over the noise."""
        taken = rows @ self.whitener.T
        return (rows @ rows.T - taken @ taken.T) / self.noise

    def _moving(self) -> np.ndarray:
        """The shared parameters, and those of the elements that are strong enough to show theirs."""
        point = self.point
        strong = point.amplitude * np.linalg.norm(point.spectra, axis=1) > FAINT * np.sqrt(self.noise)
        return np.flatnonzero(np.concatenate([np.ones(SHARED, bool), strong, strong]))

    def _jacobian(self, moving: np.ndarray, present: np.ndarray) -> np.ndarray:
        """Rows for those parameters, in units of their SDs; for those amplitudes; and the residual."""
        model, point = self.model, self.point
        weights = point.amplitude.astype(np.float32)
        own = np.split(moving[SHARED:], 2)[0] - SHARED  # the elements whose shifts, and then widths, move
        slopes = self.shape.slopes(
            point.shape * (weights @ point.moved.view(np.float32)).view(np.complex64), len(moving) - SHIFT
        )
        each = point.moved[own] * (np.float32(np.pi) * model.times * point.shape[0]) * weights[own, None]
        spectra = model.window.of_model(np.concatenate([slopes, each]))
        shape, each = spectra[: len(slopes)], spectra[len(slopes) :]
        left = point.data - point.amplitude @ point.spectra
        whole = 1j * (point.data - left + (self.whitener @ left) @ self.whitener).view(complex)
        turns = [whole, 2 * np.pi * model.window.hz * whole]
        rows = np.concatenate([turns, shape, 1j * shape[SMOOTH - SHIFT :], 2j * each, -each]).view(float)
        rows *= self.shape.sd[moving, None]
        return np.concatenate([rows, point.spectra[present], [left]])

    def _normal(
        self, gram: np.ndarray, moving: np.ndarray, present: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The curvature and the downhill gradient of half of χ², with the priors."""
        point, count = self.point, len(moving)
        curvature, downhill = gram[:-1, :-1].copy(), gram[:-1, -1].copy()
        curvature[count:, count:] += self.soft[present][:, present]
        diagonal = np.einsum("ii->i", curvature)
        diagonal[:count] += 1
        diagonal[count:] = diagonal[count:] * (1 + RIDGE) + 1e-12 * diagonal[count:].max(initial=0)
        downhill[:count] -= ((point.x - self.shape.centre) / self.shape.sd)[moving]
        downhill[count:] -= (self.soft @ point.amplitude)[present]
        return curvature, downhill

    def _descend(self, moving: np.ndarray, steps: int, change: float) -> None:
        damping, places = 1e-4, np.arange(len(moving))
        self.converged = True
        for _ in range(steps):
            point, present = self.point, np.flatnonzero(self.point.amplitude)
            curvature, downhill = self._normal(self._gram(self._jacobian(moving, present)), moving, present)
            while True:
                damped, x = curvature.copy(), point.x.copy()
                damped[places, places] *= 1 + damping
                step = self._step(damped, downhill, moving)
                x[moving] += step[places] * self.shape.sd[moving]
                if 2 * step @ downhill - step @ curvature @ step < change and damping < 0.1:
                    return  # which is all that the step would gain
                if (trial := self._at(np.maximum(x, self.shape.low))).cost <= point.cost:
                    self.point, damping = trial, damping / 5
                    break
                if (damping := max(10 * damping, 1e-2)) > 1e3:
                    return
            if point.cost - self.point.cost < change:
                return
        self.converged = False

    def _step(self, curvature: np.ndarray, downhill: np.ndarray, moving: np.ndarray) -> np.ndarray:
        """Newton's step, taken again with any width that would cross its bound held there."""
        room = ((self.shape.low - self.point.x) / self.shape.sd)[moving]
        step = solved(curvature, downhill)
        if len(held := np.flatnonzero(step[: len(moving)] < room)):
            downhill = downhill - curvature[:, held] @ room[held]
            curvature[held], curvature[:, held] = 0, 0
            curvature[held, held], downhill[held] = 1, room[held]
            step = solved(curvature, downhill)
        return step

    def _expect(self, *, yielding: bool = True) -> None:
        point = self.point
        resolution = np.sqrt(
            self.noise
            / np.mean(np.einsum("ij,ij->i", point.spectra, point.spectra)[self.model.is_metabolite])
        )
        self.soft = self.model.expectations.precision(point.amplitude, resolution, yielding=yielding)

    def _adapt(self, moving: np.ndarray) -> None:
        """Set the baseline's variances by the model as linear about this point."""
        model, point, baseline = self.model, self.point, self.model.baseline
        present = np.flatnonzero(point.amplitude)
        rows = self._jacobian(moving, present) / np.sqrt(self.noise)
        curvature, downhill = self._normal(rows @ rows.T, moving, present)
        cross, root = rows @ baseline.rows.T, root_of_inverse(curvature)
        taken = root.T @ cross[:-1]
        macromolecules = (point.amplitude * model.is_macromolecule) @ point.spectra
        bounds = np.tile([[0], [np.inf]], len(self.variances))
        doubts = np.array([model.basis.macromolecule_doubt, MOST_DOUBT])
        bounds[:, MACROMOLECULES] = doubts**2 * (macromolecules @ macromolecules) / self.noise
        lipid = (point.amplitude * model.is_lipid) @ point.spectra
        bounds[0, LIPID] = LIPID_DOUBT**2 * (lipid @ lipid) / self.noise
        gram, overlap = baseline.gram - taken.T @ taken, cross[-1] - downhill @ root @ taken
        self.variances = baseline.likeliest(self.variances, bounds, gram, overlap)
        self.whitener = baseline.whitener(self.variances)
        self._expect()
        self.point = self._solved(point)

    def _weigh_misfit(self) -> None:
        """What the model cannot reach is no noise: it lies on the peaks, and does not average out.

        So it counts several times over, which keeps the fit from chasing it with what the priors hold back.
        """
        residual = self._residual()
        taken = np.vdot(self.whitener, self.whitener) + np.count_nonzero(self.point.amplitude) + SHARED
        freedom = max(len(residual) - taken, len(residual) / 4)
        excess = residual @ residual / freedom - 1 - CHANCE * np.sqrt(2 / freedom)
        self.noise = 1 + MISFIT_WEIGHT * max(float(excess), 0)
        self.variances = self.variances / self.noise

    def _residual(self) -> np.ndarray:
        left = self.point.data - self.point.amplitude @ self.point.spectra
        return left - (self.whitener @ left) @ self.whitener

    def parts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The components (elements, bins), the baseline and the residual, all phased.

        What the macromolecules differ by counts with the largest of them.
        """
        point, model, residual = self.point, self.model, self._residual()
        components = point.spectra * point.amplitude[:, None]
        if (sizes := point.amplitude * model.is_macromolecule).any():
            components[sizes.argmax()] += model.baseline.macromolecules(self.variances, residual)
        baseline = point.data - components.sum(axis=0) - residual
        return components.view(complex), baseline.view(complex), residual.view(complex)

    def covariances(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The amplitudes' scatter and their uncertainty; and the RMS residual over the noise.

        Both allow for every other parameter. With the curvature H, the uncertainty is H⁻¹: besides the noise
        it holds the misfit, and all that the priors leave open. The scatter is H⁻¹(JᵀM²J + P)H⁻¹. The noise
        comes through the baseline's filter M, and P is the doubt of the soft constraints, without which an
        amplitude that they hold would look well measured. What rests on a bound does not scatter.
        """
        model, point, moving, residual = self.model, self.point, self._moving(), self._residual()
        count, every = len(moving), np.arange(model.count)
        rows = self._jacobian(moving, every)
        gram = self._gram(rows)
        curvature = self._normal(gram, moving, every)[0]
        root = root_of_inverse(curvature)
        inverse = root @ root.T
        taken = np.vdot(inverse, gram[:-1, :-1]) + np.vdot(self.whitener, self.whitener)
        misfit = float(np.linalg.norm(residual) / np.sqrt(max(len(residual) - taken, len(residual) / 4)))

        bound = np.concatenate(
            [(point.x <= self.shape.low)[moving], (point.amplitude == 0) & ~model.is_metabolite]
        )
        held = inverse[count:] - inverse[count:, bound] @ np.linalg.solve(
            inverse[bound][:, bound], inverse[bound]
        )
        gains = held @ rows[:-1] / self.noise
        gains -= gains @ self.whitener.T @ self.whitener
        scatter = gains @ gains.T * max(misfit**2, 1) + held[:, count:] @ self.soft @ held[:, count:].T
        return scatter, inverse[count:, count:], misfit
