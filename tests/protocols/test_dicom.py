"""DICOM objects against dciodvfy, spec2nii and the standard's own geometry equation."""

from dataclasses import replace

import numpy as np
import pydicom
import pytest
from spec2nii.Siemens.dicomfunctions import multi_file_dicom

from protocols.dicom.common import Study, to_bytes
from protocols.dicom.images import map_objects, picture_object
from protocols.dicom.spectroscopy import spectroscopy_objects
from recon_core import DISCLAIMER
from recon_core.model.header import Header
from recon_core.model.kspace import Dimension
from tests.protocols import examples as ex
from tests.support.data import real
from tests.support.dicom import assert_valid, read_text_as_characters

pytestmark = pytest.mark.filterwarnings("ignore:The orientation of CSI", "error:::pydicom")
GRIDS = {
    "voxel": ((1, 1, 1), None),
    "row": ((5, 1, 1), None),
    "column of slices": ((1, 1, 3), None),
    "2D": ((5, 4, 1), None),
    "3D": ((5, 4, 3), None),
    "slices with gaps": ((5, 4, 3), 8.0),
}


@pytest.fixture
def save(tmp_path):
    def save(dataset):
        path = tmp_path / f"{dataset.SOPInstanceUID}.dcm"
        path.write_bytes(to_bytes(dataset))
        return path

    return save


def objects(spectra, header=ex.HEADER, **options):
    return dict(spectroscopy_objects(Study(header), spectra, **options))


def read_with_spec2nii(path):
    """The samples in our sign, the index-to-LPS affine, and the NIfTI-MRS object."""
    (result,), _ = multi_file_dicom([path], "out", None, False)
    image = result.image.nibImage
    return np.asarray(result.image.data).conj(), np.diag([-1, -1, 1, 1]) @ image.affine, result


def positions_mm(origin, orientation, spacing, columns, rows):
    """PS3.3 equation C.7.6.2.1-1: (rows, columns, 3)."""
    along_row, along_column = np.array(orientation, float).reshape(2, 3)
    j, i = np.indices((rows, columns))[..., None]
    return np.array(origin, float) + i * float(spacing[1]) * along_row + j * float(spacing[0]) * along_column


def assert_same_places(data, places_mm, spectra):
    """Every FID, each of them different, lies where the grid has it."""
    expected = ex.centres_mm(spectra.grid).reshape(-1, 3)
    distance = np.linalg.norm(expected[:, None] - places_mm.reshape(-1, 3), axis=-1)
    assert distance.min(axis=1).max() < 1e-3
    np.testing.assert_array_equal(data.reshape(-1, ex.POINTS)[distance.argmin(axis=1)], spectra.fids[0])


@pytest.mark.parametrize("kind", GRIDS)
def test_grids_are_valid_and_whole(kind, save):
    shape, thickness = GRIDS[kind]
    path = save(objects(ex.make_spectra(ex.make_grid(shape, thickness_mm=thickness)))["spectra"])
    assert_valid(path)
    read = pydicom.dcmread(path)
    assert (read.Columns, read.Rows, read.NumberOfFrames, read.DataPointColumns) == (*shape, ex.POINTS)
    assert len(read.SpectroscopyData) == 8 * np.prod(shape) * ex.POINTS
    assert ex.peak_hz(np.frombuffer(read.SpectroscopyData, "<c8")[: ex.POINTS]) == ex.LINE_HZ
    assert ("8 mm thick" in read.ImageComments) == bool(thickness)


@pytest.mark.parametrize("plane", ex.AXES)
@pytest.mark.parametrize("kind", ["voxel", "2D", "3D", "slices with gaps"])
def test_every_voxel_keeps_its_samples_and_position(kind, plane, save):
    shape, thickness = GRIDS[kind]
    spectra = ex.make_spectra(ex.make_grid(shape, ex.AXES[plane], thickness))
    path = save(objects(spectra)["spectra"])

    data, affine, result = read_with_spec2nii(path)
    index = np.moveaxis(np.indices(shape), 0, -1)
    assert_same_places(data, index @ affine[:3, :3].T + affine[:3, 3], spectra)
    np.testing.assert_allclose(np.linalg.norm(affine[:3, :3], axis=0), [20, 15, 12], rtol=1e-6)
    assert result.dwelltime == pytest.approx(ex.DWELL_S)
    assert result.spectrometer_frequency[0] == pytest.approx(123.250001, abs=1e-7)

    read = pydicom.dcmread(path)
    shared = read.SharedFunctionalGroupsSequence[0]
    places = [
        positions_mm(
            frame.PlanePositionSequence[0].ImagePositionPatient,
            shared.PlaneOrientationSequence[0].ImageOrientationPatient,
            shared.PixelMeasuresSequence[0].PixelSpacing,
            read.Columns,
            read.Rows,
        )
        for frame in read.PerFrameFunctionalGroupsSequence
    ]
    assert_same_places(np.frombuffer(read.SpectroscopyData, "<c8"), np.array(places), spectra)


