import numpy as np
import pytest

from recon_core.fourier.csi import Fourier, kspace_filter
from recon_core.model.kspace import KSpace
from tests.recon_core.plain import assert_close, dft, noise, steps

SHAPE = (6, 5, 2)
K = steps(*SHAPE)
REPEATS = np.round(6 / (1 + np.linalg.norm(K, axis=1)))
FILTERS = ["none", "hann", "hamming", "acquired"]


def acquire(image, k=K, repeats=None):
    return KSpace.phase_encoded(np.tensordot(dft(k, SHAPE), image, 1).astype(np.complex64), k, 5e-4, repeats)


def test_full_sampling_returns_the_object():
    image = noise(60, 3, 4)
    assert_close(Fourier(SHAPE, SHAPE).channels(acquire(image)), image)


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("shape", [SHAPE, (12, 16, 3)])
def test_a_uniform_object_keeps_its_value(name, shape):
    kspace = acquire(np.full((60, 1, 1), 2 - 1j), repeats=REPEATS)
    for kept in (kspace, kspace.take(np.abs(K).max(axis=1) <= 1)):
        assert_close(Fourier(SHAPE, shape, name).channels(kept), np.full((np.prod(shape), 1, 1), 2 - 1j))


def test_zero_filling_leaves_voxel_centres_where_they_were():
    image = noise(60, 1, 1)
    fine = Fourier(SHAPE, (18, 15, 2)).channels(acquire(image)).reshape(18, 15, 2)
    assert_close(fine[1::3, 1::3], image.reshape(SHAPE))


@pytest.mark.parametrize(("name", "window"), [("hann", np.hanning), ("hamming", np.hamming)])
@pytest.mark.parametrize("sign", [1, -1])
def test_filters_are_the_usual_windows_whichever_way_k_runs(name, window, sign):
    kspace = KSpace.phase_encoded(noise(40, 1, 1), sign * steps(8, 5, 1), 1e-3)
    assert_close(kspace_filter(name, kspace), np.outer(window(9)[:8], window(11)[1::2]).ravel())


@pytest.mark.parametrize("name", FILTERS)
def test_noise_gain_predicts_the_noise(name):
    kspace = KSpace.phase_encoded(noise(60, 1, 2000) / np.sqrt(REPEATS)[:, None, None], K, 1e-3, REPEATS)
    fourier = Fourier(SHAPE, (8, 8, 2), name)
    assert fourier.channels(kspace).std() == pytest.approx(fourier.noise_gain(kspace), rel=0.02)


@pytest.mark.parametrize("name", ["none", "hamming"])
def test_combining_in_blocks_equals_combining_the_images(name, monkeypatch):
    kspace, vectors = acquire(noise(60, 5, 4)), noise(60, 5)
    fourier = Fourier(SHAPE, SHAPE, name)
    expected = np.einsum("vc,vct->vt", vectors.conj(), fourier.channels(kspace))
    monkeypatch.setattr("recon_core.fourier.encoding.BLOCK_BYTES", 4000)
    assert_close(fourier.combined(kspace, vectors), expected)


@pytest.mark.parametrize(
    ("shape", "stretch"), [((6, 5, 4), 1), ((12, 14, 1), 1), ((1, 9, 1), 0.9), ((6, 5, 1), None)]
)
def test_blocks_and_threads_give_the_plain_sum(shape, stretch, monkeypatch):
    from recon_core.fourier.encoding import central_encodes, grid_encoding_matrix

    monkeypatch.setattr("recon_core.fourier.encoding.BLOCK_BYTES", 50_000)
    monkeypatch.setattr("recon_core.fourier.csi.THREAD_VALUES", 1)
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    rng = np.random.default_rng(0)
    k = central_encodes(shape)[1:] * stretch if stretch else rng.uniform(-2, 2, (40, 3))
    data, vectors = (
        rng.normal(size=(*s, 2)).view(complex)[..., 0] for s in ((len(k), 3, 75), (np.prod(shape), 3))
    )
    kspace = KSpace.phase_encoded(data.astype(np.complex64), k, 1e-3, rng.integers(1, 4, len(k)))
    fourier = Fourier(shape, shape, "acquired")
    images = np.tensordot(grid_encoding_matrix(k, shape).conj().T * fourier.weights(kspace), data, 1)
    assert np.allclose(fourier.channels(kspace), images, atol=1e-5)
    assert np.allclose(
        fourier.combined(kspace, vectors), np.einsum("vc,vct->vt", vectors.conj(), images), atol=1e-5
    )


@pytest.mark.parametrize("encodes", [7, 60])
def test_coil_statistics_are_those_of_the_plain_images(encodes, monkeypatch):
    """Few encodes go by their correlation, and many by blocks."""
    monkeypatch.setattr("recon_core.fourier.encoding.BLOCK_BYTES", 4000)
    k = K[np.random.default_rng(1).permutation(len(K))[:encodes]]
    kspace, fourier = acquire(noise(60, 3, 70), k), Fourier(SHAPE, SHAPE, "hamming")
    images = np.tensordot(dft(k, SHAPE).conj().T * fourier.weights(kspace), kspace.data, 1) / 5
    grams, start = fourier.coil_statistics([kspace], 5.0)
    assert_close(grams, images @ images.conj().swapaxes(1, 2))
    assert_close(start, images[..., 0])
