import numpy as np
import pytest

from recon_core.errors import InputError
from recon_core.fourier import encoding
from recon_core.fourier.encoding import GridEncoding
from tests.recon_core.plain import assert_close, dft, noise, steps

rng = np.random.default_rng(1)
FULL = steps(6, 5, 4)
ENCODES = {
    "shuffled lattice": rng.permutation(FULL),
    "elliptical": FULL[np.linalg.norm(FULL / [3, 2.5, 2], axis=1) <= 1],
    "fractional lattice": steps(3, 4, 2) * [0.7, 1.3, 0.45] + 0.2,
    "scattered": rng.uniform(-3, 3, (17, 3)),
    "repeated": FULL[[3, 50, 3, 71]],
    "centre": np.zeros((1, 3)),
    "one off centre": np.array([[1.0, -0.5, 2]]),
}


@pytest.mark.parametrize("shape", [(6, 5, 4), (7, 8, 1), (1, 9, 1), (1, 1, 1)])
@pytest.mark.parametrize("name", ENCODES)
def test_operator_is_the_exact_dft_and_has_its_adjoint(name, shape):
    k = ENCODES[name]
    exact, operator = dft(k, shape), GridEncoding(k, shape)
    x, y = noise(exact.shape[1], 2, 3), noise(len(k), 2, 3, seed=1)
    assert_close(operator.forward(x), np.tensordot(exact, x, 1), 1e-7)
    assert_close(operator.adjoint(y), np.tensordot(exact.conj().T, y, 1), 1e-7)
    assert np.vdot(y, operator.forward(x)) == pytest.approx(np.vdot(operator.adjoint(y), x), rel=1e-10)
    assert_close(encoding.grid_encoding_matrix(k, shape), exact, 1e-12)


def test_single_precision_and_vectors_stay_so():
    operator, x = GridEncoding(FULL, (6, 5, 4)), noise(120).astype(np.complex64)
    result = operator.adjoint(operator.forward(x))
    assert result.dtype == np.complex64
    assert_close(result, 120 * x)


def test_central_encodes_lean_to_the_negative_side():
    assert encoding.central_steps(4).tolist() == [-2, -1, 0, 1]
    assert sorted(range(-3, 4), key=encoding.nearest_first)[:4] == [0, -1, 1, -2]
    assert_close(encoding.central_encodes((4, 3, 1)), steps(4, 3, 1))


@pytest.mark.parametrize("k", [FULL, FULL[::7], steps(7, 5, 4), FULL * 0.9, FULL[[1, 1]]])
def test_orthogonality_agrees_with_the_gram_matrix(k):
    exact = dft(k, (6, 5, 4))
    assert encoding.is_orthogonal(k, (6, 5, 4)) == np.allclose(exact @ exact.conj().T, 120 * np.eye(len(k)))


def test_a_matrix_past_the_memory_limit_is_refused(monkeypatch):
    monkeypatch.setenv("MRSINODE_MEMORY_GB", "0,001")
    with pytest.raises(InputError, match="encoding matrix needs"):
        GridEncoding(ENCODES["scattered"], (64, 64, 64))
