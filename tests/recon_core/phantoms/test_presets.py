import numpy as np
import pytest

from recon_core.model.geometry import Grid
from recon_core.phantoms.cardiac import BLOOD, CHEST_WALL, HEART, LIVER, cardiac_phantom
from recon_core.phantoms.hardware import surface_coil
from recon_core.phantoms.phantom import oblique_axes
from recon_core.phantoms.presets import CARDIAC_GRID, PRESETS
from tests.support.scans import error, run_chain


def test_a_loop_has_the_textbook_profile_on_its_axis_and_sees_nothing_along_b0():
    grid = Grid((3, 3, 10), [30, 30, 100], [4, 5, 6], oblique_axes(90, 0))
    profile = surface_coil(grid, np.array([0, 0, -60]), 2, 40)[1, 1, :, 0]
    expected = (40**2 + (15 + 10 * np.arange(10)) ** 2) ** -1.5
    np.testing.assert_allclose(profile / profile[0], expected / expected[0], rtol=1e-5)
    transverse = Grid(grid.shape, grid.fov_mm, grid.centre_mm, np.eye(3))
    assert np.abs(surface_coil(transverse, np.array([0, 0, -60]), 2, 40)[1, 1]).max() < 1e-6


@pytest.mark.parametrize("shape", [(24, 32, 16), (24, 32, 1)])
def test_the_chest_has_four_tissues_and_no_symmetry(shape):
    grid = CARDIAC_GRID.with_shape(shape)
    phantom, uniform = cardiac_phantom(grid, seed=1), cardiac_phantom(grid, seed=1, heterogeneity=0)
    np.testing.assert_array_equal(phantom.labels, uniform.labels)
    assert all(np.ptp(s.amplitude[uniform.labels == n]) == 0 for s in uniform.species for n in range(5))
    maps = {species.name: species.amplitude for species in phantom.species}
    assert set(phantom.labels[maps["PCr"] > 0]) == {HEART, CHEST_WALL}
    assert set(phantom.labels[maps["DPG"] > 0]) == {BLOOD}
    heart = maps["PCr"][phantom.labels == HEART]
    assert 0.05 < heart.std() / heart.mean() < 0.3
    for axis in np.flatnonzero(np.array(shape) > 1):
        assert not np.array_equal(np.flip(phantom.labels == LIVER, axis), phantom.labels == LIVER)


def test_the_discs_are_told_apart_by_20_of_their_2000_encodes():
    scan = PRESETS["discs-31p"]()
    assert len(scan.signal.k) == 2000
    settings = {"select.central": "2x2x5"}
    run = run_chain(scan.header, scan.readouts(), "slim", settings, mask=scan.mask, sens=scan.sens)
    for label in (1, 2):
        assert error(run.spectra.fids[0, label, :64], scan.true_fids()[label][:64]) < 0.1


def test_the_heart_is_recovered_from_396_weighted_readouts():
    scan = PRESETS["cardiac"]()
    assert (len(scan.signal.k), scan.header.matrix, scan.header.nucleus) == (396, (8, 16, 8), "31P")
    run = run_chain(scan.header, scan.readouts(), "slim", mask=scan.mask, sens=scan.sens)
    for label in (HEART, CHEST_WALL):
        assert error(run.spectra.fids[0, label, :32], scan.true_fids()[label][:32]) < 0.2


def test_the_brain_has_the_papers_size():
    scan = PRESETS["brain"]()
    assert scan.signal.data.shape[:2] == (33 * 27, 32)
    assert scan.water.data.shape[:2] == (13 * 11, 32)
