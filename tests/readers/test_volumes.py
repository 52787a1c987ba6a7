"""Masks and maps."""

import nibabel
import numpy as np
import pytest

from readers.volumes import read_map, read_mask
from recon_core.errors import InputError
from tests.support.data import real

RAS = np.array([[0, -2, 0, 10], [3, 0, 0, -20], [0, 0, 4, 30], [0, 0, 0, 1.0]])
LPS = np.array([[0, 2, 0, -10], [-3, 0, 0, 20], [0, 0, 4, 30], [0, 0, 0, 1.0]])
LABELS = np.random.default_rng(0).choice([0, 2, 300], (5, 4, 3)).astype(np.int16)


def save(path, data, affine=RAS, unit="mm", kind=nibabel.Nifti1Image):
    image = kind(data, affine)
    image.header.set_xyzt_units(unit)
    nibabel.save(image, path)
    return path


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize("data", [LABELS, LABELS[..., None], np.where(LABELS, LABELS + 1e-4, np.nan)])
def test_labels_of_any_type_are_placed_in_lps(tmp_path, kind, data):
    mask = read_mask([save(tmp_path / "mask.nii.gz", data, kind=kind)])
    np.testing.assert_array_equal(mask.data, LABELS)
    np.testing.assert_allclose(mask.affine, LPS)


def test_a_single_plane_in_metres(tmp_path):
    mask = read_mask([save(tmp_path / "m.nii", LABELS[..., 0], np.diag([1e-3] * 3 + [1]) @ RAS, "meter")])
    assert mask.data.shape == (5, 4, 1)
    np.testing.assert_allclose(mask.affine, LPS, atol=1e-4)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "latin-1"])
def test_names_from_a_sidecar(tmp_path, encoding):
    (tmp_path / "m.json").write_text('{"labels":\r\n {"2": "Läsion"}}', encoding)
    assert read_mask([save(tmp_path / "m.nii.gz", LABELS)]).label_names == {2: "Läsion"}


def test_binary_masks_are_numbered_in_order_and_the_later_wins(tmp_path):
    regions = np.stack([LABELS > 0, LABELS == 2], axis=-1).astype(np.uint8)
    paths = [save(tmp_path / f"{name}.nii", regions[..., i]) for i, name in enumerate(["brain", "lesion"])]
    for mask in (read_mask(paths), read_mask([save(tmp_path / "both.nii", regions)])):
        np.testing.assert_array_equal(mask.data, regions.sum(axis=-1))
    assert read_mask(paths).label_names == {1: "brain", 2: "lesion"}
    with pytest.raises(InputError, match="lesion is wholly covered"):
        read_mask(paths[::-1])
    with pytest.raises(InputError, match="not on the grid"):
        read_mask([paths[0], save(paths[1], regions[:, :, :1, 1], LPS)])


@pytest.mark.parametrize(
    ("data", "affine", "cause"),
    [(LABELS / 7, RAS, "whole numbers"), (-LABELS, RAS, "negative"), (LABELS, None, "no qform or sform")],
)
def test_bad_masks_are_refused_by_name(tmp_path, data, affine, cause):
    with pytest.raises(InputError, match=rf"m\.nii: .*{cause}"):
        read_mask([save(tmp_path / "m.nii", data, affine)])


@pytest.mark.parametrize("name", ["m.nii", "m.nii.gz"])
@pytest.mark.parametrize("kept", [0, 30, -20])
def test_files_cut_short_are_refused(tmp_path, name, kept):
    path = save(tmp_path / name, LABELS)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match=name):
        read_mask([path])


def test_maps(tmp_path):
    values = np.where(LABELS, LABELS * 0.5, np.nan)
    np.testing.assert_array_equal(read_map(save(tmp_path / "b0.nii", values)).data, LABELS * 0.5)
    coils = (LABELS[..., None] * [1, 1j]).astype(np.complex64)
    path = save(tmp_path / "sens.nii", coils)
    np.testing.assert_array_equal(read_map(path, channels=True).data, coils)
    with pytest.raises(InputError, match="must be real"):
        read_map(path)


def test_the_real_mask_lies_on_its_scout():
    mask, scout = read_mask([real("cardiac-31p/mask.nii.gz")]), read_map(real("cardiac-31p/scout.nii.gz"))
    assert np.unique(mask.data).tolist() == [0, 1, 2]
    np.testing.assert_allclose(mask.affine, scout.affine, atol=1e-3)


def test_binary_masks_may_store_their_axes_differently(tmp_path):
    turned = nibabel.Nifti1Image((LABELS == 300).astype(np.uint8), RAS).as_reoriented(
        [[1, -1], [2, 1], [0, -1]]
    )
    nibabel.save(turned, tmp_path / "b.nii")
    mask = read_mask([save(tmp_path / "a.nii", (LABELS == 2).astype(np.uint8)), tmp_path / "b.nii"])
    np.testing.assert_array_equal(mask.data, (LABELS == 2) + 2 * (LABELS == 300))


def test_binary_masks_may_be_cropped_and_of_different_resolutions(tmp_path):
    coarse = (LABELS == 2).astype(np.uint8)
    step = np.array([[0.5, 0, 0, 0.75], [0, 0.5, 0, 1.75], [0, 0, 1, 1], [0, 0, 0, 1]])
    small = save(tmp_path / "b.nii", np.ones((3, 2, 2), np.uint8), RAS @ step)
    mask = read_mask([save(tmp_path / "a.nii", coarse), small])
    expected = coarse.repeat(2, axis=0).repeat(2, axis=1)
    expected[2:5, 4:6, 1:3] = 2
    np.testing.assert_array_equal(mask.data, expected)
    np.testing.assert_allclose(mask.affine @ [2, 4, 1, 1], LPS @ step[:, 3])
