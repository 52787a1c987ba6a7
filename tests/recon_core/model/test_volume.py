import numpy as np
import pytest
from scipy.ndimage import map_coordinates

from recon_core.errors import InputError
from recon_core.model.geometry import Grid
from recon_core.model.volume import Volume, as_labels
from tests.recon_core.plain import OBLIQUE, assert_close, noise

GRID = Grid((6, 5, 3), [60, 40, 30], [11, -23, 7], OBLIQUE)
SLAB = GRID.with_shape((6, 5, 1))


def test_interpolation_equals_scipy_inside_and_out():
    affine = np.array([[0, -5.0, 0, 35], [4, 0, 0, -45], [0, 0, 6, -10], [0, 0, 0, 1]])
    volume = Volume(noise(11, 10, 7, 2), affine)
    index = (np.linalg.inv(affine) @ GRID.affine @ np.array([[*j, 1] for j in np.ndindex(6, 5, 3)]).T)[:3]
    expected = np.stack(
        [map_coordinates(volume.data[..., c], index, order=1, mode="nearest") for c in (0, 1)], 1
    )
    inside = (np.abs(index.T - [5, 4.5, 3]) <= [5.5, 5, 3.5]).all(axis=1)
    assert 0 < inside.mean() < 1
    assert_close(volume.on(GRID, extend=True), expected)
    assert_close(volume.on(GRID), expected * inside[:, None])


def thin_map(offset_mm):
    plane = Grid((6, 5, 1), [60, 40, 2], GRID.centre_mm + offset_mm * OBLIQUE[2], OBLIQUE)
    return Volume(np.arange(30, dtype=np.int16).reshape(6, 5, 1), plane.affine, "b0.nii")


@pytest.mark.parametrize("offset_mm", [0, 12, -14])
def test_a_thin_map_stands_for_the_slab(offset_mm):
    assert_close(thin_map(offset_mm).on(SLAB), np.arange(30))


@pytest.mark.parametrize("extend", [False, True])
def test_a_map_beside_the_slab_is_refused(extend):
    with pytest.raises(InputError, match=r"b0\.nii does not overlap"):
        thin_map(17).on(SLAB, extend=extend)


def test_labels_of_any_type_become_integers():
    assert as_labels(np.array([np.nan, 0.999, 300])).tolist() == [0, 1, 300]
    assert as_labels(np.array([True, False])).dtype == np.uint8


@pytest.mark.parametrize("value", [0.5, -1, np.inf, 1e12, 1j])
def test_other_values_are_refused(value):
    with pytest.raises(InputError, match="whole numbers"):
        as_labels(np.array([1, value]))
