"""The penalised fits against their costs written plainly, and echo trains against exact FIDs."""

import numpy as np
import pytest
from scipy.optimize import minimize

from recon_core.model.kspace import KSpace
from recon_core.spice.coefficients import Edges, Problem, _crossing
from recon_core.spice.samples import as_fids

SHAPE = (4, 3, 2)
RANDOM = np.random.default_rng(1)
EDGES = Edges(SHAPE, RANDOM.random(24))
IMAGE = RANDOM.normal(size=(24, 2))
PROBLEM = Problem(lambda x: x, IMAGE.astype(np.complex64), np.ones((1, 2)), EDGES)


def minimum(penalty):
    def cost(x):
        cube = x.reshape(*SHAPE, 2)
        squares = np.array([np.sum((np.roll(cube, -1, axis) - cube) ** 2, axis=3) for axis in range(3)])
        return np.sum((x - IMAGE.ravel()) ** 2) + penalty(EDGES.weights.ravel(), squares.ravel())

    return minimize(cost, IMAGE.ravel()).x.reshape(24, 2)


def test_differences_have_their_adjoint():
    steps = RANDOM.normal(size=(3, 24, 2))
    assert np.isclose(np.vdot(EDGES.differences(IMAGE), steps), np.vdot(IMAGE, EDGES.adjoint(steps)))


def test_l2_finds_the_minimum():
    wanted = minimum(lambda w, squares: 0.7 * w**2 @ squares)
    assert np.abs(PROBLEM.quadratic(0.7, None, 50)[0] - wanted).max() < 5e-3


def test_admm_finds_the_minimum():
    wanted = minimum(lambda w, squares: 0.2 * w @ np.sqrt(squares + 1e-8))
    assert np.abs(PROBLEM.sparse(0.1, 0.5, PROBLEM.rhs, 200)[0] - wanted).max() < 0.01


@pytest.mark.parametrize("root", [1e-9, 0.03, 1.7, 800, 1e9])
def test_the_search_for_lambda_ends_in_the_cell_of_the_crossing(root):
    found = _crossing(lambda x: np.tanh(3 * np.log(x / root)), 1.0, 3, 7)
    assert np.log10(found) == pytest.approx(np.clip(np.log10(root), -3, 3), abs=3.001 / 128)


def test_bipolar_trains_become_even_fids():
    kx = np.tile(np.r_[-4:4, 3:-5:-1], 32)
    k = np.stack([kx, 0 * kx, 0 * kx], axis=1)[None].astype(float)

    def signal(kx, t):
        return (5 + kx) * np.exp((-2j * np.pi * 310 - 15) * t)

    train = signal(kx, 1e-4 * np.arange(len(kx)))[None, None]
    fids = as_fids(KSpace(train, k, np.zeros(1), np.ones(1), 1e-4), (-500, 0))
    assert np.isclose(fids.dwell_s, 8e-4)
    wanted = signal(fids.k[..., 0], fids.times)
    assert np.linalg.norm(fids.data[:, 0] - wanted) < 0.03 * np.linalg.norm(wanted)
