"""Prior knowledge for fitting, as TOML. docs/prior-knowledge.md describes the format."""

import re
from dataclasses import fields
from typing import Any

from readers.text import number, parse_toml
from recon_core.errors import InputError
from recon_core.fitting.prior import Peak, Prior

FORMAT_VERSION = 1
MAX_PEAKS, MAX_CENTRES = 64, 16
FIELD = re.compile(r"(\d{1,2}(?:[.,_]\d+)?) ?t", re.I)
CHOICES = {"phase": ("common", "signed", "free"), "lineshape": ("lorentzian", "voigt")}
LINKS = ("shift_with", "width_with", "amplitude_with", "part_of")
PAIRS = ("width_hz", "dead_time_ms", "range_ppm", "water_ppm")
LIMITS = {
    "ppm": (-1000, 1000),
    "multiplicity": (1, 9),
    "j_hz": (0, 5000),
    "protons": (0.001, 1000),
    "anchor": (0, 1000),
    "phase_deg": (-360, 360),
    "shift_range_ppm": (0, 100),
    "width_hz": (0.01, 5000),
    "extra_width_hz": (0, 5000),
    "width_sd_hz": (0.001, 5000),
    "ratio": (0.001, 1000),
    "amplitude_sd": (0.001, 1000),
    "search_ppm": (0, 100),
    "dead_time_ms": (-2, 20),
    "range_ppm": (-1000, 1000),
    "water_ppm": (-1000, 1000),
    "baseline_ms": (0, 100),
}


def parse_prior(text: str, field_t: float) -> Prior:
    """A value given for several fields, as `{ 3T = …, 7T = … }`, is taken at the one nearest `field_t`."""
    known = ["version", *(field.name for field in fields(Prior))]
    content = _keys(parse_toml(text), known, "The prior knowledge")
    if (version := content.pop("version", FORMAT_VERSION)) not in (FORMAT_VERSION, str(FORMAT_VERSION)):
        raise InputError(
            f"The prior knowledge has version {str(version)[:20]}; this mrsinode reads {FORMAT_VERSION}. "
            "Upgrade it."
        )
    tables, nucleus = content.pop("peaks", None), str(content.pop("nucleus", "")).strip()
    if not re.fullmatch(r"\d{1,3}[A-Za-z]{1,2}", nucleus):
        raise InputError('The prior knowledge must name its nucleus, such as nucleus = "31P".')
    if not (isinstance(tables, dict) and 0 < len(tables) <= MAX_PEAKS):
        raise InputError(f"The prior knowledge needs 1 to {MAX_PEAKS} tables such as [peaks.PCr].")
    peaks: dict[str, Peak] = {}
    for name, table in tables.items():
        if name.lower() in peaks or not (name.isprintable() and 0 < len(name) <= 40 and "/" not in name):
            raise InputError(
                f"The peak name {name[:40]!r} must be unique, up to 40 characters long and without '/'."
            )
        peaks[name.lower()] = _peak(name, table, peaks, field_t)
    if not any(peak.anchor for peak in peaks.values()):
        raise InputError(
            "No peak is an anchor. Give anchor = 1 to the prominent ones, which locate the spectrum."
        )
    if not any(peak.report and not peak.part_of for peak in peaks.values()):
        raise InputError("No peak is reported. Remove report = false from at least one.")
    settings = {key: _value(key, value, key, field_t) for key, value in content.items()}
    prior = Prior(nucleus.upper(), tuple(peaks.values()), **settings)
    for peak in prior.peaks:
        if peak.report and prior.range_ppm and not prior.range_ppm[0] < peak.centre_ppm < prior.range_ppm[1]:
            raise InputError(f"Peak {peak.name} lies outside range_ppm. Widen the range or remove the peak.")
    return prior


def _keys(table: dict[str, Any], known: list[str], owner: str) -> dict[str, Any]:
    content = {key.strip().lower().replace("-", "_"): value for key, value in table.items()}
    if len(content) < len(table):
        raise InputError(f"{owner} has a key twice, in different spellings. Remove one.")
    for key in content:
        if key not in known:
            raise InputError(f"{owner} has the unknown key {key[:40]!r}. Its keys are: {', '.join(known)}.")
    return content


