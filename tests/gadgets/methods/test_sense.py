"""Sensitivities, the inhomogeneity matrix and SLIM, against Zhang's equations written plainly."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from recon_core.errors import InputError
from recon_core.model.geometry import voxel_positions
from recon_core.model.volume import Volume
from recon_core.phantoms.brain import brain_phantom
from recon_core.phantoms.hardware import EddyCurrents
from recon_core.phantoms.phantom import refine
from recon_core.phantoms.sampling import full_encodes, weighted_encodes
from recon_core.phantoms.simulation import simulate
from tests.support.scans import GRID, error, run_chain, small_brain

pinv = np.linalg.pinv


def phantom(fineness, b0_hz=0.0, heterogeneity=0.0):
    return brain_phantom(refine(GRID, fineness), seed=2, heterogeneity=heterogeneity, b0_hz=b0_hz, lipid=1.0)


def scan_of(source, k=None, **options):
    return simulate(source, GRID.shape, k, **{"points": 64, "dwell_s": 1e-3, **options})


def recon(scan, method, settings=None, **inputs):
    mask = None if method == "csi" else scan.mask
    return run_chain(scan.header, scan.readouts(), method, settings, mask=mask, **inputs)


def truth(scan, spectra):
    return np.array([scan.true_fids(b0=False)[label] for label in spectra.compartments.labels])


@pytest.mark.parametrize("by_voxels", [False, True])
@pytest.mark.parametrize("method", ["slam", "slam-star"])
def test_sense_with_a_field_map_follows_equations_11_and_12(method, by_voxels, monkeypatch):
    if by_voxels:
        monkeypatch.setattr("recon_core.compartments.model.MAX_PRODUCTS", 0)
    scan = scan_of(
        phantom(2, 6.0, 0.2), full_encodes((8, 9, 1)), channels=6, noise_sd=0.3, points=6, dwell_s=1e-2
    )
    run = recon(scan, method, sens=scan.sens, b0=scan.b0)
    white, spectra = run.whitener.matrix, run.spectra
    fourier = np.exp(-2j * np.pi * scan.signal.encodes @ voxel_positions(GRID.shape).T)
    e = (fourier[:, None] * (white @ scan.sens.on(GRID).T)).reshape(-1, GRID.size)
    b = (spectra.compartments.image.reshape(-1, 1) == np.array(spectra.compartments.labels)) * 1.0
    for n, t in enumerate(scan.signal.times):
        a = np.exp(-2j * np.pi * scan.b0.on(GRID) * t)
        matrix = pinv(e / a @ b) if method == "slam" else pinv(b) * a @ pinv(e, 0.02)
        assert error(spectra.data[0, :, n], matrix @ (white @ scan.signal.data)[..., n].ravel()) < 1e-3


def test_sense_slam_needs_only_one_encode():
    scan = scan_of(phantom(1), np.zeros((1, 3)), channels=16)
    spectra = recon(scan, "slam", {"slam.threshold": 0}, sens=scan.sens).spectra
    assert error(spectra.data[0], truth(scan, spectra)) < 0.01


def test_sense_csi_unfolds_what_plain_csi_folds():
    scan = scan_of(phantom(1, heterogeneity=0.2), channels=8)
    whole = recon(scan, "csi", sens=scan.sens).spectra
    assert error(recon(scan, "csi", {"select.step": "2x1"}, sens=scan.sens).spectra.data, whole.data) < 1e-3
    assert "folded" in recon(scan, "csi", {"select.step": "2x1"}).warnings[-1]


def test_sensitivities_from_the_water_keep_the_scale_of_csi():
    scan = small_brain(channels=8)
    csi = recon(scan, "csi").spectra
    run = recon(scan, "slam-star", {"sens.from_water": True, "select.step": "1x2"})
    for label in (1, 2):
        assert (
            error(
                run.spectra.data[0, label], csi.data[0][run.spectra.compartments.image == label].mean(axis=0)
            )
            < 0.06
        )


@pytest.mark.parametrize("channels", [1, 4])
@pytest.mark.parametrize("b0_hz", [0.0, 12.0])
def test_slim_is_exact_for_uniform_compartments_at_fractional_encodes(channels, b0_hz):
    scan = scan_of(phantom(4, b0_hz), 0.83 * full_encodes((4, 5, 1)), channels=channels)
    spectra = recon(scan, "slim", sens=scan.sens, b0=scan.b0 if b0_hz else None).spectra
    assert error(spectra.data[0], truth(scan, spectra)) < 2e-3


@pytest.mark.parametrize("method", ["slam", "slam-star", "slim"])
def test_a_receive_profile_is_taken_out(method):
    source = phantom(1)
    gain = (1.2 + voxel_positions(GRID.shape) @ [1.0, 0.6j, 0]).reshape(*GRID.shape, 1).astype(np.complex64)
    scan = scan_of(source, sens=gain)
    spectra = recon(scan, method, profile=Volume(gain, GRID.affine)).spectra
    assert error(spectra.data[0], truth(scan, spectra)) < 1e-3


@cache
def distorted(water_matrix):
    return scan_of(
        phantom(1, 5.0),
        full_encodes((7, 7, 1)),
        channels=4,
        eddy=EddyCurrents(),
        water_k=full_encodes(water_matrix),
    )


@pytest.mark.parametrize("with_map", [False, True])
@pytest.mark.parametrize(("water_matrix", "bound"), [((12, 14, 1), 0.01), ((5, 5, 1), 0.1)])
def test_eddy_phase_comes_from_water_of_any_resolution_and_a_map_counts_once(water_matrix, bound, with_map):
    scan = distorted(water_matrix)
    spectra = recon(scan, "slam", sens=scan.sens, b0=scan.b0 if with_map else None).spectra
    assert error(spectra.data[0, 1], truth(scan, spectra)[1]) < bound


@pytest.mark.parametrize(("weighting", "power"), [("repeats", 1), ("noise", 0.5), ("none", 0)])
def test_rows_are_weighted_by_the_repeats_in_the_data(weighting, power):
    scan = scan_of(phantom(2, heterogeneity=0.3), weighted_encodes(GRID.shape, 6))
    spectra = recon(scan, "slam", {"slam.weighting": weighting}).spectra
    k, first, repeats = np.unique(scan.signal.encodes, axis=0, return_index=True, return_counts=True)
    b = spectra.compartments.image.reshape(-1, 1) == np.array(spectra.compartments.labels)
    weights = repeats[:, None] ** power
    e = np.exp(-2j * np.pi * k @ voxel_positions(GRID.shape).T) @ b
    assert error(spectra.data[0], pinv(weights * e) @ (weights * scan.signal.data[first, 0])) < 1e-4


def test_encodes_can_be_listed_or_cut_to_an_ellipse():
    scan = scan_of(phantom(1))
    run = recon(scan, "slam", {"select.encodes": "0,0; 1,0; 0,1; 2,1; -1,3; 3,-2"})
    assert run.quality["encodes_used"] == 6 and error(run.spectra.data[0], truth(scan, run.spectra)) < 1e-3
    assert recon(scan, "slam", {"select.elliptical": True, "select.central": 5}).quality["encodes_used"] == 21
    with pytest.raises(InputError, match="does not have"):
        recon(scan, "slam", {"select.encodes": [[0, 0], [0.5, 0]]})


def test_an_unencoded_water_reference_still_gives_compartments():
    scan = scan_of(phantom(1), channels=3, water_k=np.zeros((1, 3)))
    for method in ("slam", "slam-star", "slim"):
        water = recon(scan, method).spectra.water.data
        assert water.shape == (1, 4, 64) and np.abs(water[0, 1, 0]) > 0


def test_sensitivities_of_another_coil_are_refused_and_a_blind_spot_is_named():
    scan = small_brain()
    with pytest.raises(InputError, match="3 channels"):
        recon(scan, "slam", sens=replace(scan.sens, data=scan.sens.data[..., :3]))
    scan = scan_of(phantom(1), channels=4)
    blind = replace(scan.sens, data=scan.sens.data * (scan.mask.data != 2)[..., None])
    assert any("anywhere in tumour" in warning for warning in recon(scan, "slam", sens=blind).warnings)
