import numpy as np
import pytest

from recon_core.errors import InputError
from recon_core.subspace.solvers import conjugate_gradients


@pytest.mark.parametrize("scale", [1e-25, 1.0, 1e25])
def test_conjugate_gradients_match_a_direct_solve(scale):
    rng = np.random.default_rng(0)
    a = rng.normal(size=(30, 8)) + 1j * rng.normal(size=(30, 8))
    gram, rhs = (a.conj().T @ a).astype(np.complex64), (a[:8, :2] * scale).astype(np.complex64)
    exact, seen, stop = np.linalg.solve(gram, rhs), [], {"tolerance": 1e-5, "iterations": 30}
    x, history = conjugate_gradients(gram.dot, rhs, callback=lambda n, x, r: seen.append(r), **stop)
    np.testing.assert_allclose(x, exact, atol=1e-5 * scale)
    assert x.dtype == np.complex64
    assert list(history) == [1, *seen]
    assert len(conjugate_gradients(gram.dot, rhs, start=exact, **stop)[1]) == 1
    assert len(conjugate_gradients(gram.dot, rhs, preconditioner=np.linalg.inv(gram).dot, **stop)[1]) == 2


def test_zero_and_non_finite_data():
    assert not conjugate_gradients(np.copy, np.zeros(3), tolerance=0, iterations=3)[0].any()
    with pytest.raises(InputError, match="finite"):
        conjugate_gradients(np.copy, np.full(3, np.nan), tolerance=0, iterations=3)
