"""NIfTI-MRS against the nifti-mrs validator; samples and positions through nibabel."""

import json
from dataclasses import replace

import nibabel
import numpy as np
import pytest
from nifti_mrs.nifti_mrs import NIFTI_MRS
from nifti_mrs.validator import validate_nifti_mrs

from protocols.nifti import write_spectra, write_volume
from recon_core.errors import InputError
from recon_core.model.header import Header
from recon_core.model.kspace import Dimension
from tests.protocols import examples as ex

LOOPS = (Dimension("repetition", (0, 1, 4)), Dimension("set", (0, 1)), Dimension("contrast", (1, 2)))


@pytest.fixture
def write(tmp_path):
    def write(spectra, header=ex.HEADER):
        path = tmp_path / "spectra.nii"
        write_spectra(path, spectra, header)
        validate_nifti_mrs(NIFTI_MRS(str(path)))
        image = nibabel.load(path)
        return image, np.asarray(image.dataobj), json.loads(image.header.extensions[0].content)

    return write


def assert_placed(image, grid):
    index = np.moveaxis(np.indices(grid.shape), 0, -1)
    for affine, code in (image.get_qform(coded=True), image.get_sform(coded=True)):
        assert code == 1
        ras = nibabel.affines.apply_affine(affine, index)
        np.testing.assert_allclose(ras * [-1, -1, 1], ex.centres_mm(grid), atol=1e-3)


@pytest.mark.parametrize("plane", ex.AXES)
def test_a_grid_is_conjugated_and_placed(plane, write):
    spectra = ex.make_spectra(ex.make_grid(axes=ex.AXES[plane]))
    image, data, meta = write(spectra)
    np.testing.assert_array_equal(data, spectra.data[0].conj())
    assert ex.peak_hz(data[1, 2, 0]) == -ex.LINE_HZ
    assert_placed(image, spectra.grid)
    assert image.header["pixdim"][4] == ex.DWELL_S == 1 / meta["SpectralWidth"]
    assert (meta["EchoTime"], meta["RepetitionTime"], meta["PatientID"]) == (0.03, 1.5, "P-17")
    assert "PlaceholderGeometry" not in meta


@pytest.mark.parametrize("count", [1, 2, 3])
def test_loops_stay_separate(count, write):
    spectra = ex.make_spectra(ex.make_grid((2, 3, 1)), dimensions=LOOPS[:count])
    _, data, meta = write(spectra)
    assert data.shape == (2, 3, 1, ex.POINTS, *(3, 2, 2)[:count])
    for frame, index in enumerate(np.ndindex(data.shape[4:])):
        np.testing.assert_array_equal(data[(..., *index)], spectra.data[frame].conj())
    assert (meta["dim_5"], meta["dim_5_header"]["Counter"]["Value"]) == ("DIM_DYN", [0, 1, 4])


@pytest.mark.parametrize(("labels", "count"), [((3,), 0), ((0, 2, 7), 0), ((0, 7), 2)])
def test_compartments_are_the_fifth_dimension(labels, count, write):
    spectra = ex.make_spectra(ex.make_grid(), labels, LOOPS[:count])
    _, data, meta = write(spectra)
    assert data.shape == (1, 1, 1, ex.POINTS, len(labels), *(3, 2)[:count])
    for frame, index in enumerate(np.ndindex(data.shape[5:])):
        np.testing.assert_array_equal(data[(0, 0, 0, ..., *index)].T, spectra.data[frame].conj())
    assert meta["dim_5_header"]["Label"]["Value"] == list(labels)


def test_numpy_numbers_and_double_precision_are_written(write):
    loop = Dimension("set", tuple(np.arange(2)))
    spectra = ex.make_spectra(ex.make_grid(), tuple(np.array([0, 7])), (loop,), centre_ppm=np.float32(4.5))
    _, data, meta = write(replace(spectra, data=spectra.data.astype(complex)))
    assert (data.dtype, meta["SpecFreqChemShift"]) == (np.complex64, 4.5)


def test_a_fourth_loop_is_refused(tmp_path):
    with pytest.raises(InputError, match="three loops"):
        write_spectra(tmp_path / "s.nii", ex.make_spectra(ex.make_grid(), (0, 1), LOOPS), ex.HEADER)
    assert not list(tmp_path.iterdir())


def test_an_empty_header_invents_nothing(write):
    grid = ex.make_grid((1, 1, 1))
    spectra = ex.make_spectra(grid, nucleus="31P", frequency_hz=49.9e6, centre_ppm=0.0, start_s=0.0023)
    *_, meta = write(spectra, Header(49.9e6))
    assert (meta["ResonantNucleus"], meta["SpectrometerFrequency"]) == (["31P"], [49.9])
    assert meta["AcquisitionStartTime"] == 0.0023
    assert meta["PlaceholderGeometry"]["Value"]
    assert not {"EchoTime", "RepetitionTime", "PatientName", "VOI"} & set(meta)


@pytest.mark.parametrize("text", ex.AWKWARD_TEXT.values(), ids=ex.AWKWARD_TEXT)
def test_text_stays_text(text, write):
    spectra = ex.make_spectra(ex.make_grid(), steps=(text,), modelled=True)
    *_, meta = write(spectra, replace(ex.HEADER, exam=ex.exam_of(text)))
    assert meta["PatientName"] == text


def test_a_volume_is_placed(tmp_path):
    grid = ex.make_grid(axes=ex.AXES["left-handed"])
    values = np.arange(grid.size, dtype=np.int16).reshape(grid.shape)
    write_volume(tmp_path / "mask.nii.gz", values, grid.affine)
    image = nibabel.load(tmp_path / "mask.nii.gz")
    np.testing.assert_array_equal(image.dataobj, values)
    assert_placed(image, grid)
