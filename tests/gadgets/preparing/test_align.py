"""CSI and compartment methods on repeating paths, against the same object's truth."""

from dataclasses import replace

import numpy as np
import pytest

from recon_core.errors import InputError
from recon_core.fourier.encoding import central_encodes, density_weights
from recon_core.fourier.periodic import as_series
from recon_core.model.kspace import KSpace
from recon_core.phantoms.moving import acquire_paths
from tests.support.scans import GRID, error, run_chain, small_brain

TURN = np.linspace(0, 1, 40, endpoint=False)
SPIRALS = np.array([7 * TURN**1.3 * np.exp(2j * np.pi * (1.5 * TURN + n / 10)) for n in range(10)])
PATHS = np.stack([SPIRALS.real, SPIRALS.imag, 0 * SPIRALS.real], axis=-1)


def spiral(interleaves):
    """A series at 1 ms, from echoes that are `interleaves` times as far apart."""
    plain, starts = small_brain(channels=1, water=False), np.repeat(np.arange(interleaves) * 1e-3, len(PATHS))
    paths, samples = np.tile(PATHS, (interleaves, 1, 1)), 40 * 256 // interleaves
    signal = acquire_paths(plain.phantom, GRID.shape, paths, interleaves * 1e-3 / 40, samples, start_s=starts)
    header = replace(plain.header, parameters={"MrsinodeFormat": 1, "SamplesPerEcho": 40})
    return replace(plain, header=header, signal=signal, noise=None)


@pytest.mark.parametrize("interleaves", [1, 2])
def test_slam_slim_and_csi_take_a_spiral(interleaves):
    scan = spiral(interleaves)
    truth = scan.phantom.mean_fids(np.arange(256) * 1e-3, b0=False)[1]
    for method, bound in (("slim", 0.05), ("slam", 0.12), ("slam-star", 0.12)):
        spectra = run_chain(scan.header, scan.readouts(), method, mask=scan.mask).spectra
        assert spectra.dwell_s == pytest.approx(1e-3) and error(spectra.data[0, 1], truth) < bound
    run = run_chain(scan.header, scan.readouts())
    assert (
        error(run.spectra.data[0][spectra.compartments.image == 1].mean(axis=0), truth) < 0.12
        and not run.warnings
    )


def test_series_keep_every_samples_k_and_time():
    starts, k = np.array([0.0, 2.0, 0.0, 2.0]), np.tile(PATHS[[0, 0, 1, 1], :4], (1, 3, 1))
    data = (starts[:, None] + np.arange(12) + 1j * k[..., 0])[:, None]
    series = as_series(KSpace(data, k, starts, np.ones(4), 1.0), None)
    assert np.allclose(series.data[:, 0], series.start_s[:, None] + 2 * np.arange(6) + 1j * series.k[..., 0])
    with pytest.raises(InputError, match="repeats"):
        as_series(KSpace(data, k * np.arange(12)[:, None], starts, np.ones(4), 1.0), 4)


def test_density_weights_are_areas():
    k = central_encodes((40, 40, 1)) / 2.5
    assert density_weights(k)[np.abs(k).max(axis=1) < 4] == pytest.approx(0.16, rel=0.12)


def test_predicted_noise_follows_the_sample_time_and_not_the_echo_spacing():
    scan, rng = spiral(1), np.random.default_rng(0)
    data, noise = (
        rng.normal(size=(*s, 2)).view(complex)[..., 0].astype(np.complex64)
        for s in (scan.signal.data.shape, (4, 1, 2000))
    )
    scan = replace(scan, signal=replace(scan.signal, data=data), noise=noise)
    spectra = run_chain(scan.header, scan.readouts()).spectra
    assert np.median(spectra.noise_sd) == pytest.approx(spectra.data.std(), rel=0.05)
