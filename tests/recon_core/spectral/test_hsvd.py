import numpy as np
import pytest
from scipy.linalg import hankel

from recon_core.errors import InputError
from recon_core.spectral.hsvd import hsvd, remove_band

DWELL = 5e-4
HZ, DAMPING = np.array([-330.0, -200, 4]), np.array([15.0, 22, 30])
AMPLITUDE = np.array([1j, 0.7, 900 - 300j])


def lines(points, damping=DAMPING):
    return AMPLITUDE * np.exp(np.outer(np.arange(points) * DWELL, 2j * np.pi * HZ - damping))


def noise(*shape):
    return np.random.default_rng(1).normal(size=(*shape, 2)) @ [1, 1j]


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
@pytest.mark.parametrize("points", [31, 512, 1021])
def test_recovers_lines_at_any_scale(points, scale):
    found = hsvd(lines(points).sum(1) * scale, DWELL, 20)
    np.testing.assert_allclose(found.frequency_hz, HZ, rtol=1e-6)
    np.testing.assert_allclose(found.damping_per_s, DAMPING, rtol=1e-6)
    np.testing.assert_allclose(found.amplitude / scale, AMPLITUDE, rtol=1e-6)


def test_agrees_with_a_dense_decomposition_and_repeats():
    fid = lines(400).sum(1) + 0.05 * noise(400)
    u = np.linalg.svd(hankel(fid[:201], fid[200:]))[0]
    poles = np.linalg.eigvals(np.linalg.pinv(u[:-1, :3]) @ u[1:, :3])
    found = hsvd(fid, DWELL, 3)
    np.testing.assert_allclose(found.frequency_hz, np.sort(np.angle(poles)) / (2 * np.pi * DWELL), atol=1e-3)
    assert np.array_equal(found.amplitude, hsvd(fid, DWELL, 3).amplitude)


def test_a_growing_line_does_not_mask_the_others():
    found = hsvd(lines(512, np.array([-60.0, 22, 30])).sum(1), DWELL, 3)
    np.testing.assert_allclose(found.amplitude, AMPLITUDE, rtol=1e-4)


@pytest.mark.parametrize("points", [1, 2, 3, 8, 64])
def test_degenerate_signals_stay_finite(points):
    fids = np.vstack([np.zeros(points), np.ones(points), np.eye(points)[[0, -1]], noise(points)])
    result = remove_band(fids, DWELL, -50, 50, 25)
    assert np.isfinite(result).all() and not result[0].any()


def test_removes_only_the_band():
    wanted = (lines(1024)[:, :2].sum(1) + 0.01 * noise(4, 1024)).astype(np.complex64)
    result = remove_band(wanted + lines(1024)[:, 2].astype(np.complex64), DWELL, -40, 60, 20)
    assert result.dtype == np.complex64
    assert np.linalg.norm(result - wanted) < 0.02 * np.linalg.norm(wanted)


def test_refuses_bad_input():
    with pytest.raises(InputError, match="finite"):
        hsvd(np.array([1, np.nan]), DWELL, 1)
    with pytest.raises(InputError, match="low to high"):
        remove_band(noise(1, 8), DWELL, 5, -5, 2)
