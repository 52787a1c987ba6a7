from dataclasses import replace

import numpy as np
import pytest

from recon_core.errors import InputError
from recon_core.model.geometry import Grid, stack_slices, transform
from tests.recon_core.plain import OBLIQUE, assert_close

GRID = Grid((6, 5, 2), [120, 75, 40], [11, -23, 7], OBLIQUE)


def slices(*offsets):
    return [Grid((6, 5, 1), [120, 75, 10], GRID.centre_mm + d * OBLIQUE[2], OBLIQUE) for d in offsets]


def test_a_voxel_lies_where_the_convention_says():
    expected = GRID.centre_mm - 50 * OBLIQUE[0] + 15 * OBLIQUE[1] + 10 * OBLIQUE[2]
    assert_close(transform(GRID.affine, np.array([0, 3, 1])), expected, 1e-12)


@pytest.mark.parametrize("sign", [1, -1])
def test_an_affine_of_either_handedness_gives_the_grid_back(sign):
    grid = replace(GRID, axes=sign * OBLIQUE)
    assert Grid.from_affine(grid.shape, grid.affine).same_box(grid.with_shape((3, 9)), 1e-9)
    assert not grid.same_box(replace(grid, axes=-grid.axes))


def test_a_box_spans_its_voxels():
    box = GRID.box(np.array([0, 1, 1]), np.array([2, 4, 1]))
    assert_close(box.fov_mm, [60, 60, 20])
    assert_close(box.centre_mm, GRID.centre_mm + np.array([-30, 7.5, 10]) @ OBLIQUE)


def test_a_stack_keeps_each_slice_in_place_and_its_thickness():
    parts = slices(-4, 10, 24)
    stack = stack_slices(parts)
    for z, part in enumerate(parts):
        assert_close(stack.affine @ [1, 2, z, 1], part.affine @ [1, 2, 0, 1], 1e-12)
    assert stack.box(np.array([0, 0, 1]), np.array([5, 4, 1])).same_box(parts[1], 1e-9)


@pytest.mark.parametrize(
    "parts", [slices(0, 10, 25), slices(0, 0), slices(10, 0), [*slices(0), Grid((6, 5, 1), [120, 75, 10])]]
)
def test_an_irregular_stack_is_refused(parts):
    with pytest.raises(InputError, match="evenly spaced"):
        stack_slices(parts)


@pytest.mark.parametrize(
    "change",
    [
        {"fov_mm": [1, 0, 1]},
        {"fov_mm": [1, np.inf, 1]},
        {"centre_mm": [np.nan] * 3},
        {"axes": np.ones((3, 3))},
    ],
)
def test_impossible_geometry_is_refused(change):
    with pytest.raises(InputError, match="Check the header"):
        replace(GRID, **change)
