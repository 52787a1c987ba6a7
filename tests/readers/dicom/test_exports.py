"""IMA, RDA and DICOM spectroscopy against spec2nii; image series; damaged files."""

import shutil

import numpy as np
import pydicom
import pytest

from protocols.dicom.common import Study, item, to_bytes
from protocols.dicom.spectroscopy import spectroscopy_objects
from readers.dicom.series import read_series
from readers.scans import open_scan
from readers.source import ReadOptions
from recon_core.errors import InputError
from recon_core.model.geometry import LPS_TO_RAS, Grid, voxel_positions
from recon_core.model.header import Header
from recon_core.model.spectra import Spectra
from tests.support.data import real
from tests.support.exports import AXES, POSITION, write_ima, write_images, write_rda

pytestmark = pytest.mark.filterwarnings("ignore")
REAL = [
    "siemens/press-vd13.IMA",
    "siemens/press-vd13.rda",
    "dicom/press-xa60.dcm",
    "siemens/slaser-vb17-water.dcm",
]


def image(path):
    """The inverse DFT, written plainly, and the grid; of a stack, the last slice."""
    source = open_scan(path)
    readouts, shape = list(source.readouts())[-source.count // source.header.slices :], source.header.matrix
    k, place = np.array([r.k[0] for r in readouts]), np.array(readouts[0].placement)
    data = np.exp(2j * np.pi * voxel_positions(shape) @ k.T) @ np.array([r.data[0] for r in readouts])
    return data.reshape(*shape, -1), Grid(shape, source.header.fov_mm, place[:3], place[3:].reshape(3, 3))


def agrees_with_spec2nii(path):
    from spec2nii.Siemens.dicomfunctions import multi_file_dicom
    from spec2nii.Siemens.rda import convert_rda

    rda = path.suffix == ".rda"
    peer = (convert_rda(path, "x", False) if rda else multi_file_dicom([path], "x", None, False))[0][0]
    data, grid = image(path)
    expected = np.conj(peer.image[:]).reshape(data.shape)
    np.testing.assert_allclose(data / np.abs(data).max(), expected / np.abs(expected).max(), atol=1e-5)
    affine = LPS_TO_RAS @ peer.getAffine("voxel", "world")
    if grid.shape[2] == 1:
        affine[:, 2] *= np.sign(affine[:3, 2] @ grid.axes[2])
    np.testing.assert_allclose(grid.affine, affine, atol=2e-3)


@pytest.mark.parametrize("name", REAL)
def test_real_files(name):
    agrees_with_spec2nii(real(name))


@pytest.mark.parametrize("slices", [1, 3])
@pytest.mark.parametrize(("write", "name"), [(write_ima, "a.IMA"), (write_rda, "a.rda")])
def test_oblique_csi(tmp_path, write, name, slices):
    data = np.random.default_rng(0).normal(size=(slices, 4, 5, 32)).view(complex)
    agrees_with_spec2nii(write(tmp_path / name, data))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "latin-1"])
def test_rda_as_saved(tmp_path, encoding):
    text, data = real(REAL[1]).read_bytes().split(b"End of header <<<\r\n")
    text = (text.decode() + "End of header <<<\n").replace(".", ",").replace("445", "ü").upper()
    (tmp_path / "a.rda").write_bytes(text.encode(encoding) + data)
    (got, grid), (expected, place) = image(tmp_path / "a.rda"), image(real(REAL[1]))
    assert np.array_equal(got, expected)
    assert grid.same_box(place, 1e-9)


def test_folder_of_several_series(tmp_path):
    for name in (REAL[0], REAL[2]):
        shutil.copy(real(name), tmp_path)
    write_images(tmp_path, np.ones((1, 2, 2)), [0])
    with pytest.raises(InputError, match="2 measurements"):
        open_scan(tmp_path)
    assert "Skipped 1" in open_scan(tmp_path, ReadOptions(measurement=2)).header.notes[-1]


