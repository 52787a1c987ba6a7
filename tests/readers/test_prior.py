import json
from importlib.resources import files

import pytest

from readers.prior import parse_prior
from recon_core.errors import InputError

SMALL = 'Nucleus = "31p"\n[Peaks.PCr]\nPPM = 0,5\nanchor = 1\nWidth-Hz = ["2,5", 40]\n'


def text(name):
    return (files("gadgets.quantify") / "priors" / f"{name}.toml").read_text("utf-8")


def test_any_case_and_decimal_commas():
    prior = parse_prior(SMALL, 3)
    assert (prior.nucleus, prior.names) == ("31P", ("PCr",))
    assert json.loads(json.dumps(prior.constants()))["peaks"] == {
        "PCr": {"ppm": [0.5], "anchor": 1, "width_hz": [2.5, 40]}
    }


@pytest.mark.parametrize(("field_t", "name"), [(2.89, "cardiac-31p-3t"), (6.98, "cardiac-31p-7t")])
def test_the_field_chooses_the_values(field_t, name):
    assert parse_prior(text("cardiac-31p"), field_t) == parse_prior(text(name), 1.5)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("version = 2\n" + SMALL, "version 2"),
        ("colour = 2\n" + SMALL, "unknown key 'colour'"),
        (SMALL + "widht = 2", "unknown key 'widht'"),
        (SMALL + "ppm = 2", "twice"),
        (SMALL + "j_hz = nan", "must be a number"),
        (SMALL + "multiplicity = 2", "together"),
        (SMALL + 'shift_with = "PCr"', "above it"),
        (SMALL + "report = false", "No peak is reported"),
        (SMALL.replace("anchor = 1", ""), "anchor"),
        (SMALL.replace('"2,5"', "2,5"), "decimal comma"),
        (SMALL.replace("0,5", "[3,52]"), "decimal comma"),
        ("range_ppm = [1, 2]\n" + SMALL, "outside"),
        ("", "nucleus"),
    ],
)
def test_refusals(content, message):
    with pytest.raises(InputError, match=message):
        parse_prior(content, 3)
