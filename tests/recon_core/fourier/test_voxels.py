import numpy as np
import pytest

from recon_core.fourier.csi import Fourier
from recon_core.fourier.inhomogeneity import Inhomogeneity
from recon_core.fourier.voxels import Imager, scan_vectors, within
from recon_core.model.geometry import Grid
from recon_core.model.kspace import KSpace, Scan, Slab
from tests.recon_core.plain import assert_close, dft, noise, steps

SHAPE = (6, 5, 1)
FOURIER = Fourier(SHAPE, SHAPE)
T = np.arange(256) * 5e-4
SENS = noise(30, 4)
LINE = np.exp((-2j * np.pi * 330 - 12) * T)


def acquire(signals, sizes=SHAPE, sens=SENS):
    k = steps(*sizes)
    data = np.tensordot(dft(k, SHAPE), sens[:, :, None] * signals[..., None, :], 1)
    return KSpace.phase_encoded(data.astype(np.complex64), k, 5e-4)


def vectors_of(frames, water=None):
    return scan_vectors(FOURIER, Scan([Slab(Grid(SHAPE, [60, 50, 10]), frames, water)]))[0]


def corrected(signal, water):
    imager = Imager(FOURIER, vectors_of([signal], water))
    eddy = Inhomogeneity(Grid(SHAPE, [60, 50, 10])).with_water(imager.water(water), water, repair=True)
    return eddy.removed(imager.image(signal), T)


@pytest.mark.parametrize("sizes", [SHAPE, (9, 8, 1)], ids=["same matrix", "finer"])
def test_water_weights_and_phase_recover_a_distorted_line(sizes):
    eddy = np.exp(1j * (np.linspace(-2, 2, 30)[:, None] * (np.exp(-T / 0.02) + 40 * T)))
    result = corrected(acquire(eddy * LINE), acquire(100 * eddy * np.exp(-15 * T), sizes))
    assert_close(result, np.linalg.norm(SENS, axis=1)[:, None] * LINE, 1e-4)


@pytest.mark.parametrize("sizes", [(3, 3, 1), (1, 1, 1)], ids=["coarser", "unencoded"])
def test_a_smaller_reference_corrects_what_it_resolves(sizes):
    sens = SENS[:1] + 0.3 * SENS[1:2] * dft(steps(3, 1, 1), SHAPE)[0][:, None]
    eddy = np.exp(2j * (1 - np.exp(-T / 0.02)))
    result = corrected(acquire(eddy * LINE, sens=sens), acquire(eddy * np.exp(-15 * T), sizes, sens))
    start = result[:, :1]
    assert_close(result, start * LINE, 1e-4)
    assert_close(np.abs(start[:, 0]), np.linalg.norm(sens, axis=1))


def test_a_grid_holds_only_one_end_of_an_even_axis():
    assert_close(within(acquire(LINE, (7, 7, 1)), SHAPE).encodes, steps(*SHAPE))


def test_frames_of_opposite_sign_share_their_weights():
    vectors = vectors_of([acquire(LINE), acquire(-LINE)])
    assert_close(np.abs((vectors.conj() * SENS).sum(axis=1)), np.linalg.norm(SENS, axis=1))
