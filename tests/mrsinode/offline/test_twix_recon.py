"""From TWIX files, real and synthetic, to spectra."""

import subprocess

import nibabel
import numpy as np
import pydicom
import pytest

import mrsinode
from mrsinode.cli import main
from tests.support.data import real, tool
from tests.support.twix import PLAIN, SLICE, Measurement, cardiac_protocol, vector_keys, write_twix
from tests.support.twix_csi import (
    DWELL_S,
    csi_lines,
    csi_measurement,
    elliptical,
    encode,
    noise_lines,
    phantom,
    weighted,
)

SHAPE = (8, 6, 1)
WHOLE_BAND = {"sSpecPara.ucRemoveOversampling": "0x0"}
versions = pytest.mark.parametrize("version", ["vb", "ve"])


def write(folder, shape, lines, keys=None, version="ve", **options):
    measurement = csi_measurement(shape, lines, WHOLE_BAND | (keys or {}), **options)
    return write_twix(folder / "scan.dat", measurement, version=version)


def assert_matches(found, truth):
    """Equal up to one complex factor for the whole grid: the coils' common gain and phase."""
    assert found.shape == truth.shape
    factor = np.vdot(truth, found) / np.vdot(truth, truth)
    assert np.linalg.norm(found / factor - truth) < 2e-3 * np.linalg.norm(truth)


def dicom_fids(path):
    """The object, and its samples as (frame, row, column, time)."""
    dataset = pydicom.dcmread(path)
    shape = (dataset.NumberOfFrames, dataset.Rows, dataset.Columns, -1)
    return dataset, np.frombuffer(dataset.SpectroscopyData, "<c8").reshape(shape)


def brightest_in_dicom(path):
    dataset, fids = dicom_fids(path)
    frame, row, column = np.unravel_index(np.abs(fids[..., 0]).argmax(), fids.shape[:3])
    shared = dataset.SharedFunctionalGroupsSequence[0]
    directions = np.reshape(shared.PlaneOrientationSequence[0].ImageOrientationPatient, (2, 3))
    between_rows, between_columns = shared.PixelMeasuresSequence[0].PixelSpacing
    first = dataset.PerFrameFunctionalGroupsSequence[frame].PlanePositionSequence[0].ImagePositionPatient
    return np.array(first) + np.array([column * between_columns, row * between_rows]) @ directions


def brightest_in_nifti(path):
    image = nibabel.load(path)
    index = np.unravel_index(np.abs(image.dataobj[..., 0]).argmax(), image.shape[:3])
    return nibabel.affines.apply_affine(image.affine, index) * [-1, -1, 1]


def peak_hz(fid, dwell_s, low, high):
    hz, height = np.fft.fftfreq(16384, dwell_s), np.abs(np.fft.fft(fid.ravel(), 16384))
    return hz[np.argmax(height * ((low < hz) & (hz < high)))]


