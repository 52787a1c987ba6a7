"""Iterative solvers for normal equations."""

from collections.abc import Callable

import numpy as np

from recon_core.errors import InputError
from recon_core.parallel import serial_blas

Map = Callable[[np.ndarray], np.ndarray]


def _inner(a: np.ndarray, b: np.ndarray) -> float:
    """Re(aᴴb) in double precision, so that data of any scale neither overflow nor vanish."""
    with serial_blas():
        return float(np.vdot(a.astype(complex, copy=False), b.astype(complex, copy=False)).real)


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
