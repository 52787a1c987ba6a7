import numpy as np
import pytest

from recon_core.fitting.quantify import detectability, initial_amplitude, ratio, saturation


def test_saturation_is_the_steady_state_of_repeated_pulses():
    mz, flip = 1.0, np.radians(35)
    for _ in range(500):
        mz = 1 + (mz * np.cos(flip) - 1) * np.exp(-0.9 / 3.8)
    assert saturation(0.9, 3.8, 35) == pytest.approx(mz * np.sin(flip))


def test_the_bound_of_a_ratio_is_the_scatter_of_correlated_draws():
    mean, root = np.array([10.0, 6.0, 4.0]), np.array([[0.2, 0, 0], [0.1, 0.1, 0], [0, -0.2, 0.3]])
    draws = mean + np.random.default_rng(0).standard_normal((20000, 3)) @ root.T
    value, sd = ratio(mean, root @ root.T, np.array([2.0, 0, 0]), np.array([0, 1.0, -0.3]))
    assert value == pytest.approx(20 / 4.8)
    assert sd == pytest.approx(np.std(2 * draws[:, 0] / (draws[:, 1] - 0.3 * draws[:, 2])), rel=0.03)


def test_a_ratio_over_nothing_is_not_a_number():
    assert np.isnan(
        ratio(np.array([1.0, 1, 9]), np.eye(3), np.array([1.0, 0, 0]), np.array([0, 1, -0.2]))
    ).all()


def test_the_water_amplitude_ignores_lineshape_phase_and_first_sample():
    t = 1e-3 + np.arange(512) / 2000
    fid = 7 * np.exp(-20 * t - 400 * t**2 + 3j * np.exp(-t / 0.01))
    fid[0] /= 2
    found = initial_amplitude(np.array([fid, 0 * fid]), t)
    assert found[0] == pytest.approx(7) and np.isnan(found[1])


def test_noise_is_told_from_a_weak_line():
    noise = np.random.default_rng(1).standard_normal((200, 512, 2)) @ [1, 1j] / np.sqrt(2)
    line = np.exp((600j - 25) * np.arange(512) / 1000) * 1.6
    assert np.mean(detectability(noise, 1e-3, (5, 25)) > 3.5) < 0.03
    assert np.mean(detectability(noise + line, 1e-3, (5, 25)) > 3.5) > 0.99
