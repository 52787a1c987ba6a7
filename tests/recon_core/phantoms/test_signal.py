from dataclasses import replace

import numpy as np
import pytest

from recon_core.fourier.csi import Fourier
from recon_core.model.geometry import Grid
from recon_core.phantoms import signal
from recon_core.phantoms.brain import brain_phantom
from recon_core.phantoms.hardware import EddyCurrents, coil_sensitivities
from recon_core.phantoms.lines import LINES, Resonance
from recon_core.phantoms.phantom import Phantom, Species, oblique_axes
from recon_core.phantoms.sampling import full_encodes, weighted_encodes
from recon_core.phantoms.simulation import simulate


def grid(shape):
    return Grid(shape, [180, 210, 90], [7, -20, 31], oblique_axes(20, -13, 8))


def plain_sum(phantom, matrix, k, times, sens, eddy):
    total = np.zeros((len(k), sens.shape[3], len(times)), complex)
    shape = np.array(phantom.grid.shape)
    fids = [species.fid(times) for species in phantom.species]
    for voxel in np.ndindex(*shape):
        u = (voxel - (shape - 1) / 2) / shape
        rho = sum(s.amplitude[voxel] * fid for s, fid in zip(phantom.species, fids, strict=True))
        if phantom.b0_hz is not None:
            rho = rho * np.exp(2j * np.pi * float(phantom.b0_hz[voxel]) * times)
        if eddy:
            cycles = (eddy.offset_hz + u @ eddy.gradient_hz) * eddy.decay_s
            rho = rho * np.exp(2j * np.pi * cycles * (1 - np.exp(-times / eddy.decay_s)))
        total += np.exp(-2j * np.pi * k @ u)[:, None, None] * sens[voxel][:, None] * rho
    return total * np.prod(matrix) / shape.prod()


@pytest.mark.parametrize("shape", [(15, 18, 1), (9, 10, 7)])
@pytest.mark.parametrize(("b0_hz", "eddy"), [(0, None), (20, None), (0, EddyCurrents()), (9, EddyCurrents())])
def test_signal_equals_the_plain_sum(shape, b0_hz, eddy, monkeypatch):
    monkeypatch.setattr(signal, "BLOCK_VALUES", 9000)
    phantom = brain_phantom(grid(shape), seed=3, b0_hz=b0_hz, lipid=30)
    sens, times = coil_sensitivities(shape, 3), 0.002 + np.arange(150) * 1e-3
    fractional = np.random.default_rng(0).uniform(-3, 3, (6, 3))
    k = np.concatenate([full_encodes((3, 2, 2)), fractional, fractional[:2]])
    expected = plain_sum(phantom, (5, 6, 2), k, times, sens, eddy)
    error = signal.encode(phantom, (5, 6, 2), k, times, sens, eddy) - expected
    assert np.abs(error).max() < 1e-5 * np.abs(expected).max()


def block_phantom(amplitude):
    species = Species("block", amplitude, lambda t: np.ones(len(t)))
    return Phantom(grid(amplitude.shape), (amplitude > 0).astype(np.uint8), {}, (species,), 123e6)


def image(scan):
    return Fourier(scan.grid.shape, scan.grid.shape).channels(scan.signal).reshape(*scan.grid.shape, -1)


def test_a_uniform_object_reconstructs_to_its_density():
    scan = simulate(block_phantom(np.full((12, 15, 4), 2.5)), (4, 5, 2), points=2)
    np.testing.assert_allclose(image(scan), 2.5, atol=1e-5)


def test_a_point_lands_in_the_voxel_that_holds_it():
    amplitude = np.zeros((12, 15, 6))
    amplitude[10, 4, 1] = 27
    scan = simulate(block_phantom(amplitude), (4, 5, 2), points=1)
    assert scan.true_maps()["block"][3, 1, 0] == 1
    np.testing.assert_allclose(image(scan)[..., 0], scan.true_maps()["block"], atol=1e-5)


@pytest.mark.parametrize("b0", [False, True])
def test_true_fids_are_each_compartments_signal_at_the_centre_of_kspace(b0):
    phantom, times = brain_phantom(grid((20, 24, 1)), b0_hz=10), np.arange(40) * 2e-3
    truth = phantom.mean_fids(times, b0=b0)
    assert list(truth) == [0, 1, 2, 3]
    for label, fid in truth.items():
        inside = (phantom.labels == label)[..., None]
        source = phantom if b0 else replace(phantom, b0_hz=None)
        expected = plain_sum(source, (1, 1, 1), np.zeros((1, 3)), times, inside / inside.mean(), None)
        np.testing.assert_allclose(fid, expected[0, 0], atol=1e-3)


def test_a_higher_shift_is_a_positive_frequency_and_multiplets_keep_their_area():
    times = np.arange(4000) / 4000
    spectrum = np.fft.fft(Resonance(LINES["bATP"], 0, 100e6, -17.33)(times)) / 4000
    np.testing.assert_allclose(spectrum[[85, 100, 115]], [0.25, 0.5, 0.25], atol=1e-9)


def test_sampling_patterns():
    weighted = weighted_encodes((8, 16, 8), 4)
    positions, repeats = np.unique(weighted, axis=0, return_counts=True)
    assert len(weighted) == 396
    assert np.bincount(repeats).tolist() == [0, 164, 56, 36, 3]
    np.testing.assert_array_equal(weighted_encodes((8, 16, 8), 1), positions)
    assert len(weighted_encodes((5, 5, 1), 1)) == 13
    assert full_encodes((4, 1, 1), 2)[:, 0].tolist() == [-2, -2, -1, -1, 0, 0, 1, 1]
