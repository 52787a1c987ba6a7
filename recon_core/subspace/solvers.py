"""Iterative solvers for normal equations."""

from collections.abc import Callable

import numpy as np

from recon_core.errors import InputError
from recon_core.parallel import chunks, serial_blas

Map = Callable[[np.ndarray], np.ndarray]
REMEMBERED = 6  # directions of a drifting solve
BLOCK = 2**14  # values that are made double at once, within the cache


def _inner(a: np.ndarray, b: np.ndarray) -> float:
    """Re(aᴴb) in double precision, so that data of any scale neither overflow nor vanish."""
    a, b = a.ravel(), b.ravel()
    pairs = ((a[part].astype(complex), b[part].astype(complex)) for part in chunks(len(a), BLOCK))
    with serial_blas():
        return float(sum(np.vdot(*pair).real for pair in pairs))


def conjugate_gradients(
    apply: Map,
    rhs: np.ndarray,
    *,
    start: np.ndarray | None = None,
    preconditioner: Map | None = None,
    tolerance: float,
    iterations: int,
    callback: Callable[[int, np.ndarray, float], object] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Solve apply(x) = rhs for a Hermitian, positive semidefinite map. The whole array is one unknown.

    Returns x and |rhs − apply(x)| / |rhs| at the start and after each iteration: the solve has converged if
    the last is within `tolerance`. `preconditioner` approximates the inverse of `apply`.
    `callback(iteration, x, residual)` follows each iteration.
    """
    size = _inner(rhs, rhs) ** 0.5
    if not np.isfinite(size):
        raise InputError("The data to solve for are not all finite. Check the samples and the maps.")
    if size == 0:
        return np.zeros_like(rhs), np.zeros(1)
    x, residual = (np.zeros_like(rhs), rhs) if start is None else (start.copy(), rhs - apply(start))
    history = [_inner(residual, residual) ** 0.5 / size]
    direction, previous = np.zeros_like(rhs), float("inf")
    for iteration in range(1, iterations + 1):
        if history[-1] <= tolerance:
            break
        step = residual if preconditioner is None else preconditioner(residual)
        energy = _inner(residual, step)
        direction, previous = step + energy / previous * direction, energy
        image = apply(direction)
        curvature = _inner(direction, image)
        if not np.isfinite(curvature):
            raise InputError("The solve left the range of finite numbers. Check the maps and the weights.")
        if curvature <= 0 or energy <= 0:
            break
        x = x + energy / curvature * direction
        residual = residual - energy / curvature * image
        history.append(_inner(residual, residual) ** 0.5 / size)
        if callback is not None:
            callback(iteration, x, history[-1])
    return x, np.array(history)


class DriftingSolve:
    """Follows the solution of apply(x) = rhs while rhs changes, as in ADMM, at one product a step.

    The map stays the same, so the last few conjugate directions and their images serve again at no cost.
    """

    def __init__(self, apply: Map, preconditioner: Map, start: np.ndarray) -> None:
        self.apply, self.preconditioner, self.steps = apply, preconditioner, 0
        self.x, self.applied = start, apply(start).astype(start.dtype)
        self.directions, self.images = np.zeros((2, REMEMBERED, self._real(start).size), start.real.dtype)

    def _real(self, values: np.ndarray) -> np.ndarray:
        return values.astype(self.x.dtype, copy=False).ravel().view(self.x.real.dtype)

    def _shaped(self, flat: np.ndarray) -> np.ndarray:
        return flat.view(self.x.dtype).reshape(self.x.shape)

    def _move(self, rhs: np.ndarray, along: slice) -> None:
        sizes = self.directions[along] @ self._real(rhs - self.applied)
        self.x = self.x + self._shaped(sizes @ self.directions[along])
        self.applied += self._shaped(sizes @ self.images[along])

    def towards(self, rhs: np.ndarray) -> np.ndarray:
        """The best x along the known directions and one more."""
        known, slot = slice(min(self.steps, REMEMBERED)), self.steps % REMEMBERED
        self._move(rhs, known)
        step = self._real(self.preconditioner(rhs - self.applied))
        step = step - (self.images[known] @ step) @ self.directions[known]
        image = self._real(self.apply(self._shaped(step)))
        if (curvature := float(step @ image)) > 0:
            self.directions[slot], self.images[slot] = step / curvature**0.5, image / curvature**0.5
            self._move(rhs, slice(slot, slot + 1))
            self.steps += 1
        return self.x
