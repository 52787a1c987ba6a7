import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from recon_core.compartments.masks import coverage
from recon_core.compartments.slim import slim_sources
from recon_core.fourier.encoding import central_encodes
from recon_core.model.geometry import Grid, transform
from recon_core.model.volume import Volume
from tests.recon_core.plain import OBLIQUE

CENTRE = np.array([11.0, -23, 7])
LABELS = np.array([0, 2, 7])


def scan(shape):
    return Grid(shape, [60, 48, 40], CENTRE, OBLIQUE)


def blobs(shape, fov, turn=(0, 0, 0), offset=(0, 0, 0)):
    axes = Rotation.from_euler("xyz", turn, degrees=True).as_matrix() @ OBLIQUE
    affine = Grid(shape, fov, CENTRE + np.array(offset) @ OBLIQUE, axes).affine
    mm = (transform(affine, np.moveaxis(np.indices(shape), 0, -1)) - CENTRE) @ OBLIQUE.T
    data = 2 * (np.linalg.norm(mm - [3, -2, 1], axis=-1) < 15)
    data[np.linalg.norm(mm - [-8, 6, 2], axis=-1) < 8] = 7
    return Volume(data, affine)


def encoding(sources, k):
    return (sources.member == np.arange(3)[:, None]) * sources.volume @ np.exp(-2j * np.pi * sources.u @ k.T)


@pytest.mark.parametrize("turn", [(0, 0, 0), (20, -35, 50), (90, 0, 180)])
def test_compartments_are_sums_over_the_masks_own_voxels(turn):
    grid, mask = scan((6, 4, 3)), blobs((40, 40, 40), [90, 90, 90], turn)
    k = central_encodes(grid.shape)
    got = encoding(slim_sources(mask, grid, LABELS, 10**6), k)
    for row, label in zip(got[1:], LABELS[1:], strict=True):
        u = transform(mask.to_fov(grid), np.argwhere(mask.data == label))
        plain = np.exp(-2j * np.pi * u @ k.T).sum(axis=0) * 2.25**3 / grid.spacing_mm.prod()
        assert np.abs(row - plain).max() < 1e-3 * abs(plain).max()


@pytest.mark.parametrize("shape", [(6, 4, 3), (6, 4, 1), (1, 8, 1), (1, 1, 1)])
@pytest.mark.parametrize(
    "box",
    [
        ((40, 40, 40), [90, 90, 90], (20, -35, 50)),
        ((24, 20, 18), [43, 37, 33], (10, 5, 30), (4, -3, 2)),
        ((50, 50, 1), [90, 90, 40 / 9], (0, 0, 25), (0, 0, 3)),  # a whole number of coverage's samples
        ((50, 50, 1), [90, 90, 5], (8, -5, 25)),
        ((30, 30, 1), [41, 35, 90], (0, 0, 0)),
    ],
)
def test_the_fov_is_filled_once_and_shared_as_in_coverage(shape, box):
    grid, mask = scan(shape), blobs(*box)
    sources, k = slim_sources(mask, grid, LABELS, 30_000), central_encodes(shape)
    assert np.abs(sources.u).max() <= 0.5 and sources.volume.min() > 0 and len(sources.u) <= 30_000
    # Where a tilted mask's corner stands for the whole slab, a few of its voxels carry all the weight.
    bound = 0.015 if box[2] == (10, 5, 30) and 1 in shape else 0.005
    assert np.abs(encoding(sources, k).sum(axis=0) / grid.size - ~k.any(axis=1)).max() < bound
    assert sources.sizes == pytest.approx(coverage(mask, grid, LABELS).fractions.sum(axis=0), rel=0.04)


def test_a_full_mask_with_a_rounded_affine_leaves_no_label_zero():
    grid = scan((6, 4, 1))
    mask = Volume(np.full((24, 16, 2), 2), grid.with_shape((24, 16, 2)).affine.round(4))
    sources = slim_sources(mask, grid, LABELS, 10**5)
    assert len(sources.u) == mask.data.size and sources.sizes == pytest.approx([0, 24, 0])


def test_a_mask_is_its_own_points_on_the_scans_grid_and_is_integrated_when_coarser():
    grid = scan((6, 4, 1))
    mask, k = blobs(grid.shape, grid.fov_mm), central_encodes(grid.shape)
    u = transform(mask.to_fov(grid), np.argwhere(mask.data == 2))
    exact = np.exp(-2j * np.pi * u @ k.T).sum(axis=0) * np.sinc(k / grid.shape).prod(axis=1)
    points = np.exp(-2j * np.pi * u @ k.T).sum(axis=0)
    assert np.abs(encoding(slim_sources(mask, grid, LABELS, 10**5), k)[1] - points).max() < 1e-5 * len(u)
    finer = slim_sources(mask, grid.with_shape((12, 8, 1)), LABELS, 10**5)
    assert np.abs(encoding(finer, k)[1] / 4 - exact).max() < 3e-3 * len(u)


def test_a_mask_elsewhere_leaves_only_label_zero():
    mask = blobs((8, 8, 8), [20, 20, 20], offset=(200, 0, 0))
    assert slim_sources(mask, scan((6, 4, 1)), LABELS, 1000).sizes == pytest.approx([24, 0, 0])


def test_merging_along_an_axis_without_encoding_loses_nothing():
    grid, mask, k = scan((6, 4, 1)), blobs((72, 72, 72), [90, 90, 90]), central_encodes((6, 4, 1))
    whole, merged = (slim_sources(mask, grid, LABELS, n) for n in (10**6, 6000))
    assert len(merged.u) <= 6000 < len(whole.u)
    assert np.abs(encoding(merged, k) - encoding(whole, k))[1:].max() < 1e-9


def test_merging_errs_in_second_order_only():
    grid, mask = scan((6, 4, 3)), blobs((72, 72, 72), [90, 90, 90], (20, -35, 50))
    whole, merged = (slim_sources(mask, grid, LABELS, n) for n in (10**6, 20_000))
    k = central_encodes(grid.shape)
    cell = 1 / (5 * np.array(grid.shape))  # 20,000 points allow over five cells a voxel
    bound = 1e-9 + ((2 * np.pi * k * cell) ** 2).sum(axis=1) / 24
    assert len(merged.u) <= 20_000 < len(whole.u)
    assert (np.abs(encoding(merged, k) - encoding(whole, k)) < bound * whole.sizes[:, None]).all()
