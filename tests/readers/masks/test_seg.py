"""DICOM SEG: real files, and those that highdicom writes."""

import zlib

import highdicom
import numpy as np
import pydicom
import pytest
from pydicom import uid
from pydicom.encaps import encapsulate
from pydicom.sr.codedict import codes
from scipy.spatial.transform import Rotation

from readers.masks import read_mask
from readers.tissues import read_tissues
from recon_core.compartments.masks import coverage
from recon_core.errors import InputError
from recon_core.model.geometry import Grid
from recon_core.model.volume import Volume
from tests.support.data import real
from tests.support.masks import centre_mm, same_labels, volume_mm3

AFFINE = np.eye(4)  # of (slice, row, column), as highdicom has them
AFFINE[:3] = np.c_[Rotation.from_euler("xy", [20, 35], True).as_matrix() * [3, 1.5, 2], [11, -23, 40]]
LABELS = np.zeros((9, 7, 5), np.uint8)  # 35 bits a frame, so that frames start within bytes
LABELS[1:3, 1:6, :4], LABELS[5:8, 2:, 1:], LABELS[6, 3:5, 2] = 2, 2, 1
ONE_EACH = np.stack([LABELS == 1, LABELS > 0], axis=-1)  # the lesion first, inside the organ


def write_seg(path, array, kind="BINARY", names=("Läsion 病変", "Organ"), **options):
    source = pydicom.dcmread(real("anatomy/head-t1/01.dcm"))
    source.PatientName = "Anonymous^"
    tissue = codes.SCT.Tissue
    segments = [
        highdicom.seg.SegmentDescription(n, name, tissue, tissue, "MANUAL") for n, name in enumerate(names, 1)
    ]
    volume = highdicom.Volume(
        array, AFFINE, "PATIENT", source.FrameOfReferenceUID,
        channels={"SegmentNumber": list(range(1, len(names) + 1))} if array.ndim == 4 else None,
    )  # fmt: skip
    seg = highdicom.seg.Segmentation(
        [source], volume, kind, segments, "1.2.3", 1, "1.2.3.4", 1, "a", "b", "c", "d", **options
    )
    seg.SpecificCharacterSet = "ISO_IR 192"
    seg.save_as(path)
    return path


def edited(path, change):
    dataset = pydicom.dcmread(path)
    change(dataset)
    dataset.save_as(path)
    return path


def deflate(dataset):
    dataset.file_meta.TransferSyntaxUID = uid.DeflatedExplicitVRLittleEndian


def test_the_real_head_equals_its_nifti():
    mask = read_mask([real("anatomy/head-seg.dcm")])
    assert same_labels(mask, read_mask([real("anatomy/head-labels.nii.gz")]))
    assert mask.label_names == {1: "Brain", 2: "Scalp"} and not mask.notes
    image = pydicom.dcmread(real("anatomy/head-t1/01.dcm"))
    assert mask.exam.frame_of_reference_uid == image.FrameOfReferenceUID


def test_slicers_overlaps_go_to_the_smaller_segment():
    path = real("anatomy/overlapping-seg.dcm")
    mask, peer = read_mask([path]), highdicom.seg.segread(path).get_volume()
    sizes = peer.array.sum(axis=(0, 1, 2))
    assert peer.array.sum(axis=-1).max() > 1
    smallest = np.where(peer.array > 0, sizes, np.inf).argmin(axis=-1) + 1
    assert same_labels(mask, Volume((smallest * peer.array.any(axis=-1)).astype(np.uint8), peer.affine))
    assert "smaller region wins" in mask.notes[0] and mask.label_names[4] == "LIGHT_BLUE"


@pytest.mark.parametrize(
    ("kind", "array", "options"),
    [
        ("BINARY", ONE_EACH, {}),
        ("BINARY", ONE_EACH, {"omit_empty_frames": False}),
        ("FRACTIONAL", np.where(ONE_EACH, 0.55, 0.4), {"max_fractional_value": 100}),
        ("FRACTIONAL", ONE_EACH * 1.0, {"transfer_syntax_uid": uid.RLELossless}),
        ("LABELMAP", LABELS, {}),
        ("LABELMAP", LABELS, {"transfer_syntax_uid": uid.RLELossless}),
    ],
)
def test_highdicoms_kinds_are_placed_and_named(tmp_path, kind, array, options):
    mask = read_mask([write_seg(tmp_path / "IM0001", array, kind, **options)])
    assert same_labels(mask, Volume(LABELS, AFFINE))
    assert mask.label_names == {1: "Läsion 病変", 2: "Organ"}


