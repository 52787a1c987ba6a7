"""The coil's shading, as the exponential of a polynomial."""

from itertools import product

import numpy as np

SAMPLES = 12_000
ROUNDS = 12
RIDGE = 1e-5  # keeps terms that the samples do not determine near zero


def shading(
    image: np.ndarray, where: np.ndarray, degree: int, spacing: np.ndarray, width: float, lean: float = 0.3
) -> np.ndarray:
    """The smooth level of the commonest bright tissue in `where`, which in a brain is white matter.

    Voxels whose logarithm is further than about `width` from that level have no say, and darker ones have
    `lean` times the say of brighter ones.
    """
    indices = np.flatnonzero(where & (image > 0))
    if not len(indices):
        return np.ones_like(image)
    indices = np.random.default_rng(0).choice(indices, min(SAMPLES, len(indices)), replace=False)
    points = np.transpose(np.unravel_index(indices, image.shape))
    powers = []
    for n, mm, own in zip(image.shape, spacing, points.T, strict=True):
        # A polynomial runs wild beyond its samples, so it is held at their bounds.
        position = (np.clip(np.arange(n), own.min(), own.max()) - own.mean()) * mm / 100
        powers.append(position[:, None] ** np.arange(degree + 1))
    terms = np.array([term for term in product(range(degree + 1), repeat=3) if sum(term) <= degree])
    design = np.prod([powers[axis][points[:, axis]][:, terms[:, axis]] for axis in range(3)], axis=0)
    logs = np.log(image[tuple(points.T)])
    penalty = RIDGE * len(points) * np.diag(terms.sum(axis=1) ** 2.0)
    weights = np.ones(len(points))
    for scale in np.geomspace(4 * width, width, ROUNDS):
        weighted = design.T * weights
        fit = np.linalg.solve(weighted @ design + penalty, weighted @ logs)
        excess = logs - design @ fit
        weights = np.where(excess > 0, 1, lean) / (1 + (excess / scale) ** 2) ** 2
    coefficients = np.zeros((degree + 1,) * 3)
    coefficients[tuple(terms.T)] = fit
    field = np.einsum("abc,xa,yb,zc->xyz", coefficients, *powers, optimize=True)
    fitted = design @ fit
    return np.exp(np.clip(field, fitted.min() - 0.5, fitted.max() + 0.5)).astype(np.float32)
