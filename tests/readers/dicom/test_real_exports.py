"""Philips DICOM, exports from XA, and files that lack optional fields."""

import re
import shutil

import nibabel
import numpy as np
import pydicom
import pytest
from pydicom.uid import ImplicitVRLittleEndian

import mrsinode
from mrsinode.cli import main
from readers.volumes import read_anatomy
from tests.support.data import real
from tests.support.dicom import assert_valid
from tests.support.exports import AXES, POSITION, write_images, write_rda

WITH_SAMPLES = [
    *(
        f"dicom/{name}.dcm"
        for name in ("philips-standard", "philips-private", "philips-private-water", "press-xa60")
    ),
    *(
        f"philips/{name}"
        for name in ("press_act.sdat", "press_ref.spar", "corrected_act.SDAT", "corrected_ref.SDAT")
    ),
    "mrd/press-ve11-phantom.h5",
    "mrd/slaser-vb17-water.h5",
]


@pytest.mark.parametrize("name", WITH_SAMPLES)
def test_recon_runs_on_every_real_file(name, tmp_path):
    assert main(["recon", real(name), "-o", tmp_path]) == 0
    assert_valid(tmp_path / "dicom" / "spectra.dcm")


@pytest.mark.parametrize("implicit", [False, True])
@pytest.mark.parametrize(
    ("name", "points", "timing", "size_mm"),
    [("standard", 1024, (31.9136, 2000), (25, 15, 15)), ("private", 4096, (28, 6000), (20, 20, 20))],
)
def test_philips_dicom_gives_its_spectrum_and_water(tmp_path, name, points, timing, size_mm, implicit):
    for path in real("dicom").glob("*.dcm"):
        dataset = pydicom.dcmread(path)
        if implicit:  # as an archive may pass it on
            dataset.file_meta.TransferSyntaxUID = ImplicitVRLittleEndian
        dataset.save_as(tmp_path / path.name)
    result = mrsinode.recon(tmp_path / f"philips-{name}.dcm")
    spectra, scan = result.spectra, result.summary["scan"]
    assert spectra.data.shape == spectra.water.data.shape == (1, 1, 1, 1, points)
    assert np.abs(spectra.water.data).max() > 100 * np.abs(spectra.data).max()
    assert (scan["echo_time_ms"], scan["repetition_time_ms"]) == pytest.approx(timing)
    assert spectra.grid.fov_mm == pytest.approx(size_mm)
    line = np.fft.fftshift(np.fft.fft(spectra.data.ravel()))
    tallest = np.argmax(np.abs(line) * (spectra.ppm() < 4))
    assert spectra.ppm()[tallest] == pytest.approx(1.85, abs=0.05)  # NAA, beside water at room temperature
    assert abs(np.angle(line[tallest], deg=True)) < 40  # the scanner has phased it, and nothing has since


def test_the_private_voxel_is_where_the_standard_attributes_say():
    shared = pydicom.dcmread(real("dicom/philips-standard.dcm")).SharedFunctionalGroupsSequence[0]
    grid = mrsinode.recon(real("dicom/philips-standard.dcm")).spectra.grid
    assert grid.centre_mm == pytest.approx(shared.PlanePositionSequence[0].ImagePositionPatient, abs=1e-4)
    directions = np.reshape(shared.PlaneOrientationSequence[0].ImageOrientationPatient, (2, 3))
    assert np.abs(np.sum(directions * grid.axes[:2], axis=1)) == pytest.approx(1, abs=1e-5)


def test_private_water_may_come_from_elsewhere(tmp_path):
    alone = shutil.copy(real("dicom/philips-private.dcm"), tmp_path)
    assert mrsinode.recon(alone).spectra.water is None
    given = mrsinode.recon(alone, water=real("dicom/philips-private-water.dcm"))
    beside = mrsinode.recon(real("dicom/philips-private.dcm"))
    assert np.array_equal(given.spectra.water.data, beside.spectra.water.data)
    assert given.warnings == beside.warnings