def hsvd_hz(fid, dwell_s, order):
    """The ascending frequencies of the strongest damped sinusoids."""
    basis = np.linalg.svd(np.lib.stride_tricks.sliding_window_view(fid, len(fid) // 2))[0][:, :order]
    return np.sort(np.angle(np.linalg.eigvals(np.linalg.pinv(basis[:-1]) @ basis[1:]))) / (
        2 * np.pi * dwell_s
    )


def test_real_press_phantom_gives_valid_dicom_with_its_two_lines(tmp_path):
    assert main(["recon", str(real("siemens/press-ve11-phantom.twix")), "-o", str(tmp_path / "out")]) == 0
    paths = [tmp_path / "out" / name for name in ("dicom/spectra.dcm", "dicom-water/water.dcm")]
    (dataset, fid), (_, water) = map(dicom_fids, paths)
    dwell_s = 1 / dataset.SpectralWidth
    assert (fid.size, dwell_s) == (1024, pytest.approx(833.4e-6))
    # The lines are 30 Hz wide and stand on the tail of water, which pushes their magnitude maxima apart.
    water_hz = np.angle(np.vdot(water.ravel()[:30], water.ravel()[1:31])) / (2 * np.pi * dwell_s)
    lines_hz = [hz for hz in hsvd_hz(fid.ravel()[:200], dwell_s, 8) if hz < -200]
    assert water_hz - np.array(lines_hz) == pytest.approx([418, 355], abs=5)
    assert np.abs(fid).max() < 0.1 * np.abs(water).max()
    for path in paths:
        checked = subprocess.run([tool("dciodvfy"), path], capture_output=True, text=True)
        assert "MRSpectroscopy" in checked.stderr
        assert "Error" not in checked.stderr


def test_real_slaser_agrees_with_the_scanners_reconstruction():
    fid = mrsinode.recon(real("siemens/slaser-vb17-water.dat"), ecc=False).spectra.data.ravel()
    scanner = np.frombuffer(
        pydicom.dcmread(real("siemens/slaser-vb17-water.dcm"))[0x7FE1, 0x1010].value, "<c8"
    )
    assert abs(np.vdot(scanner.conj(), fid)) >= 0.997 * np.linalg.norm(scanner) * np.linalg.norm(fid)


@pytest.mark.parametrize(
    ("name", "cause"), [("imaging-ve11.dat", "imaging"), ("truncated-ve11.twix", "no whole readout")]
)
def test_real_files_without_spectra_are_refused(tmp_path, capsys, name, cause):
    assert main(["recon", str(real(f"siemens/{name}")), "-o", str(tmp_path / "out")]) == 2
    message = " ".join(capsys.readouterr().err.split())
    assert name in message
    assert cause in message
    assert not (tmp_path / "out").exists()


@versions
def test_csi_on_the_cardiac_protocol(tmp_path, version):
    truth = phantom((8, 8, 1), 1024)
    truth[5, 2] *= 5
    lines = csi_lines(truth, version, repeats=weighted)
    result = mrsinode.recon(write(tmp_path, (8, 8, 1), lines, version=version, base=cardiac_protocol()))
    assert_matches(result.spectra.data[0], truth)
    result.save(tmp_path / "out")
    ours, scanners = nibabel.load(tmp_path / "out/spectra.nii"), nibabel.load(real("cardiac-31p/csi.nii.gz"))
    assert ours.shape == scanners.shape
    assert ours.header["pixdim"][4] == pytest.approx(scanners.header["pixdim"][4])
    voxels = np.argwhere(np.ones((8, 8, 1)))
    ours_mm, scanners_mm = (nibabel.affines.apply_affine(i.affine, voxels) for i in (ours, scanners))
    assert np.linalg.norm(ours_mm - scanners_mm, axis=1).max() < 0.1
    assert_matches(np.asarray(ours.dataobj), truth.conj())
    source_mm = scanners_mm[5 * 8 + 2] * [-1, -1, 1]
    np.testing.assert_allclose(brightest_in_nifti(tmp_path / "out/spectra.nii"), source_mm, atol=0.1)
    np.testing.assert_allclose(brightest_in_dicom(tmp_path / "out/dicom/spectra.dcm"), source_mm, atol=0.1)


@versions
@pytest.mark.parametrize("shape", [(8, 1, 1), (1, 6, 1), (1, 1, 4), (5, 7, 1), (4, 3, 6)])
def test_one_two_and_three_encoded_axes(tmp_path, version, shape):
    truth = phantom(shape)
    spectra = mrsinode.recon(write(tmp_path, shape, csi_lines(truth, version), version=version)).spectra
    assert_matches(spectra.data[0], truth)
    np.testing.assert_allclose(spectra.grid.fov_mm, (240, 180, 40))


@versions
def test_elliptical_sampling_gives_the_object_without_its_corners_of_k_space(tmp_path, version):
    truth, inside = phantom(SHAPE), elliptical(SHAPE)
    lines = csi_lines(truth, version, repeats=inside)
    path = write(tmp_path, SHAPE, lines, {"sSpecPara.lPhaseEncodingType": 2}, version)
    kept = np.reshape([inside(np.array(index) - (4, 3, 0)) for index in np.ndindex(SHAPE)], (*SHAPE, 1))
    blurred = np.fft.ifft2(np.fft.fft2(truth, axes=(0, 1)) * np.fft.ifftshift(kept, (0, 1)), axes=(0, 1))
    assert_matches(mrsinode.recon(path).spectra.data[0], blurred)


def test_the_half_voxel_is_that_of_the_final_matrix(tmp_path):
    truth, lines = phantom(SHAPE), csi_lines(phantom(SHAPE))
    for line in lines:
        k = (line.counters["Seg"] - 4, line.counters["Lin"] - 3, 0)
        line.data = encode(truth, k, final=(16, 16, 1))[None]
    keys = {"sSpecPara.lFinalMatrixSizeRead": 16, "sSpecPara.lFinalMatrixSizePhase": 16}
    assert_matches(mrsinode.recon(write(tmp_path, SHAPE, lines, keys)).spectra.data[0], truth)


@pytest.mark.parametrize(
    ("normal", "rotation", "axes"),
    [
        ((1, 0, 0), 0, [(0, 0, -1), (0, 1, 0), (1, 0, 0)]),
        ((0, 1, 0), 0, [(0, 0, 1), (1, 0, 0), (0, 1, 0)]),
        ((0, 0, 1), np.pi / 2, [(0, -1, 0), (1, 0, 0), (0, 0, 1)]),
    ],
)
def test_a_point_lands_in_its_place_in_every_plane(tmp_path, normal, rotation, axes):
    truth = phantom((4, 6, 2))
    truth[3, 1, 1] *= 5
    keys = vector_keys(f"{SLICE}.sNormal.d", normal) | {f"{SLICE}.dInPlaneRot": rotation}
    mrsinode.recon(write(tmp_path, (4, 6, 2), csi_lines(truth), keys)).save(tmp_path / "out")
    source_mm = np.array([12, -31, 7]) + np.array([1.5 * 60, -1.5 * 30, 0.5 * 20]) @ np.array(axes)
    np.testing.assert_allclose(brightest_in_nifti(tmp_path / "out/spectra.nii"), source_mm, atol=0.01)
    np.testing.assert_allclose(brightest_in_dicom(tmp_path / "out/dicom/spectra.dcm"), source_mm, atol=0.01)


def test_interleaved_slices_are_stacked_in_space(tmp_path):
    truth, keys, lines = phantom((4, 6, 3)), {"sSliceArray.lSize": 3}, []
    for counter, i in enumerate((0, 2, 1)):
        prefix, position = f"sSliceArray.asSlice[{i}]", 50 * i * np.array([0.36, -0.48, 0.8])
        keys |= {key.replace(SLICE, prefix): value for key, value in PLAIN.items() if SLICE in key}
        keys |= vector_keys(f"{prefix}.sPosition.d", position)
        lines += csi_lines(truth[:, :, i : i + 1], counters={"Sli": counter}, position=position)
    spectra = mrsinode.recon(write(tmp_path, (4, 6, 1), lines, keys)).spectra
    assert_matches(spectra.data[0], truth)
    np.testing.assert_allclose(spectra.grid.affine[:3, 2], (18, -24, 40), atol=1e-3)
    assert spectra.grid.thickness_mm == 40


@pytest.mark.parametrize(("loop", "name"), [("Eco", "contrast"), ("Set", "set"), ("Ida", "user_0")])
def test_loops_are_kept_apart(tmp_path, loop, name):
    truth, lines = np.array([phantom(SHAPE, seed=i) for i in range(6)]), []
    for i, fids in enumerate(truth):
        lines += csi_lines(fids, counters={loop: i // 3, "Rep": i % 3})
    spectra = mrsinode.recon(write(tmp_path, SHAPE, lines)).spectra
    assert {d.name: len(d.values) for d in spectra.dimensions} == {name: 2, "repetition": 3}
    order = range(6) if spectra.dimensions[0].name == name else [0, 3, 1, 4, 2, 5]
    assert_matches(spectra.data, truth[list(order)])


def test_removing_oversampling_and_extra_samples_moves_no_peak(tmp_path):
    truth = phantom(SHAPE)
    padded = np.pad(truth, [(0, 0)] * 3 + [(3, 5)], constant_values=9)
    keys = {"sSpecPara.ucRemoveOversampling": "0x1"}
    spectra = mrsinode.recon(write(tmp_path, SHAPE, csi_lines(padded, cut_off=(3, 5)), keys)).spectra
    assert (spectra.points, spectra.dwell_s) == (32, pytest.approx(2 * DWELL_S))
    for found, true in zip(spectra.fids[0], truth.reshape(-1, 64), strict=True):
        expected = peak_hz(true, DWELL_S, -1500, 1500)
        assert peak_hz(found, spectra.dwell_s, -1500, 1500) == pytest.approx(expected, abs=3)


@pytest.mark.parametrize(
    ("made", "settings", "expected"),
    [
        ({}, {"layout.flip": "phase,slice"}, np.s_[:]),
        ({}, {"layout.flip": "none"}, np.s_[:, ::-1]),
        ({}, {"layout.flip": "read,phase"}, np.s_[::-1]),
        ({}, {"layout.shift": "1,0,0"}, np.s_[np.arange(8) - 1]),
        ({}, {"layout.shift": "Phase = -1,0"}, np.s_[:, np.arange(6) - 5]),
        ({"names": ("Lin", "Seg", "Par")}, {"layout.axes": "phase,read"}, np.s_[:]),
        ({"names": ("Ida", "Seg", "Par")}, {"layout.read": "user_0", "layout.phase": "segment"}, np.s_[:]),
        ({"half_voxel": False}, {"layout.half_voxel": "false"}, np.s_[:]),
        ({}, {"layout.leading_samples": "4"}, np.s_[..., 4:]),
    ],
)
def test_overrides(tmp_path, made, settings, expected):
    path = write(tmp_path, SHAPE, csi_lines(phantom(SHAPE), **made))
    result = mrsinode.recon(path, settings=settings)
    assert_matches(result.spectra.data[0], phantom(SHAPE)[expected])
    assert any("not been confirmed" in w for w in result.warnings) == ("layout.flip" not in settings)


@pytest.mark.parametrize(
    ("names", "keys"),
    [
        (("Lin", "Seg", "Par"), {}),
        (("Ida", "Lin", "Par"), {}),
        (None, {"sSpecPara.lPhaseEncodingType": 8}),
    ],
)
def test_an_unknown_encoding_is_refused(tmp_path, names, keys):
    path = write(tmp_path, SHAPE, csi_lines(phantom(SHAPE), names=names), keys)
    assert main(["recon", str(path), "-o", str(tmp_path / "out")]) == 2


@pytest.mark.parametrize("name", ["scan.h5", "scan.mrd"])
def test_a_converted_scan_gives_the_same_result(tmp_path, name):
    adjustment = Measurement({"sRXSPEC.alDwellTime[0]": 5000}, noise_lines(), "AdjCoilSens")
    lines = csi_lines(phantom(SHAPE, 72), repeats=weighted, cut_off=(3, 5))
    path = write_twix(tmp_path / "scan.dat", adjustment, csi_measurement(SHAPE, lines))
    assert main(["convert", str(path), "-o", str(tmp_path / name)]) == 0
    direct, converted = mrsinode.recon(path), mrsinode.recon(tmp_path / name)
    np.testing.assert_allclose(converted.spectra.data, direct.spectra.data, rtol=1e-5)
    np.testing.assert_array_equal(converted.spectra.grid.affine, direct.spectra.grid.affine)
    assert converted.warnings == direct.warnings
    assert direct.spectra.noise_sd is not None


@versions
def test_an_aborted_scan_uses_its_whole_readouts_and_says_so(tmp_path, version):
    truth = phantom(SHAPE)
    lines = csi_lines(truth, version, repeats=lambda k: 2)
    lines = [*lines[::2], *lines[1:20:2]]
    measurement = csi_measurement(SHAPE, lines, WHOLE_BAND | {"lAverages": 2}, closed=False)
    measurement.ended = False
    result = mrsinode.recon(write_twix(tmp_path / "scan.dat", measurement, version=version, cut_bytes=100))
    assert_matches(result.spectra.data[0], truth)
    assert any("partial" in w and "57 of 96" in w for w in result.warnings)
