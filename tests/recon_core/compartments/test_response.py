"""Response functions, leakage and noise against the equations written plainly."""

import numpy as np
import pytest

from recon_core.compartments import response
from recon_core.compartments.response import (
    SolvedSlab,
    leakage,
    predicted_noise,
    response_at,
    response_on_grid,
)
from recon_core.compartments.slam import Sources
from recon_core.fourier.encoding import central_encodes
from recon_core.model.geometry import Grid, voxel_positions

SHAPE = (6, 5, 4)


def coils(u):
    return np.exp(u @ np.array([[1 + 2j, -1, 0.3j], [0.5, 1j, -1], [-2j, 0.4, 1]]))


def plain(k, u):
    return (np.exp(-2j * np.pi * k @ u.T)[:, None] * coils(u).T).reshape(-1, len(u))


def members(u):
    return np.where(np.linalg.norm(u - [0.15, -0.1, 0.1], axis=1) < 0.3, 2, 1 * (u[:, 0] + u[:, 1] < -0.2))


def solved(k, u, star=False, shape=SHAPE):
    sources = Sources(u, np.full(len(u), np.prod(shape) / len(u)), members(u), 3)
    b, e = (sources.member[:, None] == np.arange(3)) * sources.volume[:, None], plain(k, u)
    matrix = np.linalg.pinv(b) @ np.linalg.pinv(e) if star else np.linalg.pinv(e @ b)
    membership = 1.0 * (members(voxel_positions(shape)) == np.arange(3)[:, None])
    repeats = 1 + np.arange(len(k)) % 3
    return SolvedSlab(Grid(shape, np.full(3, 100)), k, repeats, matrix, sources, membership, coils), b


@pytest.mark.parametrize("jitter", [0, 0.3])
def test_responses_are_the_matrix_times_the_encoding(jitter, monkeypatch):
    monkeypatch.setattr(response, "BLOCK", 500)
    k = central_encodes((3, 4, 2)) + jitter * np.random.default_rng(0).normal(size=(24, 3))
    matrix, u = solved(k, voxel_positions(SHAPE))[0].matrix, voxel_positions((9, 7, 5))
    wanted = matrix @ plain(k, u)
    assert np.allclose(response_at(matrix, k, u, coils(u)), wanted, atol=1e-6)
    assert np.allclose(response_on_grid(matrix, k, (9, 7, 5), coils(u)), wanted, atol=1e-6)
    bare = matrix[:, :24] @ np.exp(-2j * np.pi * k @ u.T)
    assert np.allclose(response_at(matrix[:, :24], k, u), bare, atol=1e-6)
    assert np.allclose(response_on_grid(matrix[:, :24], k, (9, 7, 5)), bare, atol=1e-6)


@pytest.mark.parametrize(("shape", "star"), [(SHAPE, False), (SHAPE, True), ((12, 10, 8), False)])
def test_leakage_sums_the_response_over_the_sources(shape, star):
    k, u = central_encodes((3, 2, 2)), voxel_positions(shape)
    slab, b = solved(k, u, star)
    found, dsrf = leakage([slab]), slab.matrix @ plain(k, u)
    assert np.allclose(found.sums, dsrf @ b, atol=1e-5) and not found.sampled
    assert np.allclose(found.magnitudes, np.abs(dsrf) @ b, atol=1e-5)
    assert np.allclose(found.sums, np.eye(3), atol=1e-5) != star


def test_with_many_sources_the_sums_stay_exact_and_the_magnitudes_close(monkeypatch):
    slab = solved(central_encodes((3, 2, 2)), voxel_positions((48, 40, 36)))[0]
    exact = leakage([slab])
    monkeypatch.setattr(response, "MAX_PRODUCTS", 2_000_000)
    found = leakage([slab])
    assert found.sampled and not exact.sampled
    assert np.allclose(found.sums, np.eye(3), atol=1e-4)
    assert np.allclose(found.magnitudes, exact.magnitudes, rtol=0.05)


@pytest.mark.parametrize("shape", [SHAPE, (12, 10, 4)])
def test_predicted_noise_matches_monte_carlo(shape):
    rng, full, u = np.random.default_rng(1), central_encodes(SHAPE), voxel_positions(shape)
    slab = solved(central_encodes((3, 2, 2)), u, shape=shape)[0]
    noise = predicted_noise([slab], np.full((1, len(u)), len(full) ** -0.5), SHAPE)

    def draws(repeats):
        return rng.normal(size=(len(repeats), 4000, 2)) @ [1, 1j] / np.sqrt(2 * repeats[:, None])

    assert noise.method == pytest.approx((slab.matrix @ draws(np.repeat(slab.repeats, 3))).std(axis=1), 0.03)
    spread = np.full(len(full), slab.repeats.sum() / len(full))
    image = np.exp(2j * np.pi * u @ full.T) @ draws(spread) / len(full)
    assert noise.csi_mean == pytest.approx([image[m > 0].mean(axis=0).std() for m in slab.membership], 0.03)
    assert noise.csi_voxel == pytest.approx(image.std(), 0.01)
