import numpy as np
import pytest

import mrsinode
from benchmarks.validation.fit import preset
from recon_core.errors import InputError
from recon_core.fitting.amares import fit
from recon_core.fitting.model import DELAY, GAUSS, Model
from recon_core.fitting.prior import Peak, Prior
from tests.support.data import real

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
BRAIN, HEART = preset("brain-1h", 3), preset("cardiac-31p", 3)


def signal(lines, t, mhz, centre):
    return sum(a * np.exp((2j * np.pi * (ppm - centre) * mhz - np.pi * w) * t) for ppm, a, w in lines)


def noise(shape, sd):
    return np.random.default_rng(1).normal(0, sd / np.sqrt(2), (*shape, 2)) @ [1, 1j]


@pytest.mark.parametrize(
    ("sizes", "lactate", "offset", "dwell_s", "points", "scale", "gauss"),
    [
        ((10, 7, 6), 0, 0.3, 5e-4, 1024, 1e-20, 0),
        ((2, 3, 14), 4, -0.3, 5e-4, 1024, 1e15, 0),
        ((10, 7, 6), -5, 0.1, 1.25e-3, 512, 1, 0),
        ((10, 7, 6), 0, -0.2, 2e-4, 2048, 1, 60),
    ],
)
def test_brain_under_water_and_lipid(sizes, lactate, offset, dwell_s, points, scale, gauss):
    t = np.arange(points) * dwell_s
    lines = [(ppm, a, 5) for ppm, a in zip((2.01, 3.03, 3.21), sizes, strict=True)]
    lines += [
        (1.286, lactate / 2, 5),
        (1.342, lactate / 2, 5),
        (4.7, 1000j, 9),
        (1.28, -30j, 35),
        (0.9, -5j, 35),
    ]
    fid = signal(lines, t, 123.2, 4.65 - offset) * np.exp(2.5j - gauss * t**2) + noise((1, points), 0.1)
    fits = fit(fid * scale, dwell_s, 123.2e6, 4.65, BRAIN)
    assert fits.names == ("NAA", "Cr", "Cho", "mI", "Lac", "Glx")
    np.testing.assert_allclose(fits.amplitude[0, :3] / scale, sizes, rtol=0.03, atol=0.1)
    assert fits.amplitude[0, 4] / scale == pytest.approx(abs(lactate), abs=0.25)
    assert fits.shift_ppm[0, 2] == pytest.approx(3.21 + offset, abs=0.003)
    assert fits.phase[0] == pytest.approx(2.5, abs=0.05)
    assert fits.converged[0]
    assert fits.misfit[0] < 1.2
    assert np.std(fid - fits.model / scale) < 0.11


@pytest.mark.parametrize(("dead_s", "start_s", "offset"), [(0, 0, -1.6), (2.3e-3, 0, 1.2), (6e-4, 4e-3, 2.5)])
def test_heart_finds_dead_time_and_extrapolates(dead_s, start_s, offset):
    t = start_s + dead_s + np.arange(1024) * 2.5e-4
    lines = [
        (0, 10, 12),
        (-2.65, 3, 15),
        (-2.35, 3, 15),
        (-7.76, 3, 18),
        (-7.44, 3, 18),
        (5.4, 2, 25),
        (6.3, 2, 25),
    ]
    lines += [(-16.6, 1.5, 15), (-16.3, 3, 15), (-16.0, 1.5, 15)]
    fid = -1j * signal(lines, t, 49.9, -offset) + noise((1, 1024), 0.1)
    fits = fit(fid, 2.5e-4, 49.9e6, 0, HEART, start_s=start_s)
    np.testing.assert_allclose(fits.amplitude[0], [10, 6, 6, 6, 0, 2, 2, 0], atol=0.15)
    assert fits.dead_time_s[0] == pytest.approx(dead_s, abs=2e-5)


def test_bound_matches_the_closed_form_and_the_scatter():
    t, prior = np.arange(512) * 1e-3, Prior("31P", (Peak("A", (0.0,), anchor=1, width_hz=(1, 100)),))
    fits = fit(signal([(0.2, 3, 10)], t, 50, 0) + noise((300, 512), 0.5), 1e-3, 50e6, 0, prior)
    m0, m1, m2 = ((t**n * np.exp(-20 * np.pi * t)).sum() for n in range(3))
    bound = np.sqrt(0.5**2 / 2 * m2 / (m0 * m2 - m1**2))
    assert np.sqrt(fits.covariance.mean()) == pytest.approx(bound, rel=0.03)
    assert fits.amplitude.std() == pytest.approx(bound, rel=0.15)
    assert fits.amplitude.mean() == pytest.approx(3, rel=0.01)
    assert fits.snr.mean() == pytest.approx(3 * np.exp(-10 * np.pi * t).sum() / (0.5 * 16), rel=0.03)


def test_derivatives_match_differences_and_the_band_has_its_adjoint():
    model, rng = Model(BRAIN, 512, 1e-3, 123.2, (0, 2e-3)), np.random.default_rng(0)
    x = rng.uniform(2, 4, (1, len(model.low)))
    x[0, DELAY], x[0, GAUSS] = 1e-3, 9
    steps = np.diag(np.where(np.arange(x.size) == DELAY, 1e-5, 1e-2))
    data = noise((1, len(model.band.bins)), 1)
    jacobian = (model.normal_equations(x - steps, data)[0] - model.normal_equations(x + steps, data)[0]) / 2
    expected = (jacobian.conj() @ jacobian.T).real
    scale = np.outer(*[np.sqrt(np.diag(expected))] * 2)
    np.testing.assert_allclose(
        steps @ model.normal_equations(x, data)[2][0] @ steps / scale, expected / scale, atol=0.01
    )
    fid = noise((1, 512), 1)
    assert np.vdot(data, model.band(fid)) == pytest.approx(np.vdot(model.band.adjoint(data), fid))


@pytest.mark.parametrize(("prior", "hz", "centre"), [(BRAIN, 123.2e6, 4.65), (HEART, 49.9e6, 0)])
def test_empty_and_senseless_input_gives_no_good_number(prior, hz, centre):
    fids = noise((8, 512), 1)
    fids[0], fids[1, 5], fids[2], fids[3, 1:] = 0, np.nan, 1, 0
    fits = fit(fids, 5e-4, hz, centre, prior)
    assert all(np.isfinite(values).all() for name, values in vars(fits).items() if name != "names")
    assert not fits.converged[:2].any()
    assert not fits.amplitude[:2].any()
    assert (np.sqrt(np.einsum("nii->ni", fits.covariance[4:])) > 0.2 * fits.amplitude[4:]).all()
    assert not fit(fids[:1], 5e-4, hz, centre, prior).amplitude.any()
    with pytest.raises(InputError, match="too short"):
        fit(fids[:, :8], 5e-4, hz, centre, prior)


def test_real_cardiac_compartments_agree_on_the_dead_time():
    s = mrsinode.recon(real("cardiac-31p/csi.nii.gz"), mask=real("cardiac-31p/mask.nii.gz")).spectra
    fits = fit(s.fids[0], s.dwell_s, s.frequency_hz, s.centre_ppm, HEART)
    np.testing.assert_allclose(fits.dead_time_s, 2.4e-3, atol=2e-4)
    assert (fits.misfit < 1.15).all()
