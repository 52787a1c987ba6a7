"""Against the signal equation, evaluated at the k and the times that are kept."""

import numpy as np
import pytest

from recon_core.model.kspace import KSpace
from recon_core.spectral.thinning import can_thin, thin_fid, thin_path
from tests.support.scans import error

DWELL_S = 2e-5
TURN = 2 * np.pi * np.arange(96) / 96
LOBE = 12 * np.sin(np.pi * ((np.arange(80) + 0.5) / 80 - 0.5))
PATHS = {
    "bipolar": np.outer(np.r_[LOBE, LOBE[::-1]], [1, 0, 0]),
    "flat": np.outer(np.r_[np.arange(48), np.arange(48)[::-1]] / 2 - 12, [0, 1, 0]),
    "rosette": np.c_[7 * np.sin(TURN), 7 - 7 * np.cos(TURN), 0 * TURN],
}


def signal(k, start_s, dwell_s, u):
    times = start_s[:, None] + np.arange(k.shape[1]) * dwell_s
    return np.exp(-2j * np.pi * (k @ u + 410 * times) - 20 * times)[:, None].astype(np.complex64)


def scan(path, u):
    k, start_s = np.tile(PATHS[path], (2, 6, 1)), np.array([0, 4e-4])
    k[1, :, 2] = 3
    return KSpace(signal(k, start_s, DWELL_S, np.array(u)), k, start_s, np.ones(2), DWELL_S)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("u", [(0.1, -0.2, 0.3), (-0.46, 0.44, 0.1)])
def test_a_source_anywhere_in_the_fov_is_kept(path, u):
    whole = scan(path, u)
    thin = thin_path(whole, 2, 1200, len(PATHS[path]))
    assert can_thin(whole, 2) and not can_thin(thin, 2) and thin.points == whole.points // 2
    assert error(thin.data, signal(thin.k, thin.start_s, thin.dwell_s, np.array(u))) < 0.01


def test_a_source_outside_the_fov_is_much_weakened():
    thin = thin_path(scan("flat", (0, 0.8, 0)), 2, 1200, 96)
    folded = signal(thin.k, thin.start_s, thin.dwell_s, np.array([0, -0.2, 0]))
    assert abs(np.vdot(folded, thin.data)) < 0.05 * np.vdot(folded, folded).real
    assert np.array_equal(thin.k[0, :24], thin.k[0, 24:48][::-1])


@pytest.mark.parametrize(("samples", "factor", "first"), [(30, 2, 1), (126, 2, 0), (1001, 4, 3)])
def test_a_partition_keeps_its_lines_up_to_its_ends(samples, factor, first):
    def line(cycles):
        return np.exp((2j * np.pi * cycles / factor - 2e-3) * np.arange(samples))

    wanted = line(-0.4)[first::factor][: samples // factor]
    assert np.abs(thin_fid(line(-0.4), factor, first) - wanted).max() < 0.01
    folded = line(-0.2)[first::factor][: samples // factor]
    assert abs(np.vdot(folded, thin_fid(line(0.8), factor, first))) < 0.2 * np.vdot(folded, folded).real


def test_the_noise_falls_with_the_band():
    noise = np.random.default_rng(0).normal(size=(400, 126))
    assert np.var(thin_fid(noise, 2, 0)) == pytest.approx(0.5, rel=0.1)
