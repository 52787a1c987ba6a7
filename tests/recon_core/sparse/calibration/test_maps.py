"""The calibration against the phantom's own maps and labels."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from recon_core.errors import InputError
from recon_core.fourier.periodic import as_series
from recon_core.model.kspace import KSpace
from recon_core.phantoms.brain import BRAIN, SCALP, TUMOUR
from recon_core.phantoms.spiral import spiral_scan
from recon_core.sparse.calibration.maps import calibrate

N, HZ = 32, 123.25e6
SHAPE = (N, N, 1)


@cache
def scan(**options):
    simulated = spiral_scan(SHAPE, **{"echoes": 32, "water_echoes": 64, "b0_hz": 20, "lipid": 30} | options)
    return simulated, as_series(simulated.water, 4 * N), as_series(simulated.signal, 4 * N)


def coarse(fine):
    return fine.reshape(N, 2, N, 2, -1).mean(axis=(1, 3)).reshape(N * N, -1).squeeze()


def tissues(simulated):
    labels = simulated.phantom.labels
    return coarse(np.isin(labels, (BRAIN, TUMOUR))) == 1, coarse(labels == SCALP)


def assert_supports(found, simulated):
    brain, scalp = tissues(simulated)
    assert found.brain[brain].mean() > 0.98 and found.lipid[scalp > 0.7].mean() > 0.95
    assert (
        found.brain[scalp > 0.5].mean() < 0.02 and (found.lipid | found.border | found.brain)[scalp > 0].all()
    )
    assert (found.brain.astype(int) + found.lipid + found.border).max() == 1


@pytest.mark.parametrize("path", ["spiral", "rosette"])
def test_maps_and_supports_with_aliased_fat(path):
    simulated, water, _ = scan(path=path)
    found, phantom, (brain, scalp) = calibrate(water, SHAPE, HZ), simulated.phantom, tissues(simulated)
    assert not found.notes
    assert_supports(found, simulated)
    miss_hz = found.b0_hz - coarse(phantom.b0_hz)
    assert np.sqrt(np.mean(miss_hz[brain] ** 2)) < 0.5 and np.sqrt(np.mean(miss_hz[scalp > 0.7] ** 2)) < 2
    width_hz = phantom.water.fid.width_hz + coarse(phantom.broadening_hz)
    assert np.sqrt(np.mean((found.decay_per_s / np.pi - width_hz)[brain] ** 2)) < 0.7
    true = coarse(simulated.sens.data)
    match = np.sum(found.sens.conj() * true, axis=1)
    assert np.allclose(np.linalg.norm(found.sens, axis=1), 1, atol=1e-4)
    assert (match.real / np.linalg.norm(true, axis=1))[brain | (scalp > 0.7)].min() > 0.98
    wanted = match * coarse(phantom.water.amplitude) * phantom.water.fid(np.zeros(1))
    assert np.median(found.water_image[brain, 0].real / wanted[brain].real) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(("with_signal", "note"), [(True, "from the scan itself"), (False, "ring of water")])
def test_a_reference_without_fat(with_signal, note):
    simulated, water, signal = scan(reference_fat=0.0)
    found = calibrate(water, SHAPE, HZ, signal if with_signal else None)
    assert len(found.notes) == 1 and note in found.notes[0]
    assert_supports(found, simulated)


def test_short_references_say_what_they_lack():
    simulated, water, signal = scan(path="spiral")
    found, brain = calibrate(water.head(8), SHAPE, HZ, signal), tissues(simulated)[0]
    assert found.decay_per_s is None and "too short for a map of T2*" in found.notes[-1]
    assert np.abs(found.b0_hz).max() < 40
    assert np.median(np.abs(found.b0_hz - coarse(simulated.phantom.b0_hz))[brain]) < 1.5
    for points in (1, 3):
        found = calibrate(water.head(points), SHAPE, HZ, signal)
        assert found.b0_hz is None and "B0 or T2*" in found.notes[-1] and found.brain[brain].mean() > 0.95


def test_a_reference_of_lower_resolution_and_any_scale():
    simulated, water, _ = scan(path="spiral")
    water, brain = water.take(np.linalg.norm(water.k[:, 0], axis=1) < 10), tissues(simulated)[0]
    found = calibrate(water, SHAPE, HZ)
    assert found.brain[brain].mean() > 0.9
    assert np.median(np.abs(found.b0_hz - coarse(simulated.phantom.b0_hz))[brain]) < 1
    for scale in (1e-15, 1e12):
        scaled = calibrate(replace(water, data=water.data * np.float32(scale)), SHAPE, HZ)
        assert (scaled.brain == found.brain).all() and np.allclose(scaled.b0_hz, found.b0_hz, atol=0.05)


@pytest.mark.parametrize("shape", [(12, 9, 1), (10, 1, 1), (8, 7, 6), (1, 9, 8)])
def test_an_off_centre_block_on_any_grid(shape):
    index = np.indices(shape).reshape(3, -1).T
    u, k = (index - (np.array(shape) - 1) / 2) / shape, index - np.array(shape) // 2
    inside = ((u > -0.3) & (u < 0.15)).all(axis=1)
    fid = np.exp((2j * np.pi * 13 - 20) * np.arange(48) * 1e-3)
    data = (np.exp(-2j * np.pi * k @ u.T) @ inside)[:, None, None] * np.array([1j, 0.5])[:, None] * fid
    found = calibrate(KSpace.phase_encoded(data.astype(np.complex64), k, 1e-3), shape, HZ)
    assert found.brain[inside].all() and not found.lipid.any()
    assert np.allclose(u[found.brain].mean(axis=0), u[inside].mean(axis=0), atol=0.01)
    assert np.allclose(found.b0_hz, 13, atol=0.01) and np.allclose(found.decay_per_s, 20, atol=0.1)


def test_zeros_are_refused():
    water = scan(path="spiral")[1]
    with pytest.raises(InputError, match="only zeros"):
        calibrate(replace(water, data=0 * water.data), SHAPE)
