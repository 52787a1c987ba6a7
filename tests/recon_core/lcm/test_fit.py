from functools import cache

import numpy as np
import pytest

from benchmarks.validation import brain_spectra as brains
from recon_core.errors import InputError
from recon_core.lcm.basis import simulated_basis
from recon_core.lcm.broad import completed
from recon_core.lcm.density import Sequence
from recon_core.lcm.fit import Fitter
from recon_core.lcm.solve import Solver

BASIS = completed(simulated_basis(brains.PRESS, brains.HZ_PER_PPM))
SUMS = (("NAA", "NAAG"), ("Cr", "PCr"), ("GPC", "PCho"), ("mI",), ("Glu", "Gln"), ("Lac",))
WEIGHTS = np.array([[name in members for name in BASIS.names] for members in SUMS], float)
NAA, CR, CHO, MI, GLX, LAC = range(6)


@cache
def fitter():
    return Fitter(BASIS, brains.POINTS, brains.DWELL_S, brains.FREQUENCY_HZ, brains.CENTRE_PPM)


def truth(levels):
    return WEIGHTS @ [levels.get(name, 0) for name in BASIS.names]


def plain(levels, basis=BASIS, start_s=0.0, offset_hz=0.0, snr=1e3, seed=0):
    """Lorentzian lines of 6 Hz, summed line by line."""
    t, fid = start_s + brains.TIMES, 0
    for element in (own for own in basis.elements if own.name in levels):
        hz = (element.signal.ppm - brains.CENTRE_PPM) * brains.HZ_PER_PPM + offset_hz
        fid += levels[element.name] * np.exp(2j * np.pi * np.outer(t, hz)) @ element.signal.amplitude
    fid *= np.exp(2j - 6 * np.pi * t)
    return brains.Brain(fid, levels, np.abs(np.fft.fft(fid)).max()).noisy(snr, np.random.default_rng(seed))


@pytest.mark.parametrize(("scale", "offset_hz"), [(1e-9, -45), (1e9, 30)])
def test_an_exact_sum_comes_back_whatever_its_scale_phase_and_frequency(scale, offset_hz):
    fid = scale * plain(brains.HEALTHY, offset_hz=offset_hz)
    (found,) = fitter().fit(fid)
    assert (WEIGHTS @ found.amplitude / scale)[:5] == pytest.approx(truth(brains.HEALTHY)[:5], rel=0.015)
    assert (found.offset_hz, found.linewidth_hz) == pytest.approx((offset_hz, 6), abs=0.15)
    assert found.phase == pytest.approx(2, abs=0.02)
    assert found.misfit == pytest.approx(1, abs=0.15) and found.converged


def test_the_gradient_is_that_of_the_cost():
    window = fitter().window
    fid = brains.brain(1).noisy(60, np.random.default_rng(0))[0]
    own = fitter()._prepare(fid, np.nan)
    start = fitter().starter.starts(own.scores, np.ones(own.scores.shape[1]))[0]
    data = window.of_data(own.fid * np.exp(-fitter().turns * start.offset_hz)) / np.sqrt(window.points)
    solver = Solver(fitter().models[0], data, start.phase, start.width_hz)
    solver.rough()
    moving = solver._moving()
    x = solver.point.x.copy()
    x[moving] += (
        0.02 * solver.shape.sd[moving] * np.random.default_rng(0).normal(size=len(moving)) * (moving > 0)
    )
    solver.point = solver._at(x)
    present = np.flatnonzero(solver.point.amplitude)
    _, downhill = solver._normal(solver._gram(solver._jacobian(moving, present)), moving, present)
    for row, place in enumerate(moving):
        size = 1e-4 if place == 0 else 1e-2
        step = size * solver.shape.sd * (np.arange(len(x)) == place)
        slope = (solver._at(x + step).cost - solver._at(x - step).cost) / (4 * size)
        assert -slope == pytest.approx(downhill[row], rel=0.05, abs=0.3), place