def test_geometry_in_each_frame_and_both_kinds_of_deflation(tmp_path):
    def unshare(dataset):
        shared = dataset.SharedFunctionalGroupsSequence[0]
        del shared.PixelMeasuresSequence[0].SpacingBetweenSlices
        for keyword in ("PixelMeasuresSequence", "PlaneOrientationSequence"):
            for frame in dataset.PerFrameFunctionalGroupsSequence:
                frame.add(shared[keyword])
            del shared[keyword]

    def deflate_frames(dataset):
        frames = [np.packbits(frame, bitorder="little").tobytes() for frame in dataset.pixel_array]
        dataset.PixelData = encapsulate([zlib.compress(frame, wbits=-15) for frame in frames])
        dataset["PixelData"].is_undefined_length = True
        dataset.file_meta.TransferSyntaxUID = "1.2.840.10008.1.2.8.1"

    for change in (unshare, deflate, deflate_frames):
        dataset = pydicom.dcmread(write_seg(tmp_path / "a.DCM", ONE_EACH))
        change(dataset)
        dataset.save_as(tmp_path / "a.DCM", implicit_vr=False, little_endian=True, force_encoding=True)
        assert same_labels(read_mask([tmp_path / "a.DCM"]), Volume(LABELS, AFFINE))


def test_unevenly_spaced_frames_reach_halfway_to_their_neighbours(tmp_path):
    def spread(dataset):
        for frame, height in zip(dataset.PerFrameFunctionalGroupsSequence, (0, 3, 7), strict=True):
            frame.PlanePositionSequence[0].ImagePositionPatient = list((AFFINE[:3, 0] / 3 * height).round(4))

    path = write_seg(tmp_path / "a.dcm", np.ones((3, 7, 5), np.uint8), names=["a"])
    assert volume_mm3(read_mask([edited(path, spread)]), 1) == pytest.approx(35 * 3 * 10.5, rel=0.05)


def test_omitted_frames_are_empty_and_do_not_stretch_a_lesion_over_the_slab(tmp_path):
    array = np.zeros((9, 7, 5), np.uint8)
    array[3:5] = 1
    mask = read_mask([write_seg(tmp_path / "a.dcm", array, names=["lesion"])])
    slab = Grid((2, 2, 1), [4, 4, 24], centre_mm(mask, 1), (AFFINE[:3, :3] / [3, 1.5, 2]).T[[1, 2, 0]])
    np.testing.assert_allclose(coverage(mask, slab, np.arange(2)).fractions[:, 1], 6 / 24, atol=0.02)


def test_tissues_by_their_names_with_their_fractions(tmp_path):
    shares = np.broadcast_to([0.2, 0.4, 0.4, 1], (2, 7, 5, 4))
    names = ["CSF", "White matter", "Gray matter", "Brain"]
    tissues = read_tissues([write_seg(tmp_path / "a.dcm", shares, "FRACTIONAL", names)])
    np.testing.assert_allclose(tissues.data.max(axis=(0, 1, 2)), [0.4, 0.4, 0.2], atol=0.01)
    labelled = read_tissues([write_seg(tmp_path / "b.dcm", LABELS, names=names[:2])])
    assert np.unique(labelled.data).tolist() == [0, 4, 5] and labelled.exam and "grey" in labelled.notes[0]
    with pytest.raises(InputError, match="is a tissue"):
        read_tissues([write_seg(tmp_path / "c.dcm", LABELS)])


@pytest.mark.parametrize(("algorithm", "automatic"), [("mrsinode", (2,)), ("TotalSegmentator", ())])
def test_our_own_automatic_segments_stay_marked(tmp_path, algorithm, automatic):
    marks = {"SegmentAlgorithmType": "AUTOMATIC", "SegmentAlgorithmName": algorithm}
    path = edited(write_seg(tmp_path / "a.dcm", LABELS), lambda d: d.SegmentSequence[1].update(marks))
    assert read_mask([path]).automatic == automatic


def far_frame(dataset):
    dataset.PerFrameFunctionalGroupsSequence[0].PlanePositionSequence[0].ImagePositionPatient = [1e9, 0, 0]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda d: d.update({"Rows": 65535, "Columns": 65535}), "the limit"),
        (lambda d: d.update({"PixelData": d.PixelData[:4]}), "fewer pixels"),
        (lambda d: d.update({"PixelData": bytes(len(d.PixelData))}), "encloses anything"),
        (lambda d: d.SegmentSequence.pop(), "not described"),
        (lambda d: d.SharedFunctionalGroupsSequence[0].pop("PlaneOrientationSequence"), "place is unknown"),
        (far_frame, "limit|shifted"),
    ],
)
def test_bad_files_are_refused_by_name(tmp_path, change, cause):
    with pytest.raises(InputError, match=rf"a\.dcm: .*({cause})"):
        read_mask([edited(write_seg(tmp_path / "a.dcm", ONE_EACH), change)])


def test_an_image_is_no_mask_and_inflation_is_counted_first(tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"MR Image Storage\) is no mask"):
        read_mask([real("anatomy/head-t1/01.dcm")])
    path = edited(write_seg(tmp_path / "a.dcm", LABELS), lambda d: d.update({"PixelData": bytes(1 << 23)}))
    monkeypatch.setenv("MRSINODE_MEMORY_GB", "0.01")
    with pytest.raises(InputError, match="more than the limit"):
        read_mask([edited(path, deflate)])
