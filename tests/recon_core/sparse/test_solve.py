"""The operators and the solver of Eqs. 1 to 4, against the equations written plainly."""

from dataclasses import replace

import numpy as np
import pytest

from recon_core.fourier.encoding import grid_encoding_matrix
from recon_core.model.kspace import KSpace
from recon_core.sparse.noise import noise_gain
from recon_core.sparse.normal import LIPID_RIDGE, Dense, Encoding, Toeplitz, true_frequencies
from recon_core.sparse.pipeline import Options, Priors, reconstruct
from recon_core.sparse.solve import ROUNDING, Problem, differences
from tests.support.scans import error

DWELL_S = 1.68e-3


def noise(rng, *shape):
    return (rng.normal(size=(*shape, 2)) @ [1, 1j]).astype(np.complex64)


def shots(rng, shape, count, points, channels=2):
    k = rng.uniform(-0.5, 0.5, (count, 1, 3)) * shape * (np.array(shape) > 1)
    start_s = 2e-3 + DWELL_S * np.linspace(0, 1, count)
    return KSpace(noise(rng, count, channels, points), k, start_s, rng.integers(1, 4, count) * 1.0, DWELL_S)


def small(shape=(6, 5, 1)):
    """An encoding whose lipid band differs from the brain's, and its matrix for each bin."""
    rng = np.random.default_rng(0)
    series, voxels = shots(rng, shape, 90, 8), rng.permutation(np.prod(shape))[:22]
    encoding = Encoding(series, shape, voxels, 14, noise(rng, 22, 2) / 2, (-50.0, -330.0))
    hz = np.array([true_frequencies(8, DWELL_S, -50 if n < 14 else -330) for n in range(22)])
    delay = np.exp(2j * np.pi * (series.start_s - 2e-3)[:, None, None] * hz)
    plain = np.einsum(
        "sv,vc,svf->fscv", grid_encoding_matrix(series.k[:, 0], shape)[:, voxels], encoding.sens, delay
    )
    return rng, encoding, plain


@pytest.mark.parametrize("shape", [(6, 5, 1), (1, 25, 1), (3, 4, 2)])
def test_the_adjoint_and_both_normal_operators_match_the_plain_matrix(shape):
    rng, encoding, plain = small(shape)
    data, x, weights = encoding.series.data, noise(rng, 22, 8), encoding.weights
    assert encoding.folds.any()
    assert error(encoding.adjoint(data), np.einsum("fscv,s,scf->vf", plain.conj(), weights, data)) < 1e-4
    gram = (
        np.einsum("fscv,s,fscw->fvw", plain.conj(), weights, plain)
        + np.diag(np.arange(22) >= 14) * LIPID_RIDGE
    )
    image = np.einsum("fvw,wf->vf", gram, x).astype(np.complex64)
    assert error(Toeplitz(encoding)(x), image) < 1e-5
    dense = Dense(encoding)
    assert error(dense(x[:14]), dense.reduce(image)) < 1e-4
    assert error(dense.complete(x[:14], image), x) < 1e-4


def test_differences_stay_within_the_brain():
    delta = differences((3, 3, 1), np.array([0, 1, 4, 8]), 5)
    assert sorted(delta @ np.array([1.0, 3, 10, 100, 1000])) == [2, 7]


def test_reweighting_reaches_the_minimum_of_the_criterion(monkeypatch):
    monkeypatch.setattr("recon_core.sparse.solve.SETTLED", 0)
    rng, encoding, _ = small()
    normal, shape = Dense(encoding), np.exp(np.outer(0.3j * rng.normal(size=14) - 0.05, np.arange(8)))
    problem = Problem(normal, noise(rng, 14, 8), shape.astype(np.complex64), np.ones(8, bool), 0.7)
    x, y = noise(rng, 2, 14, 8)
    assert np.vdot(problem.distorted(x), y) == pytest.approx(
        np.vdot(x, problem.distorted(y, adjoint=True)), 1e-4
    )

    def criterion(spectra):
        misfit, roughness, _ = problem.terms(spectra)
        return misfit + 0.2 * roughness + 2 * 0.9 * 0.7 * np.hypot(np.abs(spectra), 0.7 * ROUNDING).sum()

    best = problem.solve(0.2, 0.9, 60).spectra
    for step in 1e-2 * noise(rng, 10, 14, 8):
        up, down = criterion(best + step) - criterion(best), criterion(best - step) - criterion(best)
        assert abs(up - down) < 0.05 * (up + down)


