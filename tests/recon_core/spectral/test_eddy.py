import numpy as np
import pytest

from recon_core.spectral.eddy import phasor, resample_phase, water_phase
from recon_core.spectral.oversampling import remove_oversampling
from tests.recon_core.plain import assert_close, noise

T = np.arange(1024) * 5e-4


def phase_of(water, **options):
    return water_phase(water, **options).radians


def true_phase(t):
    return 0.7 + 2 * np.pi * 9 * t + 2.5 * (1 - np.exp(-t / 0.02))


@pytest.mark.parametrize("points", [1, 40, 100, 1024])
@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_clean_water_gives_klose_phase(points, scale):
    t = T[:points]
    water = (scale * np.exp(1j * true_phase(t) - 10 * t)).astype(np.complex64)
    assert_close(phase_of(water[None])[0], true_phase(t))


def test_the_phase_carries_on_smoothly_where_water_has_sunk_into_noise():
    water = np.exp(1j * true_phase(T) - 25 * T) + 2e-3 * noise(20, 1024)
    phase = phase_of(water)
    assert np.abs(phase - true_phase(T))[:, :150].max() < 0.05
    assert np.abs(np.diff(phase[:, 450:], 2)).max() < 1e-5
    assert np.abs((phase[:, -1] - phase[:, -2]) / (2 * np.pi * 5e-4) - 9).max() < 1


def test_ringing_from_oversampling_removal_is_not_taken_for_water():
    fine = np.arange(2048) * 2.5e-4
    water = remove_oversampling(np.exp(1j * true_phase(fine) - 20 * fine) + 1e-5 * noise(1, 2048), 2)
    for repair in (True, False):
        assert np.abs(phase_of(water, repair=repair)[0] - true_phase(T))[4:].max() < 0.5


def test_jumps_at_beats_are_bridged():
    beat = 1 + 0.95 * np.exp(-2j * np.pi * 8 * T)
    water = (beat * np.exp(2j * np.pi * 20 * T - 3 * T) + 1e-3 * noise(1024))[None]
    raw, repaired = (np.diff(phase_of(water, repair=r)[0]) / (2 * np.pi * 5e-4) for r in (False, True))
    assert np.abs(raw - 16).max() > 100
    assert np.abs(repaired - 16)[:900].max() < 6


def test_locations_without_water_get_no_correction():
    water = np.stack([np.exp(1j * true_phase(T) - 5 * T), 0.01 * noise(1024), 0 * T])
    phase = phase_of(water)
    assert_close(phase[0], true_phase(T))
    assert not phase[1:].any()
    assert not phase_of(0 * water).any()


def test_resampling_to_another_dwell_and_a_longer_readout():
    source, target = T[:600], np.arange(2000) * 2e-4
    assert np.abs(resample_phase(true_phase(source)[None], source, target) - true_phase(target)).max() < 0.01


def test_resampling_to_earlier_shorter_and_single_samples():
    line = 30 * T[None]
    assert_close(resample_phase(line[:, 5:], T[5:], T), line)
    assert_close(resample_phase(line, T, T[:9]), line[:, :9])
    assert_close(resample_phase(line[:, 1:2], T[1:2], T[:3]), line[:, [1, 1, 1]])


def test_phasor_is_the_complex_exponential():
    assert_close(phasor(true_phase(T)), np.exp(1j * true_phase(T)))


@pytest.mark.parametrize("dwell_s", [5e-4, 1.67e-4])
def test_lipid_beside_water_does_not_shift_the_frequency(dwell_s):
    t = np.arange(1024) * dwell_s
    water = np.exp(1j * true_phase(t) - 5 * t) * (1 + 0.7 * np.exp((-2j * np.pi * 420 - 4) * t))
    assert np.abs(phase_of(water[None] + 1e-3 * noise(1024)) - true_phase(t)).max() < 1


def test_metabolites_that_outlast_the_water_do_not_take_over_the_phase():
    water = np.exp(1j * true_phase(T)) * (np.exp(-25 * T) + 1e-3 * np.exp((-2j * np.pi * 330 - 3) * T))
    assert np.abs(phase_of(water[None] + 1e-5 * noise(1024)) - true_phase(T)).max() < 0.5