def test_a_scanner_object_written_again_reads_the_same(save):
    source = real("dicom/press-xa60.dcm")
    scanner = pydicom.dcmread(source)
    fid = np.frombuffer(scanner.SpectroscopyData, "<c8")
    expected, affine, _ = read_with_spec2nii(source)
    grid = ex.Grid.from_affine((1, 1, 1), affine)
    spectra = replace(ex.make_spectra(grid), data=fid.reshape(1, 1, 1, 1, -1))
    written = objects(spectra)["spectra"]
    data, our_affine, _ = read_with_spec2nii(save(written))
    np.testing.assert_array_equal(data, expected)
    np.testing.assert_allclose(our_affine, affine, atol=1e-3)
    ours, theirs = (
        d.PerFrameFunctionalGroupsSequence[0].PlanePositionSequence[0] for d in (written, scanner)
    )
    np.testing.assert_allclose(ours.ImagePositionPatient, theirs.ImagePositionPatient, atol=1e-3)


def test_compartments_and_frames_are_one_object_each(save):
    grid = ex.make_grid()
    spectra = ex.make_spectra(grid, (0, 7), (Dimension("repetition", (0, 2)),))
    written = objects(spectra)
    assert list(written) == [f"spectra_label{n:03d}_frame{f:04d}" for f in (0, 1) for n in (0, 7)]
    assert [d.InstanceNumber for d in written.values()] == [1, 2, 3, 4]
    assert len({d.SeriesInstanceUID for d in written.values()}) == 1
    for dataset, fid in zip(written.values(), spectra.data.reshape(4, -1), strict=True):
        assert_valid(path := save(dataset))
        data, affine, _ = read_with_spec2nii(path)
        np.testing.assert_array_equal(data.ravel(), fid)
    inside = ex.centres_mm(grid)[spectra.compartments.image == 7]
    np.testing.assert_allclose(affine[:3, 3], inside.mean(axis=0), atol=1e-3)
    np.testing.assert_allclose(np.linalg.norm(affine[:3, :3], axis=0), [40, 15, 24], rtol=1e-6)
    assert "région 7" in pydicom.dcmread(path).ImageComments
    assert "repetition 2" in dataset.ImageComments


def test_phosphorus(save):
    spectra = ex.make_spectra(ex.make_grid(), nucleus="31P", frequency_hz=49.9e6, centre_ppm=0.0)
    dataset = objects(spectra, Header(49.9e6, nucleus="31P"))["spectra"]
    assert_valid(save(dataset))
    assert (dataset.ResonantNucleus, dataset.ChemicalShiftReference) == ("31P", 0)
    assert dataset.MagneticFieldStrength == pytest.approx(2.89, abs=0.01)


def everything(header, title="NAA"):
    study, grid = Study(header), ex.make_grid((5, 4, 1))
    return [
        next(spectroscopy_objects(study, ex.make_spectra(grid, steps=(title,))))[1],
        *map_objects(study, title, np.ones(grid.shape), grid),
        picture_object(study, f"{title} preview", np.zeros((3, 5, 3), np.uint8)),
    ]


def test_patient_study_and_frame_of_reference_are_carried(save):
    spectrum, image, picture = written = [pydicom.dcmread(save(d)) for d in everything(ex.HEADER)]
    for read in written:
        assert_valid(read.filename)
        assert (read.PatientName, read.PatientID) == ("Phantom^Braino", "P-17")
        assert (read.PatientBirthDate, read.PatientSex, read.AccessionNumber) == ("19800229", "O", "0042")
        assert (read.StudyInstanceUID, read.StudyDate, read.StudyTime) == ("1.2.3.4.5", "20240131", "093005")
        assert DISCLAIMER in read.ImageComments
    for read in (spectrum, image):
        assert (read.FrameOfReferenceUID, read.PatientPosition) == ("1.2.3.4.6", "FFS")
    assert len({spectrum.SeriesInstanceUID, image.SeriesInstanceUID, picture.SeriesInstanceUID}) == 3
    assert spectrum.AcquisitionDateTime == "20240131094500"
    assert "SpecificAbsorptionRateValue" in spectrum.ImageComments
    assert "UID" not in spectrum.ImageComments
    assert [slab.SlabThickness for slab in spectrum.VolumeLocalizationSequence] == [15, 40, 30]


