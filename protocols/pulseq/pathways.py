"""Crushers and spoilers that leave every unwanted coherence pathway dephased. Areas are in 1/m.

A refocusing pulse has the same area on both sides. A pathway whose order is p before it and p′ after it
gains (p + p′) times that area, and only the wanted one has p + p′ = 0 at every pulse.
"""

from itertools import product

import numpy as np

CYCLES = 4  # of dephasing across the smallest side of a voxel, at least
LEAST_PER_M = 600.0  # three cycles across a scalp of 5 mm
GROWTH = 1.1
# Diagonals only: a crusher along one axis leaves the signal of any flat face across it, such as a phantom's.
DIRECTIONS = np.array(list(product((1, -1), repeat=3))) / np.sqrt(3)
# No sum of these with weights of −1, 0 and 1 is shorter than a half.
AFTER_READOUT = np.array([[0.5, -0.5, 0.0]])
AFTER_SATURATIONS = np.array([[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0], [0.5, 0.5, 0.5]])


def needed_per_m(voxel_m: np.ndarray, reach: np.ndarray) -> float:
    """With room for the encodes, which may work against a crusher."""
    return max(CYCLES / float(voxel_m.min()), LEAST_PER_M) + float(np.linalg.norm(reach))


def _orders(intervals: int) -> np.ndarray:
    return np.array(list(product((-1, 0, 1), repeat=intervals))).reshape(3**intervals, intervals)


def _weights(pulses: int) -> np.ndarray:
    """p + p′ at each refocusing pulse, for every pathway that ends in the order that is received."""
    orders = np.column_stack([_orders(pulses), -np.ones(3**pulses)])
    return orders[:, :-1] + orders[:, 1:]


def crushers(halves: np.ndarray, needed: float) -> np.ndarray:
    """The smallest crushers of one size, (pulses, 3). `halves` are half of each pulse's own gradient."""
    if not len(halves):
        return halves
    weights = _weights(len(halves))
    weights = weights[weights.any(axis=1)]
    choices = np.array(list(product(*(DIRECTIONS[DIRECTIONS @ half >= 0] for half in halves))))
    fixed, added = weights @ halves, weights @ choices
    constant, linear, square = (fixed**2).sum(axis=1), 2 * (fixed * added).sum(axis=2), (added**2).sum(axis=2)
    size = needed
    while True:
        worst = np.round((constant + size * (linear + size * square)).min(axis=1) / needed**2, 6)
        if worst.max() >= 1:
            return size * choices[np.argmax(worst)]
        size *= GROWTH


def spoilers(saturations: int, lead: np.ndarray, sides: np.ndarray, needed: float) -> np.ndarray:
    """The spoiler after the readout, and then one for each saturation pulse of the next shot.

    What they dephase must not come back through `lead`, the excitation's gradient up to its centre, or
    through `sides`, the area on each side of each refocusing pulse.
    """
    pattern = np.vstack([AFTER_READOUT, AFTER_SATURATIONS[:saturations]])
    orders = _orders(len(pattern))
    orders = orders[orders.any(axis=1)]
    later = (_weights(len(sides)) @ sides)[:, None] + orders[:, -1:] * lead
    size = 2 * needed
    while np.linalg.norm(later + size * orders @ pattern, axis=-1).min() < needed:
        size *= GROWTH
    return size * pattern
