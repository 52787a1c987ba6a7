"""The forecast against the plain equations, and against what a reconstruction then reports."""

from dataclasses import replace

import numpy as np
import pytest

from recon_core.compartments.forecast import forecast
from recon_core.errors import InputError
from recon_core.fourier.encoding import central_encodes
from recon_core.model.geometry import Grid, voxel_positions
from recon_core.phantoms.brain import brain_phantom
from recon_core.phantoms.phantom import refine
from recon_core.phantoms.simulation import simulate
from tests.support.scans import GRID, run_chain

SLAB = Grid((14, 16, 1), GRID.fov_mm, GRID.centre_mm, GRID.axes)


@pytest.fixture(scope="module")
def scan():
    return simulate(brain_phantom(refine(SLAB, 2), seed=3), SLAB.shape, points=16, channels=1, noise_sd=0.1)


def test_slam_with_fractional_encodes_and_uneven_repeats(scan):
    rng = np.random.default_rng(1)
    k = central_encodes((4, 4, 1)) + rng.uniform(-0.3, 0.3, (16, 3)) * [1, 1, 0]
    repeats = rng.integers(1, 5, 16).astype(float)
    found = forecast(scan.mask, SLAB, "slam", k, repeats)

    members = found.compartments.image.ravel()[:, None] == np.array(found.compartments.labels)
    encoding = np.exp(-2j * np.pi * k @ voxel_positions(SLAB.shape).T)
    matrix = np.linalg.pinv(repeats[:, None] * encoding @ members) * repeats
    totals = np.abs(matrix @ encoding) @ members
    others = totals - np.diag(totals.diagonal())
    assert np.allclose(found.own, 1, atol=1e-4)
    assert np.allclose(found.leakage, others.sum(axis=1), rtol=1e-3)
    assert np.array_equal(found.main_source, others.argmax(axis=1))
    csi_voxel_sd = repeats.sum() ** -0.5  # each of N encodes has 1/N of the readouts
    assert np.allclose(found.noise, np.sqrt(np.abs(matrix) ** 2 @ (1 / repeats)) / csi_voxel_sd, rtol=1e-3)
    assert np.allclose(found.volume_ml, members.sum(axis=0) * np.prod(SLAB.spacing_mm) / 1e3)


@pytest.mark.parametrize("method", ["slam", "slam-star", "slim"])
def test_it_is_what_the_result_reports(scan, method):
    k = central_encodes((5, 6, 1))
    found = forecast(scan.mask, SLAB, method, k, np.ones(len(k)))
    readouts = [
        r for r in scan.readouts() if r.role == "signal" and (k[:, :2] == r.k[0, :2]).all(axis=1).any()
    ]
    run = run_chain(scan.header, readouts, method, mask=scan.mask)
    for work in run.deferred:
        work()
    totals = np.array(run.quality["leakage"]["sum_magnitude"])
    assert np.allclose(found.leakage, totals.sum(axis=1) - totals.diagonal(), rtol=0.02)
    assert np.allclose(found.noise, run.quality["predicted_noise"]["sd_over_csi_voxel"], rtol=0.02)


def test_too_few_encodes_are_refused(scan):
    with pytest.raises(InputError, match="fewer signals"):
        forecast(scan.mask, SLAB, "slam", central_encodes((2, 1, 1)), np.ones(2))


@pytest.mark.parametrize("method", ["slam", "slam-star"])
def test_an_automatic_label_that_vanishes_is_a_warning_and_a_drawn_one_an_error(scan, method):
    data = scan.mask.data.copy()
    data[tuple(np.argwhere(data == 1)[40])] = 9
    drawn = replace(scan.mask, data=data, label_names={9: "scalp"})
    with pytest.raises(InputError, match="vanishes"):
        run_chain(scan.header, scan.readouts(), method, mask=drawn)
    run = run_chain(scan.header, scan.readouts(), method, mask=replace(drawn, automatic=(9,)))
    assert run.spectra.compartments.labels == (0, 1, 2, 3)
    assert any("automatic label scalp is too thin" in warning for warning in run.warnings)
