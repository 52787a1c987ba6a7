"""A scanner's limits, from TOML."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from protocols.pulseq.limits import FILE_FORMATS, Scanner
from readers.scans import blaming
from readers.text import MAX_TOML_BYTES, number, parse_toml, read_text
from recon_core.errors import InputError

FORMAT_VERSION = 1
RANGES = {  # a value outside its range is most likely in another unit
    "field_t": (0.05, 21.2),
    "max_gradient_mt_m": (1, 1000),
    "max_slew_t_m_s": (5, 10_000),
    "max_b1_ut": (1, 2000),
    "rf_dead_time_us": (0, 2000),
    "rf_ringdown_us": (0, 2000),
    "adc_dead_time_us": (0, 2000),
    "gradient_raster_us": (1, 100),
    "rf_raster_us": (1, 10),
    "adc_raster_ns": (1, 10_000),
    "max_adc_samples": (64, 65_536),
    "adc_samples_divisor": (1, 64),
}


def read_scanner(path: Path) -> Scanner:
    """Keys that are left out keep their defaults."""
    with blaming(path):
        stated = {key.lower(): value for key, value in parse_toml(read_text(path, MAX_TOML_BYTES)).items()}
        if number(str(stated.pop("format_version", FORMAT_VERSION)), "format_version") > FORMAT_VERSION:
            raise InputError("The file is from a newer mrsinode. Upgrade to read it.")
        scanner = replace(Scanner(), **{key: _value(key, value) for key, value in stated.items()})
        if scanner.gradient_raster_us % scanner.rf_raster_us:
            raise InputError("gradient_raster_us must be a multiple of rf_raster_us.")
        return scanner


def file_format(value: Any, what: str) -> str:
    """`1.4`, also as a number, with a comma or with a revision."""
    version = ".".join(str(value).strip().replace(",", ".").split(".")[:2])
    if version not in FILE_FORMATS:
        raise InputError(f"{what} must be {' or '.join(FILE_FORMATS)}, not {str(value)[:20]!r}.")
    return version


def _value(key: str, stated: Any) -> Any:
    if key == "pulseq_format":
        return file_format(stated, key)
    if key not in RANGES:
        raise InputError(f"The key {key[:40]!r} is not known. Use {', '.join(RANGES)} or pulseq_format.")
    value, (low, high) = number(str(stated), key), RANGES[key]
    if not low <= value <= high:
        raise InputError(f"{key} is {value:g}, but must be from {low:g} to {high:g}. Check its unit.")
    if not isinstance(getattr(Scanner, key), int):
        return value
    if value % 1:
        raise InputError(f"{key} is {value:g}, but must be a whole number.")
    return int(value)
