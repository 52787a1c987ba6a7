"""The integrator that judges our pulses, against closed forms and scipy's solver."""

import numpy as np
import pypulseq as pp
from scipy.integrate import solve_ivp

from benchmarks.validation.sequences.bloch import PLUS, Pathways, Played, Pulse, Z, wanted_pathway


def pulse(rf_hz, step_s):
    return Pulse("excitation", 0, 0, step_s, np.asarray(rf_hz, complex), np.zeros((len(rf_hz), 3)))


def test_a_hard_pulse_follows_rabis_formula():
    hz = np.linspace(-2000, 2000, 21)
    effective = np.hypot(hz, 400)
    wanted = 1 - 2 * (400 / effective * np.sin(np.pi * effective * 1e-3)) ** 2
    np.testing.assert_allclose(pulse([400j] * 10, 1e-4).rotation(hz=hz)[:, Z, Z], wanted, atol=1e-12)


def test_a_hyperbolic_secant_follows_its_closed_form():
    beta, mu, peak_hz = 2000, 4, 1350
    t = (np.arange(1200) - 599.5) * 1e-5
    hz = np.linspace(-2000, 2000, 21)
    found = pulse(peak_hz * np.cosh(beta * t) ** (-1 - 1j * mu), 1e-5).rotation(hz=hz)[:, Z, Z]
    offset, root = 2 * np.pi**2 * hz / beta, np.sqrt((2 * np.pi * peak_hz / beta) ** 2 - mu**2)
    inverted = (np.cosh(np.pi * mu) - np.cos(np.pi * root)) / (np.cosh(np.pi * mu) + np.cosh(offset))
    np.testing.assert_allclose(found, 1 - 2 * inverted, atol=1e-3)


def test_a_shaped_pulse_with_relaxation_equals_scipys_solution():
    def rf_hz(t):
        return 40 * np.exp(-(((t - 0.01) / 0.004) ** 2) + 100j * t)

    def change(t, m):
        field = 2 * np.pi * np.array([0.9 * rf_hz(t).real, 0.9 * rf_hz(t).imag, 25])
        return np.cross(field, m) - (m - [0, 0, 1]) / [0.03, 0.03, 0.2]

    x, y, z = solve_ivp(change, (0, 0.02), [0.3, -0.2, 0.5], rtol=1e-8, atol=1e-10).y[:, -1]
    transfer = pulse(rf_hz((np.arange(200) + 0.5) * 1e-4), 1e-4).transfer(25, 0.9, 0.2, 0.03)
    found = transfer @ [0.3 - 0.2j, 0.3 + 0.2j, 0.5, 1]
    np.testing.assert_allclose(found, [x + 1j * y, x - 1j * y, z, 1], atol=2e-4)


def test_a_small_flip_in_a_file_gives_the_fourier_transform_of_its_pulse(tmp_path):
    rf, gz, back = pp.make_sinc_pulse(
        0.02, duration=2e-3, slice_thickness=0.02, freq_offset=500, return_gz=True, use="excitation"
    )
    sequence = pp.Sequence()
    for events in ((rf, gz), (back, pp.make_trapezoid("x", area=30)), (pp.make_adc(8, dwell=1e-4),)):
        sequence.add_block(*events)
    sequence.write(str(tmp_path / "a.seq"))
    (shot,) = Played(tmp_path / "a.seq").shots
    positions = np.linspace(-0.03, 0.03, 41)
    x, y, z = Pathways(shot, np.array([positions] * 3)).profiles(wanted_pathway(shot))
    hz = gz.amplitude * positions[:, None]
    waves = np.exp(2j * np.pi * (500 * rf.t - hz * (rf.t - 1e-3)))
    assert wanted_pathway(shot) == (PLUS,)
    np.testing.assert_allclose(z, -2j * np.pi * 1e-6 * waves @ rf.signal, atol=4e-5)
    np.testing.assert_allclose(x * y, np.exp(2j * np.pi * 30 * positions), atol=1e-4)
