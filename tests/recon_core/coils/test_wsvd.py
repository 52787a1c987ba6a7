import numpy as np
import pytest

from recon_core.coils.wsvd import coil_vectors, combine
from tests.recon_core.plain import assert_close, noise

SENS = 2 + noise(40, 6)
FID = np.exp((0.3j - 0.02) * np.arange(100))
SIGNALS = (SENS[:, :, None] * FID + 0.2 * noise(40, 6, 100)).astype(np.complex64)


@pytest.mark.parametrize("scale", [1e-25, 1e-8, 1, 1e8, 1e22])
def test_the_combination_is_the_leading_term_of_the_svd(scale):
    u, s, vh = np.linalg.svd(SIGNALS.astype(complex), full_matrices=False)
    vectors = coil_vectors(SIGNALS * np.float32(scale))
    rank_one = vectors[:, :, None] * combine(vectors, SIGNALS)[:, None]
    assert_close(rank_one, u[:, :, :1] * s[:, :1, None] * vh[:, :1])


def test_the_phase_of_the_object_survives():
    phase = np.exp(1j * np.linspace(-3, 3, 40))[:, None, None].astype(np.complex64)
    assert_close(coil_vectors(SIGNALS * phase), coil_vectors(SIGNALS))


def test_a_phased_combination_starts_real_and_positive():
    start = combine(coil_vectors(SIGNALS, phased=True), SIGNALS)[:, 0]
    assert_close(start, np.abs(start))


def test_one_channel_and_empty_locations_pass_through():
    assert_close(combine(coil_vectors(SIGNALS[:, :1]), SIGNALS[:, :1]), SIGNALS[:, 0])
    assert_close(np.linalg.norm(coil_vectors(0 * SIGNALS, phased=True), axis=1), np.ones(40))


def test_many_voxels_get_the_singular_vectors_too():
    rng = np.random.default_rng(0)
    coils, noise = (rng.normal(size=(1000, 8, n, 2)).view(complex)[..., 0] for n in (1, 64))
    signals = (0.7 * coils * np.exp(-np.arange(64) / 50) + noise).astype(np.complex64)
    signals[0] = 0
    match = np.abs(
        np.sum(coil_vectors(signals).conj() * np.linalg.svd(signals, full_matrices=False)[0][..., 0], axis=1)
    )
    assert np.isfinite(match).all() and match[1:].min() > 0.9999
