"""CSI, SLAM and SLAM* through the chain, against simulated truth and the paper's equations."""

from dataclasses import replace

import numpy as np
import pytest

from recon_core.errors import InputError
from recon_core.model.geometry import voxel_positions
from recon_core.phantoms.simulation import simulate
from tests.support.scans import GRID, error, run_chain, small_brain


def reconstruct(scan, method="csi", settings=None, **inputs):
    if method != "csi":
        inputs.setdefault("mask", scan.mask)
    return run_chain(scan.header, scan.readouts(), method, settings, **inputs).spectra


def csi_means(csi, compartments):
    return np.array([csi.data[0][compartments.image == label].mean(axis=0) for label in compartments.labels])


def encoding(k, shape=GRID.shape):
    return np.exp(-2j * np.pi * k @ voxel_positions(shape).T)


def test_csi_is_the_inverse_dft_and_zero_filling_keeps_its_scale():
    scan = small_brain(channels=1, water=False)
    for shape in (GRID.shape, (24, 21, 1)):
        wanted = encoding(scan.signal.encodes, shape).conj().T @ scan.signal.data[:, 0] / GRID.size
        spectra = reconstruct(scan, settings={"csi.matrix": shape[:2]})
        assert spectra.grid.same_box(GRID, 1e-3) and error(spectra.fids[0], wanted) < 1e-5


@pytest.mark.parametrize("method", ["slam", "slam-star"])
def test_one_channel_follows_equations_6_and_7(method):
    scan = small_brain(channels=1, water=False)
    spectra = reconstruct(scan, method, {"select.central": "5x4"})
    k = scan.signal.encodes
    kept = (np.abs(k[:, 0]) <= 2) & (k[:, 1] >= -2) & (k[:, 1] <= 1)
    b = spectra.compartments.image.reshape(-1, 1) == np.array(spectra.compartments.labels)
    e, inverse = encoding(k[kept]), np.linalg.pinv
    matrix = inverse(e @ b) if method == "slam" else inverse(b * 1.0) @ inverse(e)
    assert spectra.compartments.labels == (0, 1, 2, 3)
    assert error(spectra.data[0], matrix @ scan.signal.data[kept, 0]) < 1e-4


@pytest.mark.parametrize("water", [True, False])
@pytest.mark.parametrize("method", ["slam", "slam-star"])
def test_many_channels_are_on_the_scale_of_csi(method, water):
    scan = small_brain(water=water)
    spectra, csi = reconstruct(scan, method), reconstruct(scan)
    wanted = csi_means(csi, spectra.compartments)
    for index in (1, 2):
        assert error(spectra.data[0, index], wanted[index]) < 0.05
    if water:
        assert error(spectra.water.data[0, 1:3], csi_means(csi.water, spectra.compartments)[1:3]) < 0.02


def test_a_finer_slam_grid_keeps_the_scale():
    scan = small_brain(channels=1, water=False)
    spectra = reconstruct(scan, "slam", {"slam.matrix": "36x42", "select.central": "7x7"})
    assert error(spectra.data[0, 1], scan.true_fids()[1]) < 0.05


@pytest.mark.parametrize("method", ["csi", "slam", "slam-star"])
@pytest.mark.parametrize("channels", [1, 4])
def test_eddy_correction_restores_the_undistorted_scan(method, channels):
    distorted = small_brain(channels, eddy=True, b0_hz=3.0)
    clean = reconstruct(small_brain(channels), method)
    brain = reconstruct(distorted, "slam").compartments.image == 1 if method == "csi" else 1

    def distance(settings):
        return error(reconstruct(distorted, method, settings).data[0][brain], clean.data[0][brain])

    assert distance({}) < 0.1 and distance({"ecc.enabled": False}) > 0.3


def test_slices_are_ordered_by_position_and_averaged_by_their_voxels():
    scan = small_brain(channels=1, water=False)

    def stream():
        for number, (offset, gain) in enumerate([(15.0, 3.0), (0.0, 1.0)]):
            for readout in scan.readouts():
                centre = GRID.centre_mm + offset * GRID.axes[2]
                readout.placement = (*centre, *readout.placement[3:])
                readout.counters = (*readout.counters[:3], number, *readout.counters[4:])
                readout.data = readout.data * np.float32(gain)
                yield readout

    csi = run_chain(scan.header, stream()).spectra
    assert error(csi.data[0, :, :, 1], 3 * csi.data[0, :, :, 0]) < 1e-5
    assert csi.grid.centre_mm == pytest.approx(GRID.centre_mm + 7.5 * GRID.axes[2], abs=1e-3)
    tall = replace(scan.mask, data=np.repeat(scan.mask.data, 3, axis=2))
    slam = run_chain(scan.header, stream(), "slam-star", mask=tall).spectra
    assert error(slam.data[0], csi_means(csi, slam.compartments)) < 1e-4


def test_an_unused_mask_is_reported_and_a_missing_one_refused():
    scan = small_brain(channels=1, water=False)
    assert "--mask was not used" in run_chain(scan.header, scan.readouts(), "csi", mask=scan.mask).warnings[0]
    with pytest.raises(InputError, match="--mask"):
        run_chain(scan.header, scan.readouts(), "slam")
    with pytest.raises(InputError, match="fewer signals"):
        reconstruct(scan, "slam", {"select.central": "1x3"})


def test_strongly_phased_coils_do_not_cancel_a_compartment_without_water():
    plain = small_brain(water=False)
    turns = voxel_positions(plain.sens.data.shape[:3]) @ [[1.6, 1.1, 1.9, 1.2], [0.5, -0.6, 0, 0.9], [0] * 4]
    sens = plain.sens.data * np.exp(2j * np.pi * turns).reshape(plain.sens.data.shape)
    scan = simulate(plain.phantom, GRID.shape, points=128, dwell_s=1e-3, sens=sens, noise_sd=0.5)
    star = reconstruct(scan, "slam-star")
    brain = reconstruct(scan).data[0][star.compartments.image == 1]
    assert abs(brain[:, 0].mean()) > 0.95 * np.abs(brain[:, 0]).mean()
    assert abs(star.data[0, 1, 0]) == pytest.approx(np.abs(brain[:, 0]).mean(), rel=0.1)
