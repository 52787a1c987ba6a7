"""NRRD as pynrrd writes it, with the keys of Slicer and the label file of ITK-SNAP."""

import gzip

import nibabel
import nrrd
import numpy as np
import pytest

from readers.masks import read_mask
from readers.masks.files import companions
from readers.volumes import read_anatomy
from recon_core.errors import InputError
from recon_core.model.volume import Volume
from tests.support.masks import same_labels

LPS = np.array([[0, 2, 0.5, -10], [-3, 0, 0, 20], [0, -0.25, 4, 30], [0, 0, 0, 1.0]])
LABELS = np.random.default_rng(0).choice([0, 1, 300], (5, 4, 3)).astype(np.int16)
HEADER = (
    "NRRD0004\ntype: uchar\ndimension: 3\nspace: LPS\nsizes: 2 2 2\nencoding: raw\n"
    "space directions: (1,0,0) (0,1,0) (0,0,1)\nspace origin: (0,0,0)\n"
)


def write(path, data=LABELS, space="left-posterior-superior", signs=(1, 1, 1), pairs="", **fields):
    directions = LPS[:3, :3].T * signs
    if data.ndim == 4:
        directions = np.vstack([np.full(3, np.nan), directions])
    header = {"space": space, "space directions": directions, "space origin": LPS[:3, 3] * signs, **fields}
    nrrd.write(str(path), data, header)
    path.write_bytes(path.read_bytes().replace(b"\n", b"\n" + pairs.encode(), 1))
    return path


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("m.nrrd", {"encoding": "raw", "data": LABELS.astype(">i4")}),
        ("M.NRRD", {"encoding": "gzip", "space": "right-anterior-superior", "signs": (-1, -1, 1)}),
        ("m", {"encoding": "ascii", "space": "LAS", "signs": (1, -1, 1)}),
        ("m.nhdr", {"encoding": "bzip2", "data": LABELS.astype(np.float32)}),
        ("m.nhdr", {"encoding": "raw", "signs": (0.1,) * 3, "space units": ["cm"] * 3}),
    ],
)
def test_spaces_and_encodings(tmp_path, name, options):
    mask = read_mask([write(tmp_path / name, **options)])
    np.testing.assert_array_equal(mask.data, LABELS)
    np.testing.assert_allclose(mask.affine, LPS)


def test_itk_snaps_label_descriptions(tmp_path):
    (tmp_path / "m.label").write_bytes(
        '# ITK-SnAP Label Description File\r\n 0 0 0 0 0 0 0 "Clear Label"\r\n'
        '  300   255    0    0     0.5  1  1    "Ödem links"\r\n'.encode("latin-1")
    )
    assert read_mask([write(tmp_path / "m.nhdr")]).label_names == {300: "Ödem links"}
    assert [path.name for path in companions(tmp_path / "m.nhdr")] == ["m.label", "m.raw.gz"]


@pytest.mark.parametrize(
    ("suffix", "text"),
    [
        ("ctbl", "# Color table file\n# 2 values\n0 Background 0 0 0 0\n300 left_kidney 216 101 79 255\n"),
        ("csv", '"LabelValue","Name","Color_R"\r\n0,Background,0\r\n1\r\n300,"left kidney",216\r\n\r\n'),
    ],
)
def test_slicers_colour_tables(tmp_path, suffix, text):
    (tmp_path / f"Segmentation-label_ColorTable.{suffix}").write_bytes(text.encode())
    assert read_mask([write(tmp_path / "Segmentation-label.nrrd")]).label_names == {300: "left kidney"}


def test_the_anatomy_may_be_nrrd_too(tmp_path):
    anatomy = read_anatomy(write(tmp_path / "t1.nhdr", LABELS / 7, "RAS", (-1, -1, 1)))
    np.testing.assert_allclose(anatomy.data, LABELS / 7, rtol=1e-6)
    np.testing.assert_allclose(anatomy.affine, LPS)


