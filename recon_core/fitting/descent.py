"""Levenberg–Marquardt with bounds and soft constraints, on a batch of FIDs."""

import numpy as np

from recon_core.fitting.model import GAUSS, Model

MAX_STEPS = 100
STALL_STEPS, STALL = 8, 1.0  # a fit has also ended when so many steps gain less than this in χ²
TOLERANCE = 0.1  # of χ²: a step of 0.3 SD
RELATIVE_TOLERANCE = 1e-4
MISFIT = 1.3  # the RMS residual over the noise, past which the model counts as incomplete
GAUSS_EVIDENCE = 6.0  # the fall in χ² for which a Voigt line gets its Gaussian part
Damping = np.ndarray | float


class Descent:
    """Minimises χ² plus the soft constraints. The data have noise of unit SD in each of their two parts."""

    def __init__(self, model: Model, data: np.ndarray, owners: np.ndarray, x: np.ndarray) -> None:
        """Start `x[i]` is for `data[owners[i]]`."""
        self.model, self.data, self.owners, self.x = model, data[owners], owners, x
        self.held = np.tile(model.low == model.high, (len(x), 1))
        self.held[:, GAUSS] = True
        self.converged = np.zeros(len(x), bool)
        self.precision, self.firmness = np.zeros_like(x), np.ones(len(x))
        rows = np.arange(len(x))
        _, _, gradient, curvature = self._evaluate(rows, x)
        held = np.tile(~model.linear, (len(x), 1))
        rough = _solve(curvature, gradient, held | (model.amplitude_precision > 0), 1e-4)
        sizes = np.abs(rough @ model.amplitudes.T) + 1e-3
        anchors = sizes[:, [peak.anchor > 0 for peak in model.prior.peaks]].max(axis=1, keepdims=True)
        loose = [peak.phase == "free" for peak in model.prior.peaks]
        free = (model.amplitudes[loose] != 0).any(axis=0)
        largest = sizes[:, loose].max(axis=1, keepdims=True, initial=1e-3)
        self.precision = model.amplitude_precision / np.where(free, largest, anchors) ** 2
        curvature += self.precision[..., None] * np.eye(x.shape[1])
        self.x = self._step(x, gradient, curvature, held, 1e-4)
        self.cost, self.residual, self.gradient, self.curvature = self._evaluate(rows, self.x)

    def run(self) -> None:
        """Leaves one result for each row of the data: that of its best start."""
        self._descend(np.arange(len(self.x)))
        order = np.lexsort((self.cost, self.owners))
        best = order[np.unique(self.owners[order], return_index=True)[1]]
        for name, values in list(vars(self).items()):
            if isinstance(values, np.ndarray):
                setattr(self, name, values[best])
        # Where the model cannot reach the noise, the constraints are weighed against the residual instead.
        variance = (self.residual.view(float) ** 2).mean(axis=1)
        if len(rows := np.flatnonzero(variance > MISFIT**2)):
            self.firmness[rows] = variance[rows]
            self.cost[rows], _, self.gradient[rows], self.curvature[rows] = self._evaluate(rows, self.x[rows])
            self._descend(rows)
        if self.model.high[GAUSS]:
            held = self.held | (self.x <= self.model.low) | (self.x >= self.model.high)
            without = (_solve(self.curvature, self.gradient, held, 1e-9) * self.gradient).sum(axis=1)
            held[:, GAUSS] = False
            step = _solve(self.curvature, self.gradient, held, 1e-9)
            evidence = (step * self.gradient).sum(axis=1) - without
            rows = np.flatnonzero((step[:, GAUSS] > 0) & (evidence > GAUSS_EVIDENCE))
            self.held[rows, GAUSS] = False
            self._descend(rows)

    def covariance(self) -> np.ndarray:
        """The inverse Fisher matrix. Parameters at a bound count as unknown, which errs on the wide side."""
        matrix, scale = _scaled(self.curvature, self.held, 1e-11)
        return self.firmness[:, None, None] * np.linalg.inv(matrix) * scale[:, None] * scale[..., None]

    def _evaluate(self, rows: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, ...]:
        residual, gradient, curvature = self.model.normal_equations(x, self.data[rows])
        soft, precision, firmness = self.model.soft_rows, self.precision[rows], self.firmness[rows]
        strain = x @ soft.T - self.model.soft_means
        penalty = (strain**2).sum(axis=1) + (precision * x**2).sum(axis=1)
        return (
            (residual.view(float) ** 2).sum(axis=1) + firmness * penalty,
            residual,
            gradient - firmness[:, None] * (strain @ soft + precision * x),
            curvature + firmness[:, None, None] * (soft.T @ soft + precision[..., None] * np.eye(x.shape[1])),
        )

    def _step(
        self, x: np.ndarray, gradient: np.ndarray, curvature: np.ndarray, held: np.ndarray, damping: Damping
    ) -> np.ndarray:
        """Parameters that would cross a bound stop there, and the rest are solved for again."""
        low, high = self.model.low, self.model.high
        held = held | ((x <= low) & (gradient <= 0)) | ((x >= high) & (gradient >= 0))
        forced = np.zeros_like(x)
        for _ in range(3):
            remaining = gradient - (curvature @ forced[..., None])[..., 0]
            free = x + forced + _solve(curvature, remaining, held, damping)
            trial = np.clip(free, low, high)
            crossed = np.abs(trial - free) > 1e-12
            if not crossed.any():
                break
            forced, held = np.where(crossed, trial - x, forced), held | crossed
        return trial

    def _descend(self, rows: np.ndarray) -> None:
        damping = np.full(len(self.x), 1e-3)
        self.converged[rows] = False
        history = []
        for _ in range(MAX_STEPS):
            if not len(rows):
                break
            history.append(self.cost.copy())
            x, gradient, curvature = self.x[rows], self.gradient[rows], self.curvature[rows]
            trial = self._step(x, gradient, curvature, self.held[rows], damping[rows, None])
            step = trial - x
            expected = (step * (2 * gradient - (curvature @ step[..., None])[..., 0])).sum(axis=1)
            state = self._evaluate(rows, trial)
            gain = self.cost[rows] - state[0]
            better = gain > 0
            current = (self.x, self.cost, self.residual, self.gradient, self.curvature)
            for kept, new in zip(current, (trial, *state), strict=True):
                kept[rows[better]] = new[better]
            quality = np.clip(gain / np.maximum(expected, 1e-30), 0, 1)
            damping[rows] *= np.where(better, np.maximum(1 - (2 * quality - 1) ** 3, 0.1), 8)
            damping = np.maximum(damping, 1e-9)
            small = np.maximum(TOLERANCE, RELATIVE_TOLERANCE * self.cost[rows])
            done = (expected >= 0) & (expected < small) & (np.abs(gain) < small)
            if len(history) >= STALL_STEPS:
                done |= better & (history[-STALL_STEPS][rows] - self.cost[rows] < STALL * self.firmness[rows])
            self.converged[rows[done]] = True
            lowest = np.full(len(self.x), np.inf)
            np.minimum.at(lowest, self.owners, self.cost)
            beaten = self.cost[rows] - lowest[self.owners[rows]] > 30 * np.abs(expected) + 10
            rows = rows[~(done | (beaten & better))]


def _scaled(curvature: np.ndarray, held: np.ndarray, damping: Damping) -> tuple[np.ndarray, np.ndarray]:
    """The damped matrix with a unit diagonal, and the scales, which are zero for held parameters."""
    at = np.arange(held.shape[1])
    scale = ~held / np.sqrt(np.maximum(curvature[:, at, at], 1e-12))
    matrix = curvature * scale[:, None] * scale[..., None]
    matrix[:, at, at] = 1 + damping
    return matrix, scale


def _solve(curvature: np.ndarray, gradient: np.ndarray, held: np.ndarray, damping: Damping) -> np.ndarray:
    matrix, scale = _scaled(curvature, held, damping)
    return np.linalg.solve(matrix, (gradient * scale)[..., None])[..., 0] * scale
