"""The leakage, noise, response and CSI panels of compartment results, through the chain."""

import json
from dataclasses import replace

import numpy as np
import pytest

from mrsinode.report import recon_page
from mrsinode.report.methods import drawn
from mrsinode.report.panels import Plot
from recon_core.model.picture import Picture
from recon_core.phantoms.brain import brain_phantom
from recon_core.phantoms.phantom import refine
from recon_core.phantoms.simulation import simulate
from tests.support.scans import GRID, run_chain, small_brain


def settled(scan, method, settings=None, readouts=None, **inputs):
    run = run_chain(
        scan.header, readouts or scan.readouts(), method, settings, **{"mask": scan.mask} | inputs
    )
    run.settle()
    json.dumps(run.quality, allow_nan=False)
    return run


def parts(run, title):
    return next(panel.parts for panel in drawn(run.findings) if panel.title == title)


def two_slices():
    scan = small_brain(channels=1, water=False)
    readouts = []
    for number in range(2):
        for readout in scan.readouts():
            readout.placement = (*(GRID.centre_mm + 15 * number * GRID.axes[2]), *readout.placement[3:])
            readout.counters = (*readout.counters[:3], number, *readout.counters[4:])
            readouts.append(readout)
    tall = replace(scan.mask, data=np.repeat(scan.mask.data, 3, axis=2))
    return settled(scan, "slam-star", readouts=readouts, mask=tall)


def shaped(shape, method, central):
    grid = replace(GRID, shape=shape, fov_mm=np.array([168.0, 196, 120 if shape[2] > 1 else 15]))
    scan = simulate(brain_phantom(refine(grid, 2), seed=3), shape, points=64, dwell_s=1e-3, noise_sd=0.5)
    inner = replace(scan.mask, data=np.minimum(scan.mask.data, 2))
    return settled(scan, method, {"select.central": central}, mask=inner)


@pytest.mark.parametrize("method", ["slam", "slim"])
@pytest.mark.parametrize("sense", [False, True])
def test_least_squares_methods_have_sums_of_one_and_zero(method, sense):
    scan = small_brain()
    run = settled(scan, method, {"select.central": "6x6"}, sens=scan.sens if sense else None)
    found = run.quality["leakage"]
    assert np.allclose(found["sum"], np.eye(len(found["labels"])), atol=2e-3)
    assert np.min(found["sum_magnitude"]) > 0.002
    assert "Compared with CSI" not in [panel.title for panel in drawn(run.findings)]
    assert not any("far from 1" in warning for warning in run.warnings)


@pytest.mark.parametrize("case", ["one slice", "sense", "two slices"])
def test_fully_sampled_slam_star_is_the_csi_mean(case):
    scan = small_brain(channels=4 if case == "sense" else 1, water=False)
    sens = scan.sens if case == "sense" else None
    run = two_slices() if case == "two slices" else settled(scan, "slam-star", sens=sens)
    assert np.allclose(run.quality["predicted_noise"]["sd_over_csi_mean"], 1, atol=1e-3)
    assert max(run.quality["difference_from_csi"]["relative"]) < 1e-3
    worst = np.array(run.quality["leakage"]["sum_magnitude"])[1:]
    assert np.allclose(worst, np.eye(worst.shape[1])[1:], atol=1e-3)
    picture = parts(run, "Response functions")[0]
    assert np.allclose(picture.values, picture.outline == 1, atol=1e-3)


def test_a_finer_grid_keeps_the_scale_of_leakage_and_noise():
    scan = small_brain(channels=1, water=False)
    slam = settled(scan, "slam", {"slam.matrix": "24x28"})
    assert np.allclose(np.diag(slam.quality["leakage"]["sum"]), 1, atol=1e-3)
    star = settled(scan, "slam-star", {"slam.matrix": "24x28"})
    assert np.allclose(star.quality["predicted_noise"]["sd_over_csi_mean"], 1, atol=1e-3)


def test_a_response_too_broad_for_its_compartment_warns():
    run = settled(small_brain(channels=1, water=False), "slam-star", {"select.central": "3x3"})
    assert any("far from 1" in warning for warning in run.warnings)


@pytest.mark.parametrize(
    ("shape", "central", "kind"), [((1, 16, 1), "1x6", Plot), ((10, 12, 6), "4x4x4", Picture)]
)
def test_one_and_three_dimensions_are_drawn(shape, central, kind):
    run = shaped(shape, "slam", central)
    assert all(isinstance(part, kind) for part in parts(run, "Response functions"))
    assert "Predicted noise" in recon_page(run, {})


def test_many_labels_get_a_row_each_and_few_pictures():
    scan = small_brain(channels=1, water=False)
    x, y, _ = np.indices(scan.mask.data.shape)
    run = settled(scan, "slam", mask=replace(scan.mask, data=1 + x // 6 * 7 + y // 6))
    (table,) = parts(run, "Leakage")
    assert len(table.rows) == 42 and {row[1] for row in table.rows} == {"1.000"}
    assert len(parts(run, "Response functions")) == 12
