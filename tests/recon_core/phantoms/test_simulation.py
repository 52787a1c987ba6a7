from dataclasses import replace

import numpy as np
import pytest
from pydicom.uid import UID

from recon_core.coils.wsvd import coil_vectors
from recon_core.errors import InputError
from recon_core.fourier.csi import Fourier
from recon_core.model.geometry import Grid
from recon_core.model.readout import COUNTER, Flag
from recon_core.phantoms.brain import BRAIN, SCALP, TUMOUR, brain_phantom
from recon_core.phantoms.phantom import oblique_axes
from recon_core.phantoms.presets import PRESETS
from recon_core.phantoms.sampling import full_encodes
from recon_core.phantoms.simulation import simulate

GRID = Grid((24, 30, 1), [180, 210, 12], [7, -20, 31], oblique_axes(20, -13, 8))


@pytest.mark.parametrize("shape", [(40, 44, 1), (24, 26, 20)])
def test_the_brain_has_a_tumour_and_a_scalp_and_no_symmetry(shape):
    phantom = brain_phantom(GRID.with_shape(shape), seed=2, b0_hz=8, lipid=30)
    maps = {species.name: species.amplitude for species in phantom.species}
    brain, tumour, scalp = (phantom.labels == label for label in (BRAIN, TUMOUR, SCALP))
    assert maps["Cho"][tumour].mean() > 1.5 * maps["Cho"][brain].mean()
    assert maps["NAA"][tumour].mean() < 0.5 * maps["NAA"][brain].mean()
    assert maps["lipid"][scalp].mean() / maps["NAA"][brain].mean() == pytest.approx(30, rel=0.2)
    assert not maps["lipid"][~scalp].any()
    assert 0.04 < maps["NAA"][brain].std() / maps["NAA"][brain].mean() < 0.2
    assert np.abs(phantom.b0_hz[brain | tumour]).max() == pytest.approx(8)
    for axis in np.flatnonzero(np.array(shape) > 1):
        assert (np.flip(tumour, axis) & tumour).sum() < 0.7 * tumour.sum()


def test_without_heterogeneity_compartments_are_uniform():
    phantom = brain_phantom(GRID, heterogeneity=0)
    assert all(np.ptp(s.amplitude[phantom.labels == n]) == 0 for s in phantom.species for n in range(4))


def test_noise_has_the_stated_covariance_and_level():
    phantom = brain_phantom(GRID)
    noisy = simulate(phantom, (4, 6, 1), channels=4, noise_sd=3, noise_readouts=24)
    added = noisy.signal.data - simulate(phantom, (4, 6, 1), channels=4).signal.data
    for noise in (added, noisy.noise):
        samples = noise.transpose(1, 0, 2).reshape(4, -1)
        error = np.cov(samples) - noisy.covariance
        assert np.abs(error).max() < 0.04 * np.abs(noisy.covariance).max()
    assert abs(noisy.covariance[0, 1]) > 0.1 * abs(noisy.covariance[0, 0])
    voxels = Fourier((4, 6, 1), (4, 6, 1)).channels(replace(noisy.signal, data=added))
    assert voxels.std() == pytest.approx(3, rel=0.02)


def test_the_stream_follows_the_mrd_convention_and_can_be_read_again():
    k = np.array([[0, 0, 0], [0.5, -1.25, 0], [0, 0, 0]])
    scan = simulate(brain_phantom(GRID), (4, 6, 1), k, points=16, channels=2, noise_sd=1, water_k=k[:1])
    readouts = list(scan.readouts())
    assert [r.role for r in readouts] == ["noise"] * 4 + ["water"] + ["signal"] * 3
    assert [bool(r.flags & Flag.LAST_IN_MEASUREMENT) for r in readouts] == [False] * 7 + [True]
    assert [r.counters[COUNTER["average"]] for r in readouts[5:]] == [0, 0, 1]
    np.testing.assert_array_equal([r.k for r in readouts[5:]], k[:, None])
    np.testing.assert_allclose(readouts[-1].placement, [*GRID.centre_mm, *GRID.axes.ravel()], atol=1e-6)
    assert not np.array_equal(readouts[5].data, readouts[7].data)
    before = readouts[-1].data.copy()
    readouts[-1].data[:] = 0
    np.testing.assert_array_equal(list(scan.readouts())[-1].data, before)


def test_the_seed_fixes_the_data_and_the_uids():
    a, b, c = (
        simulate(brain_phantom(GRID, seed=seed), (2, 2, 1), points=8, noise_sd=1, seed=seed)
        for seed in (1, 1, 2)
    )
    np.testing.assert_array_equal(a.signal.data, b.signal.data)
    assert not np.allclose(a.signal.data, c.signal.data)
    assert a.header == b.header
    assert a.header.exam.study_uid != c.header.exam.study_uid
    assert UID(a.header.exam.study_uid).is_valid and UID(a.header.exam.frame_of_reference_uid).is_valid


def test_impossible_requests_are_refused():
    phantom = brain_phantom(GRID)
    with pytest.raises(InputError, match="rows of three"):
        simulate(phantom, (4, 4, 1), np.zeros((4, 2)))
    with pytest.raises(InputError, match="no water"):
        simulate(replace(phantom, water=None), (2, 2, 1), water_k=full_encodes((2, 2, 1)))
    with pytest.raises(InputError, match="must divide"):
        phantom.amplitude_maps((7, 7, 1))


def test_the_demo_reconstructs_to_its_truth():
    scan = PRESETS["demo"](seed=0)
    scan.header.require_spectroscopy()
    fourier = Fourier(scan.grid.shape, scan.grid.shape)
    vectors = coil_vectors(fourier.channels(scan.water), phased=True)
    fids = fourier.combined(scan.signal, vectors) * np.exp(
        -1j * np.angle(fourier.combined(scan.water, vectors))
    )
    labels = scan.mask.on(scan.grid)
    for label in (BRAIN, TUMOUR):
        truth = scan.true_fids(b0=False)[label]
        assert np.linalg.norm(fids[np.isclose(labels, label)].mean(axis=0) - truth) < 0.15 * np.linalg.norm(
            truth
        )
