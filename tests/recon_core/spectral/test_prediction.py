import numpy as np
import pytest

from recon_core.fourier.periodic import aligned
from recon_core.model.kspace import KSpace
from recon_core.spectral.prediction import FADE, Predictor, continued, continued_times
from tests.recon_core.plain import noise

DWELL_S, POINTS = 1e-3, 100
RATES = 2j * np.pi * np.array([-325, -200, -178, 0]) - [15, 20, 18, 25]
AMPLITUDES = noise(30, 4)
STARTS_S = np.linspace(0, 2 * DWELL_S, 30)


def lines(times_s):
    """Damped exponentials, which have a value at any time: (shots, times)."""
    return np.sum(AMPLITUDES[:, None] * np.exp(times_s[..., None] * RATES), axis=-1)


def series():
    data = lines(STARTS_S[:, None] + DWELL_S * np.arange(POINTS)).astype(np.complex64)
    return KSpace(data[:, None], np.zeros((30, 1, 3)), STARTS_S, np.ones(30), DWELL_S)


@pytest.mark.parametrize("predictor", [Predictor(16, 8, 1e-6), Predictor(24, 96, 1e-9, strongest=10)])
def test_lines_are_continued_into_their_true_past_and_future_and_then_fade(predictor):
    longer = continued(series(), predictor)
    true = lines(STARTS_S[:, None] + continued_times(series(), longer.points))
    made = longer.data[:, 0]
    np.testing.assert_allclose(made[:, -2:], true[:, -2:], atol=2e-3)
    np.testing.assert_allclose(made[:, POINTS], true[:, POINTS], rtol=0.02)
    assert np.abs(made[:, POINTS + FADE - 1 : POINTS + FADE + 1]).max() < 0.03 * np.abs(true).max()


def test_zeros_and_single_samples_have_a_past_of_zeros():
    for signals in (np.zeros((3, 40)), np.ones((3, 1))):
        assert not Predictor(16, 8, 1e-6).before(signals, 5, 2).any()


def test_aligned_shots_are_the_lines_at_the_earliest_times():
    true = lines(DWELL_S * np.arange(POINTS))
    assert np.abs(aligned(series(), -200.0).data[:, 0] - true).max() < 1e-3 * np.abs(true).max()