def _peak(name: str, table: Any, earlier: dict[str, Peak], field_t: float) -> Peak:
    if not isinstance(table, dict):
        raise InputError(f"Peak {name} must be a table, [peaks.{name}].")
    content = _keys(table, [field.name for field in fields(Peak)[1:]], f"Peak {name}")
    values = {key: _value(key, value, f"{key} of peak {name}", field_t) for key, value in content.items()}
    for key in values.keys() & LINKS:
        if values[key].lower() not in earlier:
            raise InputError(f"{key} of peak {name} must name a peak above it, not {values[key][:40]!r}.")
        values[key] = earlier[values[key].lower()].name
    given = values.keys()
    for broken, remedy in (
        ("ppm" not in given, "needs ppm"),
        ("part_of" in given and earlier[values["part_of"].lower()].part_of, "cannot be part_of a part"),
        (not given & {"width_hz", "width_with"}, "needs width_hz or width_with"),
        (
            ("width_sd_hz" in given) != (given >= {"width_hz", "width_with"}),
            "needs width_hz, width_with and width_sd_hz together for a soft link, "
            "or only one of the first two",
        ),
        ("extra_width_hz" in given and "width_with" not in given, "needs width_with for its extra_width_hz"),
        ("ratio" in given and "amplitude_with" not in given, "needs amplitude_with for its ratio"),
        (
            "amplitude_with" in given and given & {"phase", "amplitude_sd"},
            "takes phase and amplitude_sd from its amplitude_with; remove them",
        ),
        (
            (values.get("multiplicity", 1) > 1) != bool(values.get("j_hz")),
            "needs multiplicity and j_hz together",
        ),
    ):
        if broken:
            raise InputError(f"Peak {name} {remedy}.")
    return Peak(name, **values)


def _value(key: str, value: Any, what: str, field_t: float) -> Any:
    if isinstance(value, dict):
        if not (value and all(FIELD.fullmatch(name) for name in value)):
            raise InputError(
                f"{what} must be one value, or one for each field, such as {{ 3T = 10, 7T = 30 }}."
            )
        value = value[min(value, key=lambda name: abs(number(name[:-1].replace("_", "."), what) - field_t))]
    if key in LINKS:
        return str(value).strip()
    if key in CHOICES:
        if (choice := str(value).strip().lower()) not in CHOICES[key]:
            raise InputError(f"{what} must be one of {', '.join(CHOICES[key])}, not {choice[:40]!r}.")
        return choice
    if key == "report":
        if not isinstance(value, bool):
            raise InputError(f"{what} must be true or false.")
        return value
    return _numeric(key, value, what)


def _numeric(key: str, value: Any, what: str) -> float | tuple[float, ...]:
    numbers = tuple(number(str(item), what) for item in (value if isinstance(value, list) else [value]))
    low, high = LIMITS[key]
    if not all(low <= item <= high for item in numbers):
        raise InputError(f"{what} must lie between {low} and {high}.")
    if key in PAIRS:
        if (
            len(numbers) not in (1, 2)
            or numbers[0] > numbers[-1]
            or (key.endswith("ppm") and numbers[0] == numbers[-1])
        ):
            raise InputError(
                f'{what} must be [lowest, highest]. In a list, quote a decimal comma: ["0,5", 4].'
            )
        return numbers[0], numbers[-1]
    if key == "ppm":
        if not 0 < len(numbers) <= MAX_CENTRES:
            raise InputError(f"{what} must be 1 to {MAX_CENTRES} numbers.")
        if len(numbers) > 1 and all(isinstance(item, int) for item in value):
            raise InputError(
                f'{what} could hold a decimal comma. Write each shift with a point, or quote it: ["3,52"].'
            )
        return numbers
    if len(numbers) != 1 or (key == "multiplicity" and numbers[0] % 1):
        raise InputError(f"{what} must be one {'whole ' * (key == 'multiplicity')}number.")
    return int(numbers[0]) if key == "multiplicity" else numbers[0]
