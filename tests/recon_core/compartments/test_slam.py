"""Equation numbers are those of Zhang et al., J Magn Reson 237:125."""

import numpy as np
import pytest
from numpy.linalg import pinv

from recon_core.compartments.slam import Sources, require_signals, row_weights, solve_slam, solve_slam_star
from recon_core.errors import InputError
from recon_core.fourier.csi import Fourier
from recon_core.model.geometry import voxel_positions
from recon_core.model.kspace import KSpace
from tests.recon_core.plain import assert_close, dft, noise, steps

SHAPE, TIMES = (8, 7, 2), 70
LABELS = np.zeros(SHAPE, int)
LABELS[1:7, 1:5], LABELS[2:4, 2:5, 0], LABELS[5:, 5:, 1] = 1, 2, 3
MEMBER = LABELS.ravel()
B = np.eye(4)[MEMBER]
SOURCES = Sources.on_grid(MEMBER, SHAPE, 4)
SENS = (1 + noise(112, 3)).astype(np.complex64)
DRIFT = np.exp(1j * noise(112, 1).real * np.linspace(0.5, 2, TIMES)) * np.linspace(0.7, 1.3, 112)[:, None]
CENTRAL = steps(4, 3, 2)


@pytest.mark.parametrize("times", [0, 1, TIMES], ids=["no A", "static A", "A(t)"])
@pytest.mark.parametrize("sens", [None, SENS], ids=["plain", "sense"])
@pytest.mark.parametrize("k", [CENTRAL, CENTRAL * 0.8 + 0.1], ids=["integer", "fractional"])
def test_equations_6_7_11_and_12(k, sens, times):
    inhomogeneity = DRIFT[:, :times].astype(np.complex64) if times else None
    e = dft(k, SHAPE, sens)
    weights = np.linspace(0.5, 1, len(k))
    w = np.diag(np.repeat(weights, len(e) // len(k)))
    data = noise(len(e), 2, TIMES).astype(np.complex64)
    slam = solve_slam(k, weights, SOURCES, sens, inhomogeneity).apply(data)
    star = solve_slam_star(k, weights, SOURCES, SHAPE, sens, inhomogeneity).apply(data)
    for t in (0, 40, TIMES - 1):
        a_inverse = np.diag(DRIFT[:, min(t, times - 1)]) if times else np.eye(112)
        s = w @ data[..., t]
        assert_close(slam[..., t], pinv(w @ e @ a_inverse @ B) @ s)
        assert_close(star[..., t], pinv(B) @ np.linalg.inv(a_inverse) @ pinv(w @ e, 0.02) @ s)


def test_slam_star_is_the_compartment_mean_of_zero_filled_csi():
    data = np.tensordot(dft(CENTRAL, SHAPE), noise(112, 2, 3), 1)
    image = Fourier(SHAPE, SHAPE).channels(KSpace.phase_encoded(data, CENTRAL, 1e-3))
    result = solve_slam_star(CENTRAL, np.ones(24), SOURCES, SHAPE).apply(data)
    assert_close(result, [image[np.equal(MEMBER, c)].mean(axis=0) for c in range(4)])


def test_truncation_spares_a_small_compartment():
    shape, k = (32, 32, 1), steps(5, 5, 1)
    member = (np.arange(1024) == 300).astype(int)
    encoding, truth = dft(k, shape) @ np.eye(2)[member], noise(2, 3)
    assert np.linalg.cond(encoding) > 50
    solution = solve_slam(k, np.ones(25), Sources.on_grid(member, shape, 2))
    assert_close(solution.apply((encoding @ truth)[:, None])[:, 0], truth, 1e-4)
    unit_columns = encoding / np.linalg.norm(encoding, axis=0)
    assert solution.condition == pytest.approx(np.linalg.cond(unit_columns), rel=1e-4)


def test_compartments_that_look_alike_are_truncated_and_show_in_the_condition():
    sources = Sources.on_grid(np.indices(SHAPE)[2].ravel(), SHAPE, 2)
    solution = solve_slam(steps(3, 3, 1), np.ones(9), sources)
    assert solution.condition > 1e4
    assert_close(solution.matrix[0] @ dft(steps(3, 3, 1), SHAPE).sum(axis=1), np.ones(2))


def test_finer_sources_count_by_their_volume():
    fine = (16, 14, 2)
    member = LABELS.repeat(2, 0).repeat(2, 1).ravel()
    sources = Sources(voxel_positions(fine), np.full(len(member), 0.25), member, 4)
    expected = pinv(dft(CENTRAL, fine) @ np.eye(4)[member] / 4)
    assert_close(solve_slam(CENTRAL, np.ones(24), sources).matrix[0], expected)
    assert_close(sources.sizes, B.sum(axis=0))


def test_noise_gain_predicts_the_noise_and_noise_weighting_is_best():
    repeats = np.round(9 / (1 + np.linalg.norm(CENTRAL, axis=1) ** 2))
    data = noise(72, 1, 8000) / np.sqrt(np.repeat(repeats, 3))[:, None, None]
    gains = {}
    for name in ("noise", "repeats", "none"):
        solution = solve_slam(CENTRAL, row_weights(repeats, name), SOURCES, SENS)
        gains[name] = solution.noise_gain(repeats)
        np.testing.assert_allclose(solution.apply(data).std(axis=(1, 2)), gains[name], rtol=0.03)
    assert (gains["noise"] < np.minimum(gains["repeats"], gains["none"])).all()


def test_fewer_signals_than_compartments_are_refused():
    require_signals(4, 4)
    with pytest.raises(InputError, match="fewer signals"):
        require_signals(3, 4)
    with pytest.raises(InputError, match="single voxel, leave out --mask"):
        require_signals(1, 2)


@pytest.mark.parametrize("matrix", [(6, 6, 4), (12, 12, 1), (144, 1, 1)])
def test_the_gridded_encoding_equals_the_direct_sum(matrix, monkeypatch):
    from recon_core.compartments import slam
    from recon_core.fourier.encoding import central_encodes

    rng = np.random.default_rng(0)
    sources = slam.Sources(rng.random((500, 3)) - 0.5, rng.random(500), rng.integers(1, 3, 500), 3)
    sens, factor = (rng.normal(size=(500, n, 2)).view(complex)[..., 0] for n in (2, 1))
    k = 0.9 * central_encodes(matrix)
    direct = slam.compartment_encoding(k, sources, sens, factor)
    monkeypatch.setattr(slam, "DIRECT_TERMS", 0)
    assert (
        np.abs(slam.compartment_encoding(k, sources, sens, factor) - direct).max()
        < 1e-4 * np.abs(direct).max()
    )


def test_a_gradient_that_moves_the_signal_off_the_encodes_shows_in_the_later_conditions():
    sources = Sources.on_grid(np.array([0, 0, 0, 1, 1, 0, 0, 0]), (8, 1, 1), 2)
    k = np.outer([-1, 0, 1], [1.0, 0, 0])
    field = np.exp(2j * np.pi * np.outer(sources.u[:, 0], [0, 3])).astype(np.complex64)
    solution = solve_slam(k, np.ones(3), sources, inhomogeneity=field)
    assert solution.condition < 5
    assert solution.conditions[1] > 100
