import numpy as np
import pytest

from recon_core.errors import InputError
from recon_core.fourier.unfolding import Unfolding
from tests.recon_core.plain import assert_close, dft, noise, steps

SHAPE = (6, 5, 1)
SENS = (noise(30, 4) * np.geomspace(0.05, 1, 30)[:, None]).astype(np.complex64)
SENS[[0, 7, 29]] = 0
CASES = {  # encodes, sensitivities, the branch that they take
    "central": (steps(3, 4, 1), None, "diagonal"),
    "full with coils": (steps(*SHAPE), SENS, "diagonal"),
    "folded": (steps(3, 5, 1) * [2, 1, 1], SENS, "image_side"),
    "aliased": (steps(7, 6, 1), None, "image_side"),
    "fractional": (steps(4, 3, 1) * 0.6 + [0.1, 0, 0], None, "signal_side"),
    "few with coils": (steps(2, 2, 1), SENS, "signal_side"),
    "coils alone": (steps(1, 1, 1), SENS, "signal_side"),
}


@pytest.mark.parametrize("threshold", [0, 0.02, 0.3])
@pytest.mark.parametrize("name", CASES)
def test_every_branch_equals_pinv(name, threshold):
    k, sens, branch = CASES[name]
    coils = 1 if sens is None else 4
    repeats = 1.0 + np.arange(len(k)) % 3
    unfolding = Unfolding(k, SHAPE, sens, np.sqrt(repeats), threshold)
    assert getattr(unfolding, branch) is not None
    w = np.ones(len(k) * coils) if branch == "diagonal" else np.repeat(np.sqrt(repeats), coils)
    expected = np.linalg.pinv(w[:, None] * dft(k, SHAPE, sens), max(threshold, 1e-9)) * w
    left, data = noise(3, 30), noise(len(k), coils, 5).astype(np.complex64)
    assert_close(unfolding.matrix(), expected)
    assert_close(unfolding.rows(left), left @ expected)
    assert_close(unfolding.image(data), expected @ data.reshape(-1, 5), 1e-4)
    covariance = expected @ np.diag(np.repeat(1 / repeats, coils)) @ expected.conj().T
    assert_close(unfolding.noise_gain(repeats), np.sqrt(covariance.diagonal().real))


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_units_of_the_sensitivities_do_not_matter(scale):
    k, image = CASES["folded"][0], noise(30, 2) * SENS.any(axis=1)[:, None]
    data = (dft(k, SHAPE, SENS * scale) @ image).reshape(len(k), 4, 2).astype(np.complex64)
    assert_close(Unfolding(k, SHAPE, SENS * scale, np.ones(len(k)), 0).image(data), image, 1e-4)


def test_empty_sensitivities_are_refused():
    with pytest.raises(InputError, match="zero in every voxel"):
        Unfolding(steps(2, 2, 1), SHAPE, 0 * SENS, np.ones(4), 0.02)
