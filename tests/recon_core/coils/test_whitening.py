import numpy as np
import pytest

from recon_core.coils.whitening import NoiseStatistics
from tests.recon_core.plain import assert_close, noise

MIXING = noise(5, 5) + np.diag([1, 2, 3, 4, 8])


def whitener(*readouts):
    statistics = NoiseStatistics(len(readouts[0][0]))
    for samples, dwell_s in readouts:
        statistics.add(samples.astype(np.complex64), dwell_s)
    return statistics.whitener()


@pytest.mark.parametrize("scale", [1e-20, 1, 1e12])
def test_whitened_noise_is_uncorrelated_and_keeps_its_mean_power(scale):
    samples = scale * (MIXING @ noise(5, 500) + 3)
    result = whitener((samples, 1e-5))
    power = np.cov(samples).diagonal().real.mean()
    assert_close(np.cov(result.matrix @ samples), power * np.eye(5))
    assert (result.dead, result.warning) == ((), "")


def test_readouts_of_different_dwell_estimate_one_density():
    readouts = [(MIXING @ noise(5, 8000, seed=n) / np.sqrt(d), d) for n, d in enumerate((5e-6, 4e-4))]
    result = whitener(*readouts)
    truth = MIXING @ MIXING.conj().T
    assert result.density == pytest.approx(truth.diagonal().real.mean(), rel=0.02)
    assert_close(result.matrix @ truth @ result.matrix.conj().T, result.density * np.eye(5), 0.04)


def test_dead_channels_are_dropped():
    samples = MIXING @ noise(5, 500)
    samples[1], samples[3] = 0, 1e-5 * samples[3]
    result = whitener((samples, 1.0))
    assert result.dead == (1, 3)
    assert not result.matrix[:, [1, 3]].any()
    assert_close(np.cov(result.matrix @ samples), result.density * np.eye(3))


def test_too_few_samples_only_equalise_the_levels():
    samples = MIXING @ noise(5, 30)
    result = whitener((samples, 1.0))
    assert "too few samples" in result.warning
    assert_close(result.matrix, np.diag(np.sqrt(result.density) / samples.std(axis=1, ddof=1)))


def test_copied_channels_are_regularised():
    result = whitener((noise(3, 500)[[0, 1, 2, 1]], 1.0))
    assert "copy" in result.warning
    assert np.linalg.cond(result.matrix) < 100


def test_one_channel_is_unchanged():
    assert_close(whitener((7 * noise(1, 99), 1e-4)).matrix, [[1]])


@pytest.mark.parametrize("samples", [np.zeros((3, 50)), np.full((3, 50), np.nan), noise(3, 0), noise(3, 1)])
def test_useless_noise_gives_no_whitener(samples):
    assert whitener((samples, 1e-5)) is None
