import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from recon_core.compartments import masks
from recon_core.compartments.masks import coverage, drawn_slice, labels_of, require_compartments
from recon_core.errors import InputError
from recon_core.model.geometry import Grid
from recon_core.model.volume import Volume
from tests.recon_core.plain import OBLIQUE, assert_close

CENTRE = np.array([11.0, -23, 7])
GRID = Grid((6, 4, 3), [60, 48, 45], CENTRE, OBLIQUE)
SLAB = Grid((6, 4, 1), [60, 48, 15], CENTRE, OBLIQUE)
LABELS = np.array([0, 2, 7])


def drawn(shape, spacing=None, offset=(0, 0, 0)):
    """Random labels in a box parallel to the scan's; on GRID's box unless a spacing is given."""
    data = np.random.default_rng(3).choice(LABELS, shape)
    fov = GRID.fov_mm if spacing is None else np.multiply(shape, spacing)
    return Volume(data, Grid(shape, fov, CENTRE + np.array(offset) @ OBLIQUE, OBLIQUE).affine)


def block_means(data, shape):
    blocks = [n for size, count in zip(data.shape, shape, strict=True) for n in (count, size // count)]
    return (data.reshape(*blocks, 1) == LABELS).mean(axis=(1, 3, 5)).reshape(-1, 3)


def test_the_order_in_memory_does_not_matter():
    mask = drawn((9, 6, 4), (5, 9, 8), offset=(4, -3, 2))  # which fills only part of the FOV
    mask.data[0, 0, 0], mask.data[-1, -1, -1] = 9, 11  # each a run of one voxel
    expected = coverage(mask, GRID, labels := np.unique(mask.data))
    for data in (mask.data, np.asfortranarray(mask.data), mask.data[::-1].copy()[::-1]):
        stored = Volume(data, mask.affine)
        assert labels_of(stored).tolist() == [0, 2, 7, 9, 11]
        assert np.array_equal(coverage(stored, GRID, labels).fractions, expected.fractions)


@pytest.mark.parametrize("shape", [(6, 4, 3), (18, 20, 6), (3, 2, 1), (9, 6, 4)])
def test_parallel_masks_finer_or_coarser_give_the_exact_shares(shape):
    mask = drawn(shape)
    common = mask.data.repeat(6, 0).repeat(4, 1).repeat(3, 2)
    assert_close(coverage(mask, GRID, LABELS).fractions, block_means(common, GRID.shape))


def test_the_order_and_direction_of_the_stored_axes_do_not_matter():
    mask = drawn((12, 8, 6))
    to_original = np.array([[0, -1, 0, 11], [0, 0, 1, 0], [-1, 0, 0, 5], [0, 0, 0, 1]])
    stored = Volume(mask.data[::-1, :, ::-1].transpose(2, 0, 1), mask.affine @ to_original)
    assert_close(coverage(stored, GRID, LABELS).fractions, block_means(mask.data, GRID.shape))


def test_an_oblique_ball_keeps_its_volume_and_place():
    affine = np.diag([-1.5, 1.5, 1.5, 1])
    affine[:3, 3] = CENTRE + np.array([40, -40, -40])
    middle = CENTRE + np.array([8, -5, 3]) @ OBLIQUE
    points = np.moveaxis(np.indices((54, 54, 54)), 0, -1) @ affine[:3, :3].T + affine[:3, 3]
    mask = Volume(2 * (np.linalg.norm(points - middle, axis=-1) < 15), affine)
    share = coverage(mask, GRID, LABELS).fractions[:, 1]
    inside = (points[mask.data > 0] - CENTRE) @ OBLIQUE.T
    counts = np.histogramdd(inside, GRID.shape, [(-30, 30), (-24, 24), (-22.5, 22.5)])[0].ravel()
    assert_close(share, counts * 1.5**3 / 1800, 0.02)
    assert share.sum() * 1800 == pytest.approx(4 / 3 * np.pi * 15**3, rel=0.01)


@pytest.mark.parametrize("offset", [0, 6.8, -3.1])
def test_a_thin_mask_stands_for_the_slab(offset):
    mask = drawn((12, 8, 1), (5, 6, 0.8), (0, 0, offset))
    assert_close(coverage(mask, SLAB, LABELS).fractions, block_means(mask.data, SLAB.shape))


def test_a_thin_tilted_mask_is_not_lost_between_samples(monkeypatch):
    monkeypatch.setattr(masks, "MAX_SAMPLES", 50_000)
    axes = Rotation.from_euler("x", 9, degrees=True).as_matrix() @ OBLIQUE
    mask = Volume(np.full((160, 160, 1), 7), Grid((160, 160, 1), [80, 80, 0.5], CENTRE, axes).affine)
    assert_close(coverage(mask, SLAB, LABELS).fractions[:, 2], np.ones(24))


def test_a_thin_mask_does_not_spread_along_an_encoded_axis():
    result = coverage(drawn((6, 4, 1), (10, 12, 5)), GRID, LABELS)
    assert_close(result.covered, np.tile([0, 1 / 3, 0], 24))
    assert not result.voxel_labels().any()


def test_labels_drawn_on_one_slice_of_a_volume_stand_for_the_slab():
    mask = drawn((6, 4, 9), (10, 12, 2))
    mask.data[:, :, np.arange(9) != 6] = 0
    cut = drawn_slice(mask, SLAB)
    assert coverage(cut, SLAB, LABELS).voxel_labels().tolist() == mask.data[:, :, 6].ravel().tolist()
    assert_close(cut.affine @ [1, 2, 0, 1], mask.affine @ [1, 2, 6, 1])
    assert drawn_slice(mask, GRID) is mask


def test_half_a_voxel_is_enough_and_otherwise_the_largest_share_wins():
    shares = np.array([[0.5, 0.5, 0], [0.51, 0.49, 0], [0.3, 0.3, 0.4]])
    assert masks.Coverage(LABELS, shares, np.ones(3)).voxel_labels().tolist() == [2, 0, 7]


@pytest.mark.parametrize("offset", [(0, 0, 9), (100, 0, 0)])
def test_a_mask_beside_the_slab_is_refused(offset):
    mask = drawn((6, 4, 1), (10, 12, 2), offset)
    touched = coverage(mask, SLAB, LABELS).fractions.any(axis=0)
    with pytest.raises(InputError, match="no label inside"):
        require_compartments(mask, LABELS, touched, touched)


def test_a_lost_label_is_refused_by_name():
    mask = Volume(LABELS.reshape(3, 1, 1), np.eye(4), "m.nii", {7: "tumour"})
    every, lost = np.array([True] * 3), np.array([True, True, False])
    with pytest.raises(InputError, match=r"m.nii: label 7 \(tumour\) lies outside"):
        require_compartments(mask, LABELS, lost, lost)
    with pytest.raises(InputError, match="vanishes"):
        require_compartments(mask, LABELS, every, lost)
    assert [masks.label_name(mask, n) for n in (0, 2, 7)] == ["other", "label 2", "tumour"]


def test_labels_include_zero_and_other_images_are_refused():
    assert labels_of(Volume(np.array([[[7, 2]]], np.uint8), np.eye(4))).tolist() == [0, 2, 7]
    for values, cause in ((np.zeros(4, int), "no labels"), (np.arange(300), "limit is 256")):
        with pytest.raises(InputError, match=cause):
            labels_of(Volume(values.reshape(-1, 1, 1), np.eye(4)))


def test_a_microscopic_mask_is_refused_before_it_is_sampled():
    with pytest.raises(InputError, match="voxel size"):
        coverage(drawn((4, 4, 4), 1e-3), SLAB.with_shape((1, 1, 1)), LABELS)


def test_a_large_mask_that_tiles_the_grid_stays_exact(monkeypatch):
    monkeypatch.setattr(masks, "MAX_SAMPLES", 200_000)
    mask = drawn((60, 48, 45))
    assert_close(coverage(mask, GRID, LABELS).fractions, block_means(mask.data, GRID.shape))