def test_the_bounds_match_the_scatter():
    rng = np.random.default_rng(0)
    found = fitter().fit(np.concatenate([brains.brain(seed).noisy(40, rng, 16) for seed in range(4)]))
    levels = np.reshape([WEIGHTS @ own.amplitude for own in found], (4, 16, -1))
    scatter = np.sqrt(levels.var(axis=1, ddof=1).mean(axis=0))
    bounds = np.sqrt(np.mean([np.diag(WEIGHTS @ own.covariance @ WEIGHTS.T) for own in found], axis=0))
    assert (scatter / bounds)[:5] == pytest.approx(1, abs=0.35)
    assert all((own.uncertainty.diagonal() >= 0.8 * own.covariance.diagonal()).all() for own in found)


def test_water_a_thousand_times_as_tall_changes_little():
    dry, wet = (brains.brain(3, water=water).noisy(50, np.random.default_rng(0)) for water in (0, 1000))
    first, second = fitter().fit(np.concatenate([dry, wet]))
    assert (WEIGHTS @ second.amplitude)[:3] == pytest.approx((WEIGHTS @ first.amplitude)[:3], rel=0.04)
    assert not second.stray_water


@pytest.mark.parametrize("seed", range(3))
def test_a_tumour(seed):
    brain = brains.brain(seed, tumour=True)
    (found,) = fitter().fit(brain.noisy(40, np.random.default_rng(seed)))
    got, wanted = WEIGHTS @ found.amplitude, truth(brain.levels)
    assert got[NAA] < 2.5 and got[CHO] == pytest.approx(wanted[CHO], rel=0.2)
    assert got[LAC] == pytest.approx(wanted[LAC], rel=0.35)


def test_scalp_lipid_does_not_pass_for_naa():
    for seed in range(3):
        brain = brains.brain(seed, lipid=60)
        (found,) = fitter().fit(brain.noisy(20, np.random.default_rng(seed)))
        assert (WEIGHTS @ found.amplitude)[CR] == pytest.approx(truth(brain.levels)[CR], rel=0.3)


def test_neighbours_help_a_faint_voxel_to_its_frequency():
    faint = [plain(brains.HEALTHY, offset_hz=-40, snr=1.5, seed=seed)[0] for seed in range(8)]
    fids = np.array([plain(brains.HEALTHY, offset_hz=-42, snr=20)[0], *faint])
    alone, helped = (
        sum(abs(own.offset_hz + 40) < 8 for own in fitter().fit(fids, None, neighbours)[1:])
        for neighbours in (None, [[]] + 8 * [[0]])
    )
    assert alone <= 5 and helped >= 7


@pytest.mark.parametrize("start_s", [0, 2.3e-3])
def test_a_fid_with_or_without_its_dead_time(start_s):
    basis = completed(simulated_basis(Sequence("fid"), brains.HZ_PER_PPM))
    own = Fitter(basis, brains.POINTS, brains.DWELL_S, brains.FREQUENCY_HZ, 4.65, starts_s=(0, 2.3e-3))
    (found,) = own.fit(plain(brains.HEALTHY, basis, start_s))
    assert found.dead_time_s == pytest.approx(start_s, abs=2e-5)
    assert (WEIGHTS @ found.amplitude)[:5] == pytest.approx(truth(brains.HEALTHY)[:5], rel=0.02)


def test_noise_nothing_and_too_few_points():
    noise = np.random.default_rng(0).normal(size=(brains.POINTS, 2)).view(complex)[:, 0]
    found, *none = fitter().fit(np.array([noise, 0 * noise, np.nan * noise]))
    assert none == [None, None]
    assert fitter().fit(np.zeros((0, brains.POINTS), complex), None, []) == []  # an empty frame of a grid
    assert (WEIGHTS @ found.amplitude < 5 * np.sqrt(np.diag(WEIGHTS @ found.covariance @ WEIGHTS.T))).all()
    with pytest.raises(InputError, match="points"):
        Fitter(BASIS, 32, 5e-4, brains.FREQUENCY_HZ, 4.65)
