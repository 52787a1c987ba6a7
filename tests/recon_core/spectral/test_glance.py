"""Telling unsuppressed water, and whitened noise, from a few raw readouts."""

import numpy as np
import pytest

from readers.scans import open_scan
from readers.source import ReadOptions
from recon_core.phantoms.hardware import channel_noise, noise_covariance
from recon_core.spectral.glance import is_unsuppressed, noise_colour
from tests.support.data import real

FREQUENCY_HZ, DWELL_S = 123.25e6, 5e-4
TIMES = np.arange(1024) * DWELL_S


def line(ppm, centre_ppm=4.65, width_hz=6.0):
    return np.exp((2j * np.pi * (ppm - centre_ppm) * FREQUENCY_HZ * 1e-6 - np.pi * width_hz) * TIMES)[None]


@pytest.mark.parametrize("centre_ppm", [4.65, 2.7])
@pytest.mark.parametrize(("water", "wanted"), [(0, False), (50, False), (2000, True)])
def test_water_must_tower_over_the_metabolites(water, wanted, centre_ppm):
    fid = water * line(4.7, centre_ppm) + line(2.01, centre_ppm)
    assert is_unsuppressed(fid * [[1], [-1]], DWELL_S, FREQUENCY_HZ, centre_ppm) is wanted


def test_what_cannot_be_judged_is_not_unsuppressed():
    water = line(4.65)
    assert is_unsuppressed(water, DWELL_S, FREQUENCY_HZ, 4.65)
    for fid in (water[:, :8], 0 * water, np.nan * water):
        assert not is_unsuppressed(fid, DWELL_S, FREQUENCY_HZ, 4.65)
    assert not is_unsuppressed(water[:, ::16], 16 * DWELL_S, FREQUENCY_HZ, 4.65)  # no metabolite in the band
    assert not is_unsuppressed(water, 0.0, FREQUENCY_HZ, 4.65)
    assert not is_unsuppressed(water, DWELL_S, 0.0, 4.65)


@pytest.mark.parametrize(
    ("name", "role", "wanted"),
    [("philips/press_act.sdat", "signal", False), ("philips/press_act.sdat", "water", True),
     ("philips/corrected_act.SDAT", "signal", False), ("philips/corrected_act.SDAT", "water", True),
     ("siemens/press-ve11-phantom.twix", "signal", False), ("siemens/press-ve11-phantom.twix", "water", True),
     ("siemens/slaser-vb17-water.dat", "signal", True), ("dicom/press-xa60.dcm", "signal", False)],
)  # fmt: skip
def test_real_readouts(name, role, wanted):
    with open_scan(real(name), ReadOptions()) as source:
        first, header = next(r for r in source.readouts() if r.role == role), source.header
        assert is_unsuppressed(first.data, first.dwell_s, header.frequency_hz, header.centre_ppm) is wanted


@pytest.mark.parametrize("channels", [4, 32])
def test_noise_is_told_white_or_coloured_under_a_strong_signal(channels):
    rng, signal = np.random.default_rng(0), 1e3 * line(4.65) + 30 * line(2.0)
    white, coloured = (
        noise_colour(channel_noise(covariance, 8, len(TIMES), rng) + signal)
        for covariance in (np.eye(channels), noise_covariance(channels, 0))
    )
    assert white < 1.2 and coloured > 2


def test_too_little_or_broken_noise():
    noise = channel_noise(np.eye(8), 4, 512, np.random.default_rng(0))
    assert noise_colour(noise[:1, :, :64]) is None
    assert noise_colour(noise * np.nan) is None
    assert noise_colour(noise[:0]) is None
    assert noise_colour(noise[:, :1]) < 1
    noise[:, 3] = 0
    assert noise_colour(noise) > 1e6
