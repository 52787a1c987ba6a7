"""The figures behind the warnings about compartment means."""

import numpy as np
import pytest

from recon_core.compartments.channels import phase_coherence
from recon_core.compartments.slam import Sources, solve_slam


def test_a_gradient_that_moves_the_signal_off_the_encodes_shows_in_the_later_conditions():
    sources = Sources.on_grid(np.array([0, 0, 0, 1, 1, 0, 0, 0]), (8, 1, 1), 2)
    k = np.outer([-1, 0, 1], [1.0, 0, 0])
    field = np.exp(2j * np.pi * np.outer(sources.u[:, 0], [0, 3])).astype(np.complex64)
    solution = solve_slam(k, np.ones(3), sources, inhomogeneity=field)
    assert solution.condition < 5
    assert solution.conditions[1] > 100


def test_coherence_is_the_share_left_in_the_mean_and_one_in_noise():
    rng = np.random.default_rng(0)
    angle = np.linspace(0, 4, 20)
    vectors = np.column_stack([np.ones(20), np.exp(2j * angle)]) / np.sqrt(2)
    noise = rng.normal(size=(20, 2, 64)) + 1j * rng.normal(size=(20, 2, 64))
    signals = (vectors * np.exp(1j * angle)[:, None])[..., None] * np.exp((0.4j - 0.02) * np.arange(64))
    averaging = np.full((1, 20), 0.05)
    kept = abs(np.exp(1j * angle).mean())
    assert phase_coherence(signals + 0.02 * noise, vectors, averaging) == pytest.approx([kept], abs=0.02)
    assert phase_coherence(noise, vectors, averaging) == [1]
