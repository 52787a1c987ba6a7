"""Phases and line shapes from signals that are written out plainly."""

import numpy as np

from recon_core.sparse.calibration.lines import water_lines

SHAPE, TIMES_S, FAT_HZ = (12, 1, 1), 1.68e-3 * np.arange(160), -413.0
BRAIN = np.arange(12) < 10
EDDY = np.outer(np.linspace(1, 2, 12), -np.expm1(-TIMES_S / 0.04)) - 0.4 * np.expm1(-TIMES_S / 0.003)
DEPHASING = np.sinc(np.outer(np.maximum(np.arange(12) - 4, 0) * 4.0, TIMES_S))


def lines(dephasing=1.0, fat=0.0):
    noise = np.random.default_rng(0).normal(size=(12, 160, 2)) @ [1, 1j]
    water = np.exp(1j * EDDY - 22 * TIMES_S) * dephasing + 1e-3 * noise
    water += np.outer(fat * (np.arange(12) == 3), np.exp(np.pi * (2j * FAT_HZ - 25) * TIMES_S))
    return water_lines(500 * water * BRAIN[:, None], TIMES_S, BRAIN, SHAPE, FAT_HZ)


def test_the_phase_holds_slow_and_fast_eddy_currents_but_no_fat():
    miss = np.abs(lines(fat=0.3).phase(repair_jumps=True).values - EDDY)[:, :80]
    assert miss[BRAIN].max() < 0.05
    assert miss[~BRAIN].max() < 0.3


def test_dephasing_keeps_its_flat_start_and_its_negative_lobes():
    found = lines(DEPHASING)
    eddy = found.phase(repair_jumps=True)
    whole = found.dephasing(eddy).values[:, :80] * np.exp(1j * eddy.values[:, :80])
    assert np.abs(whole - (DEPHASING * np.exp(1j * EDDY))[:, :80])[BRAIN].max() < 0.05
    assert np.abs(found.dephasing(None).values[:, :50] - DEPHASING[:, :50])[BRAIN].max() < 0.15