def xa_without(tmp_path, *keywords):
    dataset = pydicom.dcmread(real("dicom/press-xa60.dcm"))
    for slab, size in zip(dataset.VolumeLocalizationSequence, (10, 20, 30), strict=True):
        slab.SlabThickness = size
    dataset.walk(lambda own, element: own.pop(element.tag) if element.keyword in keywords else None)
    dataset.save_as(tmp_path / "a.dcm")
    return mrsinode.recon(tmp_path / "a.dcm")


@pytest.mark.parametrize(
    "missing",
    [
        ("PixelMeasuresSequence",),
        ("SliceThickness",),
        ("PixelSpacing", "MidSlabPosition", "SliceThickness"),
        ("PlanePositionSequence", "PlaneOrientationSequence"),
        ("NumberOfFrames", "DataRepresentation", "FlipAngle"),
    ],
)
def test_an_xa_voxel_is_sized_by_its_slabs(tmp_path, missing):
    grid, whole = (
        xa_without(tmp_path, *missing).spectra.grid,
        mrsinode.recon(real("dicom/press-xa60.dcm")).spectra.grid,
    )
    assert grid.fov_mm == pytest.approx((30, 20, 10))
    assert grid.centre_mm == pytest.approx(whole.centre_mm, abs=1e-3)
    np.testing.assert_allclose(grid.axes, whole.axes, atol=1e-4)


def test_a_spectrum_without_any_geometry_gets_a_placeholder(tmp_path):
    result = xa_without(tmp_path, "PixelMeasuresSequence", "VolumeLocalizationSequence")
    assert not result.summary["scan"]["geometry_known"] and "placeholder" in result.warnings[0]


def as_xa(path, drop=()):
    """XA's header: slab keys for the VOI's."""
    head, mark, data = path.read_bytes().partition(b">>> End")
    lines = [line for line in head.decode().splitlines() if not line.startswith(("VOI", *drop))]
    lines += [f"SlabThickness[{n}]: {size}" for n, size in enumerate((20, 40, 20))]
    path.write_bytes(re.sub("MR D13", "MR XA30", "\r\n".join([*lines, ""])).encode() + mark + data)
    return path


@pytest.mark.parametrize(
    ("shape", "drop"), [((1, 1), ()), ((1, 1), ("PixelSpacing", "SliceThickness")), ((3, 4), ())]
)
def test_an_rda_from_xa_states_the_centre_of_its_first_voxel(tmp_path, shape, drop):
    path = as_xa(write_rda(tmp_path / "a.rda", np.ones((1, *shape, 16))), drop)
    affine = mrsinode.recon(path).spectra.grid.affine
    np.testing.assert_allclose(affine[:3, 3], POSITION, atol=1e-4)
    np.testing.assert_allclose(affine[:3, :2].T, AXES[:2] * [[20], [40]], atol=1e-4)


@pytest.mark.parametrize("keyword", ["TriggerTime", "TemporalPositionIdentifier", "InstanceNumber"])
def test_a_cine_is_anatomy_by_its_first_phase(tmp_path, keyword):
    write_images(tmp_path, np.arange(6)[:, None, None] * np.ones((6, 4, 5)), [0, 0, 0, 8, 8, 8])
    for index, moment in enumerate([30, 2, 100, 100, 30, 2]):
        dataset = pydicom.dcmread(tmp_path / f"a{index}")
        setattr(dataset, keyword, moment)
        del dataset.SliceThickness
        dataset.save_as(tmp_path / f"a{index}")
    volume = read_anatomy(tmp_path)
    assert sorted(volume.data[0, 0]) == [2 * 1 - 5, 2 * 5 - 5] and "cine" in volume.notes[0]


def test_a_cine_as_nifti_is_anatomy_too(tmp_path):
    scout = nibabel.load(real("cardiac-31p/scout.nii.gz"))
    frames = np.asarray(scout.dataobj, "f4").reshape(*scout.shape[:2], 1, 1) * [1, 2, 3]
    nibabel.save(nibabel.Nifti1Image(frames, scout.affine), tmp_path / "cine.nii")
    result = mrsinode.recon(real("cardiac-31p/csi.nii.gz"), anatomy=tmp_path / "cine.nii")
    assert any("cine" in warning for warning in result.warnings)
    assert np.array_equal(read_anatomy(tmp_path / "cine.nii").data, frames[..., 0])
