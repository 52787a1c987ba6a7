"""The optional gadgets: water removal, corrections and integrals."""

from dataclasses import replace

import numpy as np
import pytest

from gadgets.chain.config import checked_settings
from gadgets.chain.registry import find_gadget
from gadgets.chain.run import Run
from recon_core.errors import InputError
from recon_core.model.kspace import Dimension
from recon_core.model.spectra import Compartments, Spectra
from tests.support.scans import GRID, error, run_chain, small_brain

T = np.arange(1024) * 5e-4
GAIN = np.arange(1, 7).reshape(1, 3, 2, 1, 1) * np.ones((2, 1, 1, 1, 1))


def line(ppm, damping=15):
    return np.exp((2j * np.pi * (ppm - 4.65) * 123 - damping) * T)


BRAIN = GAIN * (line(2.01) + 0.8 * line(3.03) + 0.6 * line(3.21))
NOISE = np.random.default_rng(0).normal(0, 0.01, (*BRAIN.shape, 2)) @ [1, 1j]


def spectra(data, nucleus="1H"):
    frames = (Dimension("repetition", (0, 1)),)
    grid = GRID.with_shape((3, 2, 1))
    return Spectra(data.astype(np.complex64), 5e-4, 123e6, nucleus, 4.65, grid, "csi", frames)


def apply(name, given, **settings):
    gadget, run = find_gadget(name), Run(None, stages={name: {}, "fit": {}})
    result = gadget(checked_settings(gadget, settings), run).on_spectra(given)
    run.settle()
    assert result.data.dtype == np.complex64
    return result, run


def test_water_goes_and_the_reference_stays():
    given = replace(spectra(BRAIN + NOISE + 300j * line(4.7, 30)), water=spectra(GAIN * line(4.65)))
    result, _ = apply("hsvd", given)
    assert error(result.data, BRAIN + NOISE) < 0.01 and result.water is given.water


@pytest.mark.parametrize("per_frame", [False, True])
def test_frequency_is_referenced_at_each_location(per_frame):
    hz = 4.1 * GAIN - 13 + per_frame * np.array([0, 3]).reshape(2, 1, 1, 1, 1)
    result, run = apply(
        "frequency", spectra(BRAIN * np.exp(2j * np.pi * hz * T) + NOISE), per_frame=per_frame
    )
    assert error(result.data, BRAIN) < 0.03 and not run.warnings


@pytest.mark.parametrize("name", ["frequency", "phase"])
@pytest.mark.parametrize("scale", [0, 1])
def test_signals_without_a_peak_are_left_with_a_warning(name, scale):
    given = spectra(scale * NOISE)
    result, run = apply(name, given)
    assert np.array_equal(result.data, given.data) and not result.steps and "6 of 6" in run.warnings[0]


def test_a_positive_shift_raises_ppm():
    result, _ = apply("frequency", spectra(GAIN * line(2)), shift_hz=12.3)
    assert error(result.data, GAIN * line(2.1)) < 1e-5


def test_automatic_phase():
    result, _ = apply("phase", spectra(BRAIN * np.exp(1.3j * GAIN) + NOISE))
    assert error(result.data, BRAIN) < 0.03


def test_given_phase_follows_its_equation():
    given = spectra(BRAIN)
    result, run = apply("phase", given, zero_deg=30, first_deg_per_ppm=-20, pivot_ppm=2)
    turn = np.fft.ifftshift(np.exp(1j * np.radians(30 - 20 * (given.ppm() - 2))))
    assert error(np.fft.fft(result.data), np.fft.fft(BRAIN) * turn) < 1e-5
    assert "First-order" in result.steps[0] and run.warnings


@pytest.mark.parametrize("shape", ["lorentzian", "gaussian"])
def test_apodisation_has_its_width(shape):
    result, run = apply("apodise", spectra(GAIN * line(4.65, 0)), **{f"{shape}_hz": 20})
    height = np.fft.fft(result.fids[0, 0], 20000).real - 0.5
    assert np.sum(height > height.max() / 2) / 10 == pytest.approx(20, abs=0.2)
    assert shape in result.steps[0].lower() and "bounds" in run.warnings[0]


def test_integrals_are_the_lorentzian_area():
    given, wanted = spectra(GAIN * line(2)), GAIN[0, ..., 0] * 2 / np.pi * np.arctan(2 * np.pi * 24.6 / 15)
    _, run = apply("integrals", given, ranges="X 2,2 1,8", mode="real")
    np.testing.assert_allclose(run.maps["integral_X"].values, wanted, rtol=2e-3)
    labels = Compartments(tuple(range(6)), tuple("abcdef"), np.arange(6).reshape(3, 2, 1), given.grid)
    given = replace(given, data=given.fids, compartments=labels)
    _, run = apply("integrals", given, ranges={"X": [1.8, 2.2]}, mode="real")
    assert run.findings[0].rows[7] == ["b, repetition 1", pytest.approx(wanted[0, 1, 0], rel=2e-3)]


@pytest.mark.parametrize(
    ("name", "nucleus", "settings"),
    [
        ("hsvd", "31P", {}),
        ("hsvd", "1H", {"low_ppm": 6}),
        ("frequency", "1H", {"peak": "PCr"}),
        ("frequency", "1H", {"peak": "NAA", "shift_hz": 1}),
        ("phase", "1H", {"ppm": 40}),
        ("integrals", "13C", {}),
        ("integrals", "1H", {"ranges": "a/b 1 2"}),
        ("integrals", "1H", {"ranges": "a 1 2; A 2 3"}),
        ("integrals", "1H", {"ranges": "a 1 200"}),
    ],
)
def test_refusals(name, nucleus, settings):
    with pytest.raises(InputError, match=name):
        apply(name, spectra(BRAIN, nucleus), **settings)


@pytest.mark.parametrize("name", ["hsvd", "frequency", "phase", "apodise", "integrals"])
def test_disabled(name):
    given = spectra(BRAIN)
    result, run = apply(name, given, enabled=False)
    assert result is given and not (run.maps or run.constants or run.warnings)


def test_settings_add_the_gadgets_to_a_chain():
    scan = small_brain(channels=1, water=False)
    settings = {"apodise.gaussian_hz": 3, "hsvd.order": 8, "integrals.enabled": True}
    run = run_chain(scan.header, scan.readouts(), settings=settings)
    run.settle()
    assert [step.split()[0] for step in run.spectra.steps[-2:]] == ["HSVD", "Gaussian"]
    assert run.maps["integral_NAA"].values.shape == GRID.shape
