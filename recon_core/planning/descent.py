"""A bounded quasi-Newton descent. Importing scipy.optimize takes longer than a whole default search."""

from collections.abc import Callable

import numpy as np

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]
LONGEST_STEP = 0.5


def descend(objective: Objective, x: np.ndarray, bounds: np.ndarray, iterations: int) -> np.ndarray:
    """Projected BFGS with backtracking, within |x| ≤ bounds. The objective may be infinite in places."""
    x = np.clip(x, -bounds, bounds)
    value, slope = objective(x)
    inverse, stalled = np.eye(len(x)), 0
    for _ in range(iterations if np.isfinite(value) else 0):
        free = (bounds > 0) & ~((np.abs(x) >= bounds) & (slope * x < 0))
        direction = -(inverse @ (slope * free)) * free
        direction *= LONGEST_STEP / max(np.abs(direction).max(), LONGEST_STEP)
        for _ in range(12):
            step = np.clip(x + direction, -bounds, bounds) - x
            new_value, new_slope = objective(x + step)
            if new_value <= value + 1e-4 * min(slope @ step, 0):
                break
            direction *= 0.3
        else:
            break
        change = (new_slope - slope) * free
        if (curvature := step @ change) > 1e-14:
            bent = inverse @ change
            cross = np.outer((0.5 + 0.5 * change @ bent / curvature) * step - bent, step / curvature)
            inverse += cross + cross.T
        stalled = stalled + 1 if value - new_value < 1e-5 * abs(value) else 0
        x, value, slope = x + step, new_value, new_slope
        if stalled == 3:
            break
    return x