def test_what_the_source_lacks_is_marked(save):
    spectrum, image, _ = written = everything(Header(123e6, parameters={"GeometryKnown": 0}))
    for dataset in written:
        assert_valid(save(dataset))
        assert dataset.Manufacturer == "PLACEHOLDER"
        assert not dataset.PatientName
    assert len({dataset.StudyInstanceUID for dataset in written}) == 1
    assert spectrum.FrameOfReferenceUID == image.FrameOfReferenceUID
    listed = set(spectrum.ImageComments.partition("not from the scan: ")[2].rstrip(".").split(", "))
    assert listed >= {
        "StudyInstanceUID", "FrameOfReferenceUID", "PatientPosition", "AcquisitionDateTime", "RepetitionTime",
        "EffectiveEchoTime", "FlipAngle", "ImagePositionPatient", "PixelSpacing", "AnatomicRegion",
    }  # fmt: skip


def test_a_map_alone_marks_unknown_geometry():
    grid, study = ex.make_grid(), Study(replace(ex.HEADER, parameters={"GeometryKnown": 0}))
    assert "ImagePositionPatient" in next(map_objects(study, "NAA", np.ones(grid.shape), grid)).ImageComments


@pytest.mark.parametrize("kind", ex.AWKWARD_TEXT)
def test_any_text_gives_valid_objects(kind, save):
    text = ex.AWKWARD_TEXT[kind]
    for dataset in everything(replace(ex.HEADER, exam=ex.exam_of(text)), text * 30):
        assert_valid(path := save(dataset))
        read = read_text_as_characters(path)
        assert isinstance(read.PatientID, str)
        assert DISCLAIMER in read.ImageComments and "StudyInstanceUID" in read.ImageComments
        if kind == "non-ASCII":
            assert read.PatientName == read.PatientID == text


def test_coarsely_rounded_axes_are_valid(save):
    grid = ex.make_grid((5, 4, 1), ex.OBLIQUE.round(3))
    assert_valid(save(objects(ex.make_spectra(grid))["spectra"]))
    assert_valid(save(next(map_objects(Study(ex.HEADER), "NAA", np.ones(grid.shape), grid))))


def test_processing_is_declared_only_when_done(save):
    grid = ex.make_grid()
    plain = objects(ex.make_spectra(grid, steps=("WSVD combination of 8 channels",)))["spectra"]
    assert (plain.KSpaceFiltering, plain.WaterReferencedPhaseCorrection) == ("NONE", "NO")
    spectra = ex.make_spectra(grid, steps=("Hann filter", "Eddy-current correction"), start_s=0.0023)
    water = objects(spectra, water=True, partial=True)["water"]
    assert_valid(save(water))
    assert (water.KSpaceFiltering, water.WaterReferencedPhaseCorrection) == ("HANNING", "YES")
    assert "PARTIAL" in water.ImageComments and "2.3 ms" in water.ImageComments


@pytest.mark.parametrize(("dtype", "scale"), [(float, 1e-9), (np.int32, 1e3), (bool, 1)])
def test_maps_keep_their_values_and_positions(dtype, scale, save):
    grid = ex.make_grid(axes=ex.AXES["left-handed"], thickness_mm=8.0)
    values = (scale * np.random.default_rng(2).standard_normal(grid.shape).round()).astype(dtype)
    step = np.ptp(values) / 4095 if dtype is float else 0
    slices = [pydicom.dcmread(save(d)) for d in map_objects(Study(ex.HEADER), "NAA", values, grid)]
    assert len(slices) == 3
    assert_valid(slices[0].filename)
    for z, read in enumerate(slices):
        found = read.pixel_array * float(read.RescaleSlope) + float(read.RescaleIntercept)
        np.testing.assert_allclose(found.T, values[:, :, z], rtol=0, atol=step * 0.51)
        places = positions_mm(
            read.ImagePositionPatient, read.ImageOrientationPatient, read.PixelSpacing, 5, 4
        )
        np.testing.assert_allclose(places.swapaxes(0, 1), ex.centres_mm(grid)[:, :, z], atol=1e-4)
        assert read.SliceThickness == 8


def test_a_map_without_numbers_is_zero(save):
    grid = ex.make_grid((2, 1, 1))
    (dataset,) = map_objects(Study(ex.HEADER), "ratio", np.array([[[np.nan]], [[np.inf]]]), grid)
    assert not pydicom.dcmread(save(dataset)).pixel_array.any()


def test_a_picture_keeps_its_pixels(save):
    rgb = np.random.default_rng(3).integers(0, 256, (3, 5, 4), np.uint8)[..., :3]
    read = pydicom.dcmread(save(picture_object(Study(ex.HEADER), "preview", rgb)))
    np.testing.assert_array_equal(read.pixel_array, rgb)


def test_the_validator_notices_a_missing_attribute(save):
    dataset = objects(ex.make_spectra(ex.make_grid()))["spectra"]
    del dataset.SpectralWidth
    with pytest.raises(AssertionError, match="SpectralWidth"):
        assert_valid(save(dataset))
