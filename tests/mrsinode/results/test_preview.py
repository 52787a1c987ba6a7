from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from mrsinode.results.preview import preview_rgb, signal_map
from recon_core.model.geometry import Grid
from recon_core.model.spectra import Compartments, Spectra

GRID = Grid((4, 3, 2), [80, 90, 40])
TIMES = np.arange(500) / 1000


def line(ppm, centre_ppm=4.65):
    """Undamped and on a bin (0.02 ppm apart), so its magnitude integral is 500 × 0.02."""
    return np.exp(2j * np.pi * round((ppm - centre_ppm) * 50) * 2 * TIMES)


def result(data, grid=GRID, nucleus="1H", centre_ppm=4.65, **more):
    return Spectra(data, 1e-3, 100e6, nucleus, centre_ppm, grid, "csi", **more)


def test_map_integrates_metabolites_and_leaves_out_water_and_lipid():
    data = np.zeros((2, 4, 3, 2, 500), complex)
    data[:, 3, 1, 0] = np.array([[1], [3j]]) * line(2.01)
    data[:, 0, 2, 1] = 100 * line(4.65) + 50 * line(1.31)
    expected = np.zeros(GRID.shape)
    expected[3, 1, 0] = 20
    np.testing.assert_allclose(signal_map(result(data)).values, expected, atol=1e-8)


@pytest.mark.parametrize(("nucleus", "centre_ppm"), [("13C", 170.0), ("1H", 50.0)])
def test_map_takes_the_whole_band_when_it_has_no_range_there(nucleus, centre_ppm):
    data = np.ones((1, 4, 3, 2, 1)) * line(centre_ppm + 4, centre_ppm)
    np.testing.assert_allclose(signal_map(result(data, GRID, nucleus, centre_ppm)).values, 10)


def test_compartments_are_painted_on_their_labels():
    image = np.zeros(GRID.shape, int)
    image[1:, 0], image[3, 2, 1] = 2, 7
    parts = Compartments((0, 2, 7), ("other", "$a^$", "腫瘍\n\udcff"), image, GRID)
    spectra = result(np.array([[[0], [2], [7]]]) * line(3.01), compartments=parts)
    picture = signal_map(spectra)
    np.testing.assert_allclose(picture.values, 10 * image, atol=1e-8)
    assert picture.through == (3, 2, 1)
    assert preview_rgb(spectra).shape == (512, 768, 3)


def test_preview_runs_from_right_to_left_and_is_the_same_in_threads():
    scans = [result(line(ppm).reshape(1, 1, 1, 1, -1), GRID.with_shape((1, 1, 1))) for ppm in (1.01, 3.21)]
    with ThreadPoolExecutor(4) as pool:
        images = list(pool.map(preview_rgb, scans * 2))
    for ppm, image, again in zip((1.01, 3.21), images[:2], images[2:], strict=True):
        assert image.dtype == np.uint8
        np.testing.assert_array_equal(image, again)
        assert image[90:110, :, 2].sum(axis=0).argmax() == pytest.approx(743 - ppm / 4.3 * 718, abs=3)


@pytest.mark.parametrize("value", [0, np.nan])
def test_preview_of_no_signal_still_has_its_axis(value):
    assert preview_rgb(result(np.full((1, 4, 3, 2, 500), value, complex)))[458:475].max() > 150
