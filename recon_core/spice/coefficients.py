"""The spatial coefficients: Lam's Eqs. 7 and 8, min ‖d − AU‖² + λ R(U), in units of the noise.

R is Σ w²|DU|² (`l2`) or 2 Σ w|DU| (`l1`), where |·| is the length over the subspace at one edge.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
import scipy.fft

from recon_core.model.geometry import Shape
from recon_core.parallel import chunks, cores, in_threads
from recon_core.subspace.solvers import DriftingSolve, Map, conjugate_gradients

Penalty = Literal["l1", "l2"]
Report = Callable[[int, int], None]
EDGE_CONTRAST = 0.04  # of the anatomy's bright level: a step of this size halves the squared weight
LEAST_WEIGHT = 0.1
TOLERANCE = 1e-3
RELAXATION = 1.5  # of ADMM's split variable, which converges sooner for overshooting
THREADED = 2**17  # values from which a second thread gains more than it costs
LEEWAY = 1.5  # of the limit on λ, so that it rarely binds when the noise level is right


class Edges:
    """Differences between neighbours, (axes, voxels, rank), and their weights from an anatomical image."""

    def __init__(self, shape: Shape, anatomy: np.ndarray | None = None) -> None:
        self.shape, self.axes = shape, [axis for axis in range(3) if shape[axis] > 1]
        self.weights = np.ones((len(self.axes), int(np.prod(shape)), 1), np.float32)
        if anatomy is not None and np.ptp(anatomy := np.abs(anatomy)) > 0:
            bright = np.quantile(anatomy[anatomy >= anatomy.mean()], 0.9)
            steps = np.abs(self.differences((anatomy / bright)[:, None]))
            inside = steps[:, anatomy >= anatomy.mean()]
            contrast = max(EDGE_CONTRAST, 2 * float(np.median(inside)))
            self.weights = np.maximum((1 + (steps / contrast) ** 2) ** -0.5, LEAST_WEIGHT).astype(np.float32)
        waves = np.meshgrid(*(4 * np.sin(np.pi * np.arange(n) / n) ** 2 for n in shape), indexing="ij")
        self.spectrum = np.sum(waves, axis=0).reshape(-1, 1).astype(np.float32)  # of DᴴD

    def _along(self, values: np.ndarray, axis: int) -> np.ndarray:
        """As (before, that axis, after)."""
        return values.reshape(math.prod(self.shape[:axis]), self.shape[axis], -1)

    def differences(self, x: np.ndarray) -> np.ndarray:
        steps = np.empty((len(self.axes), *x.shape), x.dtype)
        for own, axis in zip(steps, self.axes, strict=True):
            lines, out = self._along(x, axis), self._along(own, axis)
            np.subtract(lines[:, 1:], lines[:, :-1], out=out[:, :-1])
            np.subtract(lines[:, 0], lines[:, -1], out=out[:, -1])
        return steps

    def adjoint(self, steps: np.ndarray) -> np.ndarray:
        total = np.zeros(steps.shape[1:], steps.dtype)
        for own, axis in zip(steps, self.axes, strict=True):
            lines, out = self._along(own, axis), self._along(total, axis)
            out[:, 1:] += lines[:, :-1]
            out[:, 0] += lines[:, -1]
            total -= own
        return total

    def penalised(self, x: np.ndarray, stiffness: np.ndarray | np.floating) -> np.ndarray:
        """Dᴴ (stiffness ∘ D x)."""
        steps = self.differences(x)
        steps.view(steps.real.dtype)[...] *= stiffness
        return self.adjoint(steps)

    def filtered(self, x: np.ndarray, response: np.ndarray) -> np.ndarray:
        workers = cores() if x.size > THREADED else 1
        waves = scipy.fft.fftn(x.reshape(*self.shape, -1), axes=self.axes, workers=workers)
        waves *= response.reshape(*self.shape, -1)
        return scipy.fft.ifftn(waves, axes=self.axes, overwrite_x=True, workers=workers).reshape(x.shape)


@dataclass(frozen=True, eq=False)
class Problem:
    """`normal` is AᴴA, `rhs` Aᴴd, and `density` (voxels or 1, rank) about AᴴA's diagonal in k-space."""

    normal: Map
    rhs: np.ndarray
    density: np.ndarray
    edges: Edges

    def _inverse(self, stiffness: np.ndarray) -> Map:
        floor = 1e-6 * self.density.max(axis=0)
        response = (1 / (self.density + stiffness.mean() * self.edges.spectrum + floor)).astype(np.float32)
        return lambda x: self.edges.filtered(x, response)

    def quadratic(
        self, weight: float, start: np.ndarray | None, iterations: int, report: Report | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Eq. 7 with a weighted l2 norm: U (voxels, rank), and the relative change of each iteration."""
        stiffness, edges = np.float32(weight) * self.edges.weights**2, self.edges
        changes: list[float] = []
        last = [np.zeros_like(self.rhs) if start is None else start]

        def note(iteration: int, x: np.ndarray, _: float) -> None:
            changes.append(_change(x, last[0]))
            last[0] = x
            if report:
                report(iteration, iterations)

        x, _ = conjugate_gradients(
            lambda x: self.normal(x) + edges.penalised(x, stiffness),
            self.rhs,
            start=start,
            preconditioner=self._inverse(stiffness),
            iterations=iterations,
            tolerance=1e-5 if report else 1e-3,
            callback=note,
        )
        return x, np.array(changes or [0.0])

    def sparse(
        self, weight: float, coupling: float, start: np.ndarray, iterations: int, report: Report | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Eq. 7 with the l1 norm of Eq. 8: U and its changes, by ADMM on Q = DU with penalty `coupling`."""
        edges, x, changes = self.edges, start, []
        mu = np.float32(coupling)
        inverse, limit = self._inverse(np.array(mu)), np.float32(weight / coupling) * edges.weights

        def apply(x: np.ndarray) -> np.ndarray:
            return self.normal(x) + edges.penalised(x, mu)

        solve, split = DriftingSolve(apply, inverse, x), edges.differences(x)
        dual = np.zeros_like(split)
        for iteration in range(iterations):
            steps = edges.differences(x)
            in_threads(partial(_shrink, steps, split, dual, limit), chunks(len(x), THREADED // x.shape[1]))
            rhs = self.rhs + mu * edges.adjoint(steps)
            previous, x = x, solve.towards(rhs)
            changes.append(_change(x, previous))
            if report:
                report(iteration + 1, iterations)
            if iteration > 4 and changes[-1] < TOLERANCE:
                break
        return x, np.array(changes)


def _shrink(steps: np.ndarray, split: np.ndarray, dual: np.ndarray, limit: np.ndarray, voxels: slice) -> None:
    """ADMM's update of Q and of its dual at these voxels, in place. `steps` go from DU to Q less the dual."""
    steps, split, dual, limit = (own[:, voxels] for own in (steps, split, dual, limit))
    steps -= split
    steps *= np.float32(RELAXATION)
    steps += split
    steps += dual
    np.multiply(steps, np.minimum(limit / np.maximum(lengths(steps), 1e-30), 1), out=dual)
    np.subtract(steps, dual, out=split)
    np.subtract(split, dual, out=steps)


def lengths(steps: np.ndarray) -> np.ndarray:
    """Of each edge's differences: (axes, voxels, 1)."""
    parts = steps.view(steps.real.dtype)
    return np.sqrt(np.einsum("avl,avl->av", parts, parts))[..., None]


def _change(x: np.ndarray, previous: np.ndarray) -> float:
    step = x - previous
    return float(np.sqrt(np.vdot(step, step).real / max(float(np.vdot(x, x).real), 1e-30)))


def _crossing(excess: Callable[[float], float], guess: float, decades: float, steps: int) -> float:
    """Where a rising function passes zero: the middle of one of 2^steps cells, even in the logarithm.

    Bisection would find the same cell. The secant gets there sooner, and has `steps` tries to do so.
    """
    low, high = 0, 2**steps
    tried: list[tuple[int, float]] = []

    def at(place: float) -> float:
        return guess * 10 ** (decades * (place / 2 ** (steps - 1) - 1))

    while high - low > 1:
        place = (low + high) // 2
        if 2 <= len(tried) < steps:
            (a, before), (b, after) = tried[-2:]
            if (slope := (after - before) / (b - a)) > 0:
                place = round(min(max(b - after / slope, low + 1), high - 1))
        tried.append((place, excess(at(place))))
        low, high = (low, place) if tried[-1][1] > 0 else (place, high)
    return at(low + 0.5)


def _log_ratio(a: float, b: float) -> float:
    return math.log(max(a, 1e-30) / max(b, 1e-30))


def discrepancy_weights(
    image: np.ndarray, precision: np.ndarray, edges: Edges, penalty: Penalty
) -> tuple[float, float]:
    """λ for l2 and for l1 (zero unless asked for) by the discrepancy principle.

    `image` (voxels, rank) is the unregularised fit and `precision` one over its noise variance. Smoothing may
    move it by as much as the noise that it removes: the unknowns less the degrees of freedom that are
    left (Hall and Titterington, J R Stat Soc B 49:184, 1987). Samples outside the subspace do not count, so
    that an error of a per cent in the noise level does not decide the result.

    An overstated noise level would still flatten the maps, so λ stops where the penalty passes the degrees
    of freedom (MacKay, Neural Comput 4:415, 1992). With the true noise level, the two rules agree.
    """
    density, live = precision.mean(axis=0, keepdims=True), precision > 0
    probe = np.exp(2j * np.pi * np.random.default_rng(0).random(image.shape)).astype(np.complex64) * live

    def problem(values: np.ndarray) -> Problem:
        return Problem(lambda x: precision * x, precision * values, density, edges)

    def moved(x: np.ndarray) -> float:
        return float(np.sum(precision * np.abs(x - image) ** 2))

    def excess(weight: float) -> float:
        seen, x = in_threads(lambda values: problem(values).quadratic(weight, None, 15)[0], (probe, image))
        freedom = float(np.vdot(probe, seen).real)
        roughness = weight * float(np.sum((edges.weights * lengths(edges.differences(x))) ** 2))
        return max(_log_ratio(moved(x), live.sum() - freedom), _log_ratio(roughness, LEEWAY * freedom))

    quadratic = _crossing(excess, float(density.max()), 3, 7)
    if penalty == "l2":
        return quadratic, 0.0
    smooth = problem(image).quadratic(quadratic, None, 25)[0]
    typical = float(np.mean(edges.weights * lengths(edges.differences(smooth))))
    target = moved(smooth)

    def excess_l1(weight: float) -> float:
        return _log_ratio(moved(problem(image).sparse(weight, quadratic, smooth, 12)[0]), target)

    return quadratic, _crossing(excess_l1, quadratic * typical, 1, 5)
