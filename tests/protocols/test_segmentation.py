"""Masks as DICOM SEG, judged by dciodvfy and by highdicom."""

from dataclasses import replace

import highdicom
import numpy as np
import pydicom
import pytest

from protocols.dicom.common import Study, to_bytes
from protocols.dicom.segmentation import segmentation_object
from readers.masks import read_mask
from readers.volumes import read_anatomy
from recon_core.compartments.regions import cropped, moved
from recon_core.errors import InputError
from recon_core.model.geometry import transform
from recon_core.model.header import Exam, Header
from recon_core.model.volume import Volume
from recon_core.phantoms.phantom import oblique_axes
from tests.support.data import real
from tests.support.dicom import assert_valid

NAMES = {1: "brain", 6: "Läsion \\ <b>"}


def example(shape=(7, 9, 5), steps_mm=(1.5, 2.0, 3.5)):
    """No frame ends on a byte."""
    affine = np.eye(4)
    affine[:3] = np.column_stack([oblique_axes(-14, 9, 21).T * steps_mm, [7, -31, 23]])
    data = np.random.default_rng(0).choice([0, 1, 6, 300], shape).astype(np.int32)
    return Volume(data, affine, "mask", NAMES, automatic=(1,))


def written(folder, mask, anatomy=None, exam=None):
    header = Header(123e6, fov_mm=(1, 1, 1), exam=exam or (anatomy.exam if anatomy else Exam()))
    (path := folder / "seg.dcm").write_bytes(to_bytes(segmentation_object(Study(header), mask, anatomy)))
    return path


def peers_reading(path):
    volume = highdicom.seg.segread(path).get_volume(combine_segments=True)
    return Volume(volume.array, volume.affine)


def assert_same_voxels(found, mask):
    """Segment n holds the centres of the mask's nth label, and no others."""
    for number, label in enumerate(np.unique(mask.data[mask.data > 0]), start=1):
        indices = transform(np.linalg.solve(mask.affine, found.affine), np.argwhere(found.data == number))
        assert np.abs(indices - indices.round()).max() < 1e-3
        assert len(indices) == np.count_nonzero(mask.data == label)
        assert (mask.data[tuple(indices.round().astype(int).T)] == label).all()


@pytest.fixture(scope="module")
def head():
    return read_anatomy(real("anatomy/head-t1")), read_mask([real("anatomy/head-labels.nii.gz")])


@pytest.mark.parametrize(
    "mask",
    [example(), example(steps_mm=(-1.5, 2, 3.5)), example((7, 9, 1)), example((1, 9, 5))],
    ids=["oblique", "left-handed", "one slice", "one column"],
)
def test_every_voxel_keeps_its_place_and_name(tmp_path, mask):
    assert_valid(path := written(tmp_path, mask))
    assert_same_voxels(peers_reading(path), mask)
    assert_same_voxels(again := read_mask([path]), mask)
    assert again.label_names == {1: "brain", 2: "Läsion / <b>", 3: "label 300"}
    segments = pydicom.dcmread(path).SegmentSequence
    assert [own.SegmentAlgorithmType for own in segments] == ["AUTOMATIC", "MANUAL", "MANUAL"]
    assert segments[1].SegmentDescription.startswith("Label 6 ")


def test_empty_slices_keep_the_masks_extent(tmp_path):
    mask = example()
    mask.data[:, :, [0, 1, 4]] = 0
    again = read_mask([written(tmp_path, mask)])
    assert np.array_equal(again.data > 0, mask.data > 0)


def test_a_sheared_mask_is_resampled_and_says_so(tmp_path):
    mask = example((30, 30, 12))
    mask.affine[:3, 1] += 0.3 * mask.affine[:3, 0]
    mask.data[...] = 0
    mask.data[3:14, 15:27, 2:7] = 1
    assert_valid(path := written(tmp_path, mask))
    found = peers_reading(path)
    got, wanted = (transform(own.affine, np.argwhere(own.data)) for own in (found, mask))
    assert np.linalg.norm(got.mean(axis=0) - wanted.mean(axis=0)) < 0.5
    assert "resampled" in pydicom.dcmread(path).ImageComments


@pytest.mark.parametrize("form", ["mirrored", "turned and cropped"])
def test_a_mask_on_real_images_refers_to_the_one_under_each_frame(tmp_path, head, form):
    anatomy, mask = head
    if form != "mirrored":
        mask = cropped(Volume(mask.data.transpose(2, 0, 1) == 1, mask.affine[:, [2, 0, 1, 3]]))
    assert_valid(path := written(tmp_path, mask, anatomy))
    assert_same_voxels(peers_reading(path), mask)
    images = {own.SOPInstanceUID: own for own in map(pydicom.dcmread, real("anatomy/head-t1").iterdir())}
    seg = pydicom.dcmread(path)
    for frame in seg.PerFrameFunctionalGroupsSequence:
        image = images[frame.DerivationImageSequence[0].SourceImageSequence[0].ReferencedSOPInstanceUID]
        place = frame.PlanePositionSequence[0].ImagePositionPatient
        assert np.allclose(place, image.ImagePositionPatient, atol=0.01)
    orientation = seg.SharedFunctionalGroupsSequence[0].PlaneOrientationSequence[0].ImageOrientationPatient
    assert np.allclose(orientation, image.ImageOrientationPatient, atol=1e-5)
    assert (seg.Rows, seg.Columns) == (image.Rows, image.Columns)
    assert seg.FrameOfReferenceUID == image.FrameOfReferenceUID
    assert seg.ReferencedSeriesSequence[0].SeriesInstanceUID == image.SeriesInstanceUID


def test_images_on_another_grid_are_only_related_and_those_of_another_frame_are_not_named(tmp_path, head):
    anatomy = head[0]
    beyond = Volume(example().data, moved(anatomy.affine, (-3, 0, 0)))
    for mask in (example(), beyond):
        assert_valid(path := written(tmp_path, mask, anatomy))
        assert_same_voxels(peers_reading(path), mask)
        seg = pydicom.dcmread(path)
        assert len(seg.ReferencedImageSequence) == 35
        assert "DerivationImageSequence" not in seg.PerFrameFunctionalGroupsSequence[0]
    elsewhere = replace(anatomy.exam, frame_of_reference_uid="1.2.3")
    assert anatomy.sources[0].uid.encode() not in written(tmp_path, beyond, anatomy, elsewhere).read_bytes()


@pytest.mark.parametrize("data", [np.zeros((4, 4, 4), int), np.arange(343).reshape(7, 7, 7)])
def test_no_labels_or_too_many_are_refused(tmp_path, data):
    with pytest.raises(InputError, match="1 to 256 labels"):
        written(tmp_path, Volume(data, np.eye(4)))
