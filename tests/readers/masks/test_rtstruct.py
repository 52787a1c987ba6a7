"""RT Structure Sets, against the areas and centres of their polygons."""

import numpy as np
import pydicom
import pytest
from scipy.spatial.transform import Rotation

from readers.masks import read_mask
from recon_core.errors import InputError
from tests.support.data import real
from tests.support.masks import centre_mm, rectangle, volume_mm3, write_rtstruct


def box(heights, x=(3, 23), y=(-15, -5)):
    """200 mm² on each plane, unless told otherwise."""
    return [rectangle(x, y, z) for z in heights]


def read(tmp_path, structures, chosen=None, **options):
    return read_mask([write_rtstruct(tmp_path / "RS.1.2", structures, **options)], chosen)


def test_the_real_structures_have_their_polygons_volumes_and_centres():
    path = real("anatomy/rtstruct.dcm")
    mask, dataset = read_mask([path], "heart, TUMOR BED;10,Areola"), pydicom.dcmread(path)
    assert mask.label_names == {5: "Heart", 9: "Tumor Bed", 10: "Tumor Bed Block"}
    assert "empty: “Areola”" in mask.notes[0] and "took from “Tumor Bed Block”" in mask.notes[1]
    assert (
        mask.exam.frame_of_reference_uid == dataset.StructureSetROISequence[0].ReferencedFrameOfReferenceUID
    )
    for label in (5, 9):
        area, moment = 0, np.zeros(3)
        for contour in dataset.ROIContourSequence[label - 1].ContourSequence:
            a = np.reshape(contour.ContourData, (-1, 3)).astype(float)
            b = np.roll(a, -1, axis=0)
            cross = a[:, 0] * b[:, 1] - b[:, 0] * a[:, 1]
            own = abs(cross.sum()) / 2
            area, moment = area + own, moment + own * np.r_[cross @ (a + b)[:, :2] / 3 / cross.sum(), a[0, 2]]
        assert volume_mm3(mask, label) == pytest.approx(3 * area, rel=0.005)
        np.testing.assert_allclose(centre_mm(mask, label), moment / area, atol=0.05)


@pytest.mark.parametrize("angles", [(0, 0), (90, 0), (25, -40)])
def test_planes_of_any_orientation(tmp_path, angles):
    turn = Rotation.from_euler("xy", angles, degrees=True)
    mask = read(tmp_path, {"a": [turn.apply(points) for points in box([7, 10, 13])]})
    assert volume_mm3(mask, 1) == pytest.approx(1800, rel=0.02)
    np.testing.assert_allclose(centre_mm(mask, 1), turn.apply([13, -10, 10]), atol=0.25)


def test_structures_drawn_in_different_orientations(tmp_path):
    sagittal = [points[:, ::-1] for points in box([40, 42], y=(0, 5))]
    mask = read(tmp_path, {"axial": box([0, 1, 2]), "sagittal": sagittal})
    assert volume_mm3(mask, 2) == pytest.approx(400, rel=0.05)
    np.testing.assert_allclose(centre_mm(mask, 2), [41, 2.5, 13], atol=0.51)


def test_holes_islands_and_repeats(tmp_path):
    outer, hole, island = box([0]) + box([0], (5, 10), (-12, -8)) + box([0], (30, 35), (0, 2))
    keyhole = np.vstack([outer, outer[:1], hole[:1], hole[::-1]])
    for contours in ([outer, hole, island], [keyhole, island], [outer, outer, hole[::-1], island]):
        mask = read(tmp_path, {"a": contours})
        assert mask.data.shape[2] == 1 and "one plane" in mask.notes[0]
        assert volume_mm3(mask, 1) == pytest.approx((200 - 20 + 10) * 5)


@pytest.mark.parametrize(
    ("heights", "depth"),
    [([0, 2, 4, 9, 14, 19], 22.5), ([0, 2, 4, 8, 10], 10), ([0, 2, 30], 6), ([0, 1.33, 2.67, 4], 5.33)],
)
def test_uneven_planes_and_breaks(tmp_path, heights, depth):
    assert volume_mm3(read(tmp_path, {"a": box(heights)}), 1) == pytest.approx(200 * depth, rel=0.02)


def test_what_is_no_tissue_is_left_out_and_the_body_keeps_the_rest(tmp_path):
    structures = {
        "Läsion": box([3]),
        "BODY": box([0, 3, 6], (0, 30), (-20, 0)),
        "Iso": [[(1, 2, 3)]],
        "Wire": [[(1, 2, 3), (4, 5, 3)]],
        "Board": box([0, 3], y=(5, 9)),
        "CouchSurface": box([0, 3], y=(10, 12)),
    }
    options = {"kinds": {"Board": "SUPPORT"}, "SpecificCharacterSet": "ISO_IR 100", "preamble": False}
    mask = read(tmp_path, structures, **options)
    assert mask.label_names == {1: "Läsion", 2: "BODY"} and mask.exam.frame_of_reference_uid == "1.2.3"
    assert [volume_mm3(mask, label) for label in (1, 2)] == pytest.approx([600, 4800])
    assert "“Board”, “CouchSurface”" in mask.notes[0] and "“Iso”, “Wire”" in mask.notes[1]
    assert read(tmp_path, structures, "board", **options).label_names == {5: "Board"}
    with pytest.raises(InputError, match=r"no structure “liver”.*“BODY”"):
        read(tmp_path, structures, "body,liver", **options)


@pytest.mark.parametrize(
    ("contours", "cause"),
    [
        ([[(1, 2, 3)]], "no closed contours"),
        (box([0, 1], x=(0, 1e7)), "impossible coordinates"),
        (box([-9000, -8999, 9000], (-9000, 9000), (-9000, 9000)), "too large"),
        ([[(0, 0, 0), (9, 0, 0), (9, 9, 9), (0, 9, 0)]], "parallel planes"),
    ],
)
def test_bad_contours_are_refused(tmp_path, contours, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, {"a": contours})


@pytest.mark.parametrize(
    ("character_set", "stored", "name"),
    [
        ("ISO_IR 100", "Läsion".encode(), "Läsion"),
        ("", "病変".encode(), "病変"),
        ("", "Läsion".encode("latin-1"), "Läsion"),
        ("ISO_IR 144", "Опухоль".encode("iso8859-5"), "Опухоль"),
        ("GB18030", "病变".encode("gb18030"), "病变"),
        (["", "ISO 2022 IR 87"], "病変".encode("iso2022_jp"), "病変"),
    ],
)
def test_names_in_the_stated_character_set_or_in_utf8(tmp_path, character_set, stored, name):
    path = write_rtstruct(tmp_path / "a", {"?" * len(stored): box([0])}, SpecificCharacterSet=character_set)
    path.write_bytes(path.read_bytes().replace(b"?" * len(stored), stored))
    assert read_mask([path]).label_names == {1: name}


@pytest.mark.parametrize("undefined_length", [False, True])
def test_a_file_cut_short_is_refused(tmp_path, undefined_length):
    path = write_rtstruct(tmp_path / "a.dcm", {"a": box([0, 3, 6]), "b": box([0, 3], y=(0, 5))})
    dataset = pydicom.dcmread(path)
    for element in dataset.iterall():
        element.is_undefined_length = undefined_length and element.VR == "SQ"
    dataset.save_as(path)
    whole = path.read_bytes()
    for size in range(0, whole.rindex(b"23.00"), 7):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError):
            read_mask([path])
