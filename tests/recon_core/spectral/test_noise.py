import numpy as np
import pytest
from scipy import signal, stats

from recon_core.model.kspace import KSpace
from recon_core.spectral.noise import fid_noise_sd, noise_variance, periodogram

DWELL_S, POINTS = 5e-4, 512
TIMES_S = np.arange(POINTS) * DWELL_S


def white(sd, *shape):
    return np.random.default_rng(0).normal(0, sd / np.sqrt(2), (*shape, 2)) @ np.array([1, 1j])


def test_the_variance_is_the_mean_of_an_exponential_distribution():
    power = stats.expon(scale=7.0).ppf(np.linspace(0, 1, 1001)[1:-1])
    assert noise_variance(power) == pytest.approx(7.0)


def test_the_periodogram_is_scipys():
    fids = white(2.0, 3, 50)
    taper = signal.windows.hann(52)[1:-1]
    expected = signal.periodogram(fids, window=taper, detrend=False, return_onesided=False)[1]
    np.testing.assert_allclose(periodogram(fids), expected)


def test_lines_that_still_ring_far_above_the_noise_raise_it_by_under_a_tenth():
    lines = 100 * np.exp(np.outer(TIMES_S, 2j * np.pi * np.array([-325, -200, 3]) - 10)).sum(axis=1)
    found = np.sqrt(noise_variance(periodogram((lines + white(1.0, 200, POINTS))[:, POINTS // 2 :]), axis=1))
    assert 1 < found.mean() < 1.1


@pytest.mark.parametrize("scale", [1e-25, 1.0, 1e25])
def test_the_sd_is_that_of_one_readout_and_the_rms_over_channels(scale):
    repeats, k = 1 + np.arange(200) % 4, np.outer(np.arange(200), [1, 0, 0])
    data = white(scale, 200, 2, POINTS) * [[1], [7]] / np.sqrt(repeats)[:, None, None]
    data[:100] *= 50  # the centre of k-space is not looked at
    fids = KSpace.phase_encoded(data.astype(np.complex64), k, DWELL_S, repeats)
    assert fid_noise_sd(fids) / scale == pytest.approx(5, rel=0.02)


def test_a_band_leaves_out_the_noise_beyond_it():
    gain = np.where(np.fft.fftfreq(POINTS) < 0, 1, 10)
    data = np.fft.ifft(np.fft.fft(white(3.0, 400, 1, POINTS)) * gain)
    fids = KSpace.phase_encoded(data, np.outer(np.arange(400), [1, 0, 0]), DWELL_S)
    assert fid_noise_sd(fids, (-900.0, -100.0)) == pytest.approx(3, rel=0.03)