def line_scan():
    """Eq. 1 sample by sample. The lipid line lies a whole bandwidth from the brain's band."""
    rng, shape = np.random.default_rng(1), (7, 6, 1)
    series, brain = shots(rng, shape, 300, 96), np.arange(42) >= 12
    b0_hz, decay = np.linspace(-15, 20, 42), np.linspace(8, 0, 42) * brain
    priors = Priors(shape, 3 * noise(rng, 42, 2), brain, ~brain, b0_hz, decay)
    size, rate = (
        np.where(brain, 1, 30) * rng.uniform(1, 2, 42),
        np.where(brain, -200j * np.pi, -1300j * np.pi) - 40,
    )
    times = series.start_s[:, None] + DWELL_S * np.arange(96)
    signal = size * np.exp(times[..., None] * (rate + 2j * np.pi * b0_hz - decay))
    data = np.einsum("sv,vc,stv->sct", grid_encoding_matrix(series.k[:, 0], shape), priors.sens, signal)
    return (
        replace(series, data=data.astype(np.complex64)),
        priors,
        size[:, None] * np.exp(np.outer(rate, series.times)),
    )


@pytest.mark.parametrize("operator", ["dense", "toeplitz"])
def test_delays_line_shapes_and_aliased_lipid_are_undone(operator):
    series, priors, truth = line_scan()
    options = Options(1e-6, deconvolve=True, centres_hz=(-100.0, -650.0), operator=operator)
    image = reconstruct(series, priors, options).image
    naive = reconstruct(series, priors, replace(options, centres_hz=(-100.0, -100.0))).image
    assert error(image[:12], truth[:12]) < 0.02
    assert error(image[12:], truth[12:]) < 0.05 < 1 < error(naive[12:], truth[12:])


def test_the_noise_map_is_that_of_the_plain_inverse():
    rng, encoding, _ = small()
    series = shots(rng, encoding.shape, 90, 128)
    encoding = replace(encoding, series=series, centres_hz=(0.0, 0.0))
    plain = grid_encoding_matrix(series.k[:, 0], encoding.shape)[:, encoding.voxels]
    plain = (plain[:, None] * encoding.sens.T).reshape(-1, 22)
    weighted = plain.conj().T * np.repeat(encoding.weights, 2)
    delta = differences(encoding.shape, encoding.voxels[:14], 22).toarray()
    penalty = 0.5 * delta.T @ delta + np.diag(np.arange(22) >= 14) * LIPID_RIDGE
    inverse = np.linalg.solve(weighted @ plain + penalty, weighted)[:14]
    expected = np.linalg.norm(inverse / np.sqrt(np.repeat(series.repeats, 2)), axis=1)
    problem = Problem(Dense(encoding), noise(rng, 14, 128), None, np.ones(128, bool), 1.0)
    gain = noise_gain(problem, 0.5)
    assert gain == pytest.approx(expected, rel=0.15)
    assert noise_gain(replace(problem, normal=Toeplitz(encoding)), 0.5) == pytest.approx(gain, rel=0.01)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_result_is_proportional_to_the_data(scale):
    series, priors, _ = line_scan()
    series = replace(series, data=series.data + 20 * noise(np.random.default_rng(2), *series.data.shape))
    options = Options(0.2, 0.3, True, (-100.0, -650.0), water_band_hz=100)
    scaled = reconstruct(replace(series, data=series.data * np.float32(scale)), priors, options).image
    assert error(scaled[12:] / scale, reconstruct(series, priors, options).image[12:]) < 1e-2
