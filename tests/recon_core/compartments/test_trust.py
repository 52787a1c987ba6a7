"""The figures behind the warnings about compartment means."""

import numpy as np

from recon_core.compartments.slam import Sources, solve_slam


def test_a_gradient_that_moves_the_signal_off_the_encodes_shows_in_the_later_conditions():
    sources = Sources.on_grid(np.array([0, 0, 0, 1, 1, 0, 0, 0]), (8, 1, 1), 2)
    k = np.outer([-1, 0, 1], [1.0, 0, 0])
    field = np.exp(2j * np.pi * np.outer(sources.u[:, 0], [0, 3])).astype(np.complex64)
    solution = solve_slam(k, np.ones(3), sources, inhomogeneity=field)
    assert solution.condition < 5
    assert solution.conditions[1] > 100