def test_image_series(tmp_path):
    data = np.arange(60).reshape(3, 4, 5)
    write_images(tmp_path, data, [10, 0, 5])
    write_images(tmp_path, data, [0, 5, 15], "b")
    volume = read_series(tmp_path / "a1")
    assert volume.exam.patient_id == "phantom"
    np.testing.assert_array_equal(volume.data, 2 * data[[1, 2, 0]].T - 5)
    np.testing.assert_allclose(volume.affine[:3], np.c_[AXES.T * [2, 3, 5], POSITION], atol=1e-5)
    for path, cause in ((tmp_path, "several series"), (tmp_path / "b0", "evenly spaced")):
        with pytest.raises(InputError, match=cause):
            read_series(path)


@pytest.mark.parametrize("name", REAL[:3])
def test_damage_is_refused_or_harmless(tmp_path, name):
    raw, rng, path = real(name).read_bytes(), np.random.default_rng(1), tmp_path / real(name).name
    for at in rng.integers(0, len(raw) - 2000, 20):
        path.write_bytes(raw[:at])
        with pytest.raises(InputError):
            open_scan(path)
    refused = 0
    for at in rng.integers(0, 2000 if name.endswith("rda") else 9000, 60):
        path.write_bytes(raw[:at] + b"\xf0\xff\xff\x7f" + raw[at + 4 :])
        try:
            assert open_scan(path).count == 1
        except InputError:
            refused += 1
    assert refused


def test_enhanced_image(tmp_path):
    data = np.arange(60).reshape(3, 4, 5)
    write_images(tmp_path, data, [10, 0, 5])
    expected = read_series(tmp_path)
    slices = [pydicom.dcmread(tmp_path / f"a{i}") for i in range(3)]
    frames = [item(PlanePositionSequence=item(ImagePositionPatient=s.ImagePositionPatient)) for s in slices]
    slices[0].update(
        item(
            NumberOfFrames=3, PerFrameFunctionalGroupsSequence=frames, PixelData=data.astype("<u2").tobytes()
        )
    )
    slices[0]["PixelData"].VR = "OW"
    slices[0].save_as(tmp_path / "whole")
    volume = read_series(tmp_path / "whole")
    np.testing.assert_array_equal(volume.data, expected.data)
    np.testing.assert_allclose(volume.affine, expected.affine)


@pytest.mark.parametrize("domain", ["TIME", "FREQUENCY"])
@pytest.mark.parametrize("thickness_mm", [None, 7.0])
def test_our_own_objects(tmp_path, thickness_mm, domain):
    grid = Grid((5, 4, 3), [100, 60, 30], POSITION, AXES, thickness_mm)
    data = np.random.default_rng(2).normal(size=(1, 5, 4, 3, 32)).view(complex)
    spectra = Spectra(
        data=data, grid=grid, dwell_s=5e-4, frequency_hz=123e6, nucleus="1H", centre_ppm=4.65, method="csi"
    )
    ((_, dataset),) = spectroscopy_objects(Study(Header(123e6, fov_mm=(100, 60, 30))), spectra)
    if domain == "FREQUENCY":
        fids = np.frombuffer(dataset.SpectroscopyData, "<c8").reshape(-1, 16)
        falling = fids @ np.exp(-2j * np.pi * np.outer(np.arange(16), np.arange(8, -8, -1)) / 16)
        dataset.update(item(SignalDomainColumns=domain, SpectroscopyData=falling.astype("<c8").tobytes()))
    (tmp_path / "a").write_bytes(to_bytes(dataset))
    got, last = image(tmp_path / "a")
    expected = data[0, :, :, 2:] if thickness_mm else data[0]
    np.testing.assert_allclose(got / np.abs(got).max(), expected / np.abs(expected).max(), atol=1e-5)
    assert last.same_box(grid.box(np.array([0, 0, 2 if thickness_mm else 0]), np.array([4, 3, 2])), 1e-3)
    header = open_scan(tmp_path / "a").header
    assert (header.echo_time_ms, header.exam.manufacturer) == (None, "")
