import numpy as np
import pytest
from scipy import ndimage

from recon_core.segmentation import shapes
from recon_core.segmentation.lattice import resampled


def test_the_distance_is_scipys_up_to_its_limit():
    mask, spacing = np.random.default_rng(0).random((20, 25, 9)) < 0.003, np.array([2.0, 1.3, 4.0])
    exact = ndimage.distance_transform_edt(~mask, spacing)
    assert exact.max() > 12
    np.testing.assert_allclose(shapes.distance(mask, 12, spacing), np.minimum(exact, 12), atol=0.01)


@pytest.mark.parametrize("order", "CF")
def test_resampling_keeps_places(order):
    def ramp(shape):
        return np.tensordot([1, 2, -3], (np.indices(shape).T + 0.5).T / np.reshape(shape, (3, 1, 1, 1)), 1)

    coarse = resampled(np.asarray(ramp((24, 18, 5)), order=order), (12, 6, 15))
    np.testing.assert_allclose(coarse[..., 1:-1], ramp((12, 6, 15))[..., 1:-1], atol=1e-5)