@pytest.mark.parametrize(
    "places",
    ["", "Segment0_Layer:=0\nSegment0_LabelValue:=1\nSegment1_Layer:=1\nSegment1_LabelValue:=1\n"],
    ids=["before 4.11", "since"],
)
def test_slicers_layers_overlap(tmp_path, places):
    layers = np.array([LABELS == 1, LABELS > 0], np.uint8)
    pairs = "Segment0_Name:=Läsion: 1\nSegment1_Name:=Organ\n" + places
    mask = read_mask([write(tmp_path / "s.seg.nrrd", layers, pairs=pairs)])
    np.testing.assert_array_equal(mask.data, np.minimum(LABELS, 2))
    assert mask.label_names == {1: "Läsion: 1", 2: "Organ"} and "took from “Organ”" in mask.notes[0]


def test_slicers_shared_layer_keeps_its_values_and_regains_what_was_cropped(tmp_path):
    pairs = "".join(
        f"Segment{index}_Name:={name}\nSegment{index}_Layer:=0\nSegment{index}_LabelValue:={value}\n"
        for index, (name, value) in enumerate({"a": 300, "b": 1, "unused": 2}.items())
    )
    pairs += "Segmentation_ReferenceImageExtentOffset:=1 2 3\nSegmentation_ConversionParameters:="
    pairs += "Smoothing factor|0.5|Text&Reference image geometry|" + "1;" * 16 + "0;7;0;5;0;9;|Text&\n"
    mask = read_mask([write(tmp_path / "s.seg.nrrd", pairs=pairs)])
    assert same_labels(mask, Volume(LABELS, LPS)) and mask.data.shape == (8, 6, 10)
    assert mask.label_names == {300: "a", 1: "b"} and "empty: “unused”" in mask.notes[0]


def test_an_outline_over_a_label_file_whatever_the_formats(tmp_path):
    spot = np.zeros_like(LABELS)
    spot[2, 1:3, 1] = 255
    nibabel.save(nibabel.Nifti1Image(LABELS, np.diag([-1, -1, 1, 1]) @ LPS), tmp_path / "m.nii")
    (tmp_path / "m.json").write_text('{"labels": {"1": "brain"}, "automatic": [1]}')
    mask = read_mask([tmp_path / "m.nii", write(tmp_path / "spot.nrrd", spot)])
    np.testing.assert_array_equal(mask.data, np.where(spot, 301, LABELS))
    assert mask.label_names == {1: "brain", 301: "spot"} and mask.automatic == (1,)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (HEADER.encode() + b"\n" + bytes(7), "not of the size"),
        (HEADER.replace("raw", "gzip").encode() + b"\n" + gzip.compress(bytes(1 << 22)), "not of the size"),
        (HEADER.replace("2 2 2", "9999 9999 9999").encode(), "the limit"),
        (HEADER.replace("space: LPS", "space dimension: 3").encode(), "place is unknown"),
        (HEADER.replace("(0,1,0)", "(1,0,0)").encode(), "singular"),
        (HEADER.replace("uchar", "short").encode() + b"\n" + bytes(16), "endian"),
        (HEADER.encode() + b"data file: ../outside", "header's folder"),
        (HEADER.encode() + b"data file: link", "header's folder"),
        (HEADER.encode() + b"data file: .", "header's folder"),
        (HEADER.encode() + b"data file: LIST\na\nb", "several files"),
        (b"", "neither DICOM nor NRRD"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_are_refused_by_name(tmp_path, content, cause):
    (tmp_path / "outside").write_bytes(bytes(8))
    (folder := tmp_path / "masks").mkdir()
    if b"link" in content:
        (folder / "link").symlink_to(tmp_path / "outside")
    (folder / "m.nhdr").write_bytes(content)
    with pytest.raises(InputError, match=rf"m\.nhdr: .*{cause}"):
        read_mask([folder / "m.nhdr"])
