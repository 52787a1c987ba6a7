import numpy as np
import pytest

from recon_core.errors import InputError
from recon_core.spectral.oversampling import remove_oversampling
from tests.recon_core.plain import assert_close, noise


@pytest.mark.parametrize(("points", "factor", "spare"), [(32, 2, 0), (33, 2, 1), (31, 4, 3), (32, 1, 0)])
def test_lines_in_the_band_are_kept_and_others_do_not_fold_in(points, factor, spare):
    t = np.arange(points * factor + spare) / (points * factor)
    cycles = np.arange(points) - points // 2
    inside = noise(2, points) @ np.exp(2j * np.pi * np.outer(cycles, t))
    outside = (factor > 1) * np.exp(2j * np.pi * (cycles[-1] + 1) * t)
    signals = (inside + outside).astype(np.complex64)
    before = signals.copy()
    result = remove_oversampling(signals, factor)
    assert_close(result, inside[:, : points * factor : factor])
    assert result.dtype == np.complex64
    assert np.array_equal(signals, before)


def test_noise_variance_falls_as_the_dwell_grows():
    assert remove_oversampling(noise(8, 4096), 2).var() == pytest.approx(0.5, rel=0.03)


@pytest.mark.parametrize("factor", [0, 5])
def test_an_impossible_factor_is_refused(factor):
    with pytest.raises(InputError, match="oversampling"):
        remove_oversampling(noise(1, 4), factor)
