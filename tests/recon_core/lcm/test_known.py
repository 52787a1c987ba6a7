import numpy as np
import pytest

from benchmarks.validation import brain_spectra as brains
from recon_core.lcm.known import Known, water_shape
from recon_core.spectral.oversampling import remove_oversampling
from tests.recon_core.lcm.test_fit import WEIGHTS, fitter, plain, truth

T = brains.TIMES
# Three quarters of a compartment dephase within 50 ms, and the rest lasts.
DEPHASING = 0.75 * np.exp(-((T / 0.03) ** 2)) + 0.25


def water(noise=1e-5):
    """Of tissue and CSF, beside lipid."""
    lines = 0.85 * np.exp(-T / 0.04) + 0.15 * np.exp(-T / 0.07)
    lipid = 0.1 * np.exp((-2j * np.pi * 413 - 60) * T)
    return 7j * (lines * DEPHASING + lipid + noise * np.random.default_rng(0).normal(size=len(T)))


def shape(signal, water_s=T):
    return water_shape(signal, water_s, T[: fitter().window.points], brains.HZ_PER_PPM)


@pytest.mark.parametrize("step", [1, 2])
def test_the_water_gives_a_line_shape_that_is_no_voigt_line(step):
    fid = plain(brains.HEALTHY, snr=300) * DEPHASING
    known = [None, Known(shape(water()[::step], T[::step]))]
    found = fitter().fit(np.repeat(fid, 2, axis=0), known=known)
    voigt, shaped = ((WEIGHTS @ own.amplitude / truth(brains.HEALTHY))[:3] for own in found)
    assert voigt.min() > 1.08 and shaped == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize(("factor", "dwell_s"), [(2, 1e-3), (2, 2.5e-4), (4, 5e-4)])
def test_the_ringing_of_an_oversampled_water_stays_out_of_its_shape(factor, dwell_s):
    fine_s = np.arange(1024 * factor) * dwell_s / factor
    decay, times_s = np.exp(-fine_s / 0.05 - (fine_s / 0.04) ** 2), fine_s[::factor]
    found = water_shape(remove_oversampling(3j * decay, factor), times_s, times_s[:256], brains.HZ_PER_PPM)
    assert found == pytest.approx(decay[::factor][:256], abs=0.015)


def test_water_that_is_noisy_short_or_absent_gives_no_shape():
    assert shape(water(0.05)) is None and shape(water()[:300], T[:300]) is None and shape(0 * water()) is None


def test_noise_that_grows_is_weighted_and_its_bounds_match_the_scatter():
    growth, rng = np.exp(T / 0.15), np.random.default_rng(1)
    clean = plain(brains.HEALTHY, snr=1e9)
    fids = clean + 2 * growth * rng.normal(size=(24, len(T), 2)).view(complex)[..., 0]
    found = fitter().fit(fids, known=[Known(noise=growth)] * len(fids))
    levels = np.array([WEIGHTS @ own.amplitude for own in found])[:, :3]
    bounds = np.sqrt(np.mean([np.diag(WEIGHTS @ own.covariance @ WEIGHTS.T) for own in found], axis=0))[:3]
    assert levels.mean(axis=0) == pytest.approx(truth(brains.HEALTHY)[:3], rel=0.05)
    assert np.mean(levels.std(axis=0, ddof=1) / bounds) == pytest.approx(1, abs=0.25)
    assert np.mean([own.misfit for own in found]) == pytest.approx(1, abs=0.05)
    assert np.mean([own.linewidth_hz for own in found]) == pytest.approx(6, abs=0.4)
    early, late = (np.std([own.residual_fid[part] for own in found]) for part in np.s_[250:300, 700:750])
    assert late / early == pytest.approx(np.exp(1.5), rel=0.2)
