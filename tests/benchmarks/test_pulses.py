"""What the written pulses do to spins. The bounds are those usual for clinical spectroscopy at 3 T."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks.validation.sequences import pulses

SHORT = {"matrix": "3x2", "samples": 16, "dummies": 1, "noise_readouts": 1}
BOXES = {"fid": {"slab_mm": 25, "nucleus": "31P"}, "press": {"voi_mm": "30x45x12"}}


@cache
def played(kind):
    return pulses.written(kind, **SHORT, **BOXES.get(kind, BOXES["press"]))


@pytest.mark.parametrize(("kind", "axes"), [("fid", "z"), ("press", "xyz"), ("slaser", "xyz")])
def test_each_slice_has_its_stated_thickness_and_one_phase(kind, axes):
    profiles = pulses.profiles(played(kind), points=201)
    assert "".join(profiles) == axes
    for profile in profiles.values():
        assert np.allclose(profile.edges(), [-0.5, 0.5], atol=0.02)
        assert profile.transition < 0.5 and profile.outside < 0.03
        assert profile.efficiency > 0.8 * np.abs(profile.signal).max() and profile.twist_degrees < 45
    ideal = np.sin(np.radians(played(kind).definitions["FlipAngle"]))
    assert abs(pulses.centre_signal(played(kind))) == pytest.approx(ideal, rel=0.1)
    assert abs(pulses.lateness_s(played(kind))) < 100e-6


@pytest.mark.parametrize("b1", [0.8, 1.2])
def test_slaser_is_adiabatic_while_press_loses_what_plain_pulses_must(b1):
    assert pulses.profiles(played("slaser"), b1=b1, points=101)["x"].efficiency > 0.85
    assert abs(pulses.centre_signal(played("press"), b1=b1)) == pytest.approx(
        np.sin(b1 * np.pi / 2) ** 5, abs=0.01
    )


def test_slaser_keeps_naa_in_its_place_and_at_its_size():
    moved = pulses.displacement(played("slaser"), -2.65 * pulses.MHZ["1H"])
    assert max(moved["x"], moved["y"]) < 0.05 and moved["z"] < 0.15
    assert pulses.kept_off_resonance(played("slaser"), 1, points=101) > 0.9


@pytest.mark.parametrize("kind", ["press", "slaser"])
def test_crushers_leave_under_half_a_per_cent_in_other_pathways(kind):
    assert pulses.unwanted(played(kind), b1=0.8, step_m=2e-4) < 0.005


def test_water_is_suppressed_and_metabolites_and_the_reference_are_not():
    shot = pulses.central(played("press"))
    hz, b1, t1_s = np.ix_([-10, 0, 10], [0.8, 0.9, 1, 1.1, 1.2], [0.8, 1.4, 4])
    assert pulses.water_left(shot, hz, b1, t1_s).max() < 0.02
    assert pulses.water_left(replace(shot, areas=0 * shot.areas), 0, 1, 1.4) > 0.1  # the spoilers matter
    assert (pulses.metabolite_left(shot, [3.2, 3.55, 3.9, 4.1]) > [0.99, 0.99, 0.98, 0.95]).all()
    assert pulses.water_left(pulses.central(played("press"), "water"), 0, 1, 1.4) == pytest.approx(1)
