from dataclasses import replace

import numpy as np
import pytest

from recon_core.errors import InputError
from recon_core.phantoms.brain import TUMOUR
from recon_core.phantoms.phantom import coordinates
from recon_core.phantoms.spice import spice_scan

SMALL = {"training": (4, 3, 2), "echoes": 12, "echo_spacing_s": 0.012, "points": 16, "channels": 2}


def plain(scan, phantom, k, times_s):
    """The signal equation as one sum: (channels, samples)."""
    u = coordinates(phantom.grid.shape).reshape(-1, 3)
    rho = sum(np.outer(s.amplitude, s.fid(times_s)) for s in phantom.species)
    rho = rho * np.exp(2j * np.pi * (np.outer(phantom.b0_hz, times_s) - u @ k.T))
    return scan.sens.data.reshape(len(u), -1).T @ rho * scan.grid.size / len(u)


@pytest.mark.parametrize(("bipolar", "slow_epsi"), [(True, False), (False, True)])
def test_every_sample_has_its_own_k_and_time(bipolar, slow_epsi):
    scan = spice_scan(
        (8, 7, 3), **SMALL, bipolar=bipolar, slow_epsi=slow_epsi, echo_shifts=2, averages=2, snr=None,
        partial_fourier=0.75, lipid=5.0, residual_water=5.0,
    )  # fmt: skip
    assert len(scan.signal.data) == 5 * 3 * 2 * 2
    assert (scan.signal.k[..., 1].min(), scan.signal.k[..., 1].max()) == (-1, 3)
    for shots in (scan.signal, scan.reference):
        for data, k, start_s in zip(shots.data, shots.k, shots.start_s, strict=True):
            expected = plain(scan, scan.phantom, k, start_s + shots.dwell_s * np.arange(shots.points))
            assert np.abs(data - expected).max() < 2e-5 * np.abs(shots.data).max()


def test_falling_echoes_of_signal_and_navigators_have_the_ghost():
    scan = spice_scan((8, 7, 3), **SMALL, snr=None, ghost=(0.25, -0.6))
    water = replace(scan.phantom, species=(scan.phantom.water,))
    for phantom, shots, shot in ((scan.phantom, scan.signal, 9), (water, scan.navigator, 1)):
        k = shots.k[shot].astype(float)
        falling = np.repeat(k[1::8, 0] < k[::8, 0], 8)
        k[falling, 0] += 0.25
        expected = plain(scan, phantom, k, shots.times) * np.exp(-0.6j * falling)
        assert np.abs(shots.data[shot] - expected).max() < 1e-4 * np.abs(expected).max()
    assert [r.role for r in scan.readouts()].count("navigator") == 2


def test_noise_follows_the_dwell_time():
    clean, noisy = (spice_scan((16, 16, 1), snr=snr, points=64) for snr in (None, 10.0))
    training, sparse = (
        np.var(getattr(noisy, name).data - getattr(clean, name).data) for name in ("reference", "signal")
    )
    assert np.sqrt(training * 144) / 256 == pytest.approx(3.6, rel=0.03)
    assert sparse / training == pytest.approx(5, rel=0.05)
    assert np.var(noisy.noise) == pytest.approx(sparse, rel=0.05)


def test_the_anatomy_hides_the_lesion():
    phantom = spice_scan(echoes=2, points=2).phantom
    lesion, brain = phantom.labels == TUMOUR, phantom.labels == 1
    assert np.median(phantom.anatomy[lesion]) == pytest.approx(0.8, abs=0.02)
    assert phantom.species[0].amplitude[lesion].mean() < 0.4 * phantom.species[0].amplitude[brain].mean()


@pytest.mark.parametrize("settings", [{"echoes": 2048}, {"partial_fourier": 0.4}])
def test_impossible_scans_are_refused(settings):
    with pytest.raises(InputError):
        spice_scan(**settings)
