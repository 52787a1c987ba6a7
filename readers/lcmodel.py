"""LCModel's .BASIS files: Fortran namelists, each metabolite's followed by its spectrum."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from readers.scans import blaming
from readers.text import read_text
from recon_core.errors import InputError
from recon_core.lcm.basis import Basis, Kind
from recon_core.lcm.calibration import calibrated
from recon_core.lcm.spins import METABOLITES

MAX_BYTES, MAX_ELEMENTS, MAX_POINTS = 64 << 20, 64, 1 << 17
CENTRE_PPM = 4.65
ALIASES = {name.lower(): name for name in (*METABOLITES, "Cho", "CrCH2")} | {
    "ins": "mI", "myo": "mI", "mins": "mI", "myoins": "mI", "myoinositol": "mI", "pch": "PCho", "pc": "PCho",
    "scyllo": "sIns", "si": "sIns", "cre": "Cr", "peth": "PE", "glyc": "Gly",
}  # fmt: skip
IGNORED = ("h2o", "water", "ref0ppm")
GROUP = re.compile(r"[$&](SEQPAR|BASIS1|BASIS|NMUSED)\b", re.I)
END = re.compile(r"""'[^'\n]*'|"[^"\n]*"|([$&]END\b|/)""", re.I)
FIELD = re.compile(r"""\b([A-Z]\w{0,15})\s*=\s*((?:'[^'\n]*')+|"[^"\n]*"|[^\s,]+)""", re.I)
ABUTTING = re.compile(r"(?<=\d)(?=-)")


@dataclass(frozen=True, eq=False)
class BasisFile:
    """`echo_time_ms` is None, and `sequence` empty, where the file does not say."""

    basis: Basis
    name: str
    frequency_mhz: float
    echo_time_ms: float | None
    sequence: str


def _groups(text: str) -> list[tuple[str, dict[str, str], str]]:
    """Each namelist's name and fields, and the text that follows it."""
    pieces = GROUP.split(text, maxsplit=2 * MAX_ELEMENTS + 8)
    if len(pieces) > 2 * (2 * MAX_ELEMENTS + 4):
        raise InputError(f"The basis has more than {MAX_ELEMENTS} elements. Leave some out.")
    groups = []
    for name, body in zip(pieces[1::2], pieces[2::2], strict=True):
        if (end := next((found for found in END.finditer(body, 0, 1 << 14) if found[1]), None)) is None:
            raise InputError(f"The list ${name.upper()} has no end. Copy the file again.")
        fields = {key.upper(): value.strip("'\" ") for key, value in FIELD.findall(body[: end.start()])}
        groups.append((name.upper(), fields, body[end.end() :]))
    return groups


def _number(fields: dict[str, str], key: str, default: float | None = None) -> float:
    try:
        value = float(fields[key].upper().replace("D", "E")) if key in fields or default is None else default
    except (KeyError, ValueError):
        value = np.nan
    if not np.isfinite(value):
        raise InputError(f"The basis does not state {key} as a number. Check that it is a .BASIS file.")
    return value


def _fid(name: str, fields: dict[str, str], text: str, points: int) -> np.ndarray:
    """For a unit concentration. The file has the spectrum, which belongs ISHIFT points lower."""
    try:
        values = np.array(ABUTTING.sub(" ", text).upper().replace("D", "E").replace(",", " ").split(), float)
    except ValueError:
        values = np.zeros(0)
    if len(values) != 2 * points or not np.isfinite(values).all() or not values.any():
        raise InputError(f"The spectrum of {name} is not {points} pairs of numbers. Copy the file again.")
    amount = _number(fields, "CONC", 1.0) * _number(fields, "VOLUME", 1.0)
    if not (amount > 0 and (gain := _number(fields, "TRAMP", 1.0)) > 0):
        raise InputError(f"CONC, VOLUME and TRAMP of {name} must be positive. Correct them.")
    return (
        np.fft.ifft(np.roll(values.view(complex), -int(_number(fields, "ISHIFT", 0)) % points))
        * gain
        / amount
    )


def _kind(name: str) -> Kind:
    if re.match(r"mm|mac|baseline|bsl", name, re.I):
        return "macromolecule"
    return "lipid" if name.lower().startswith("lip") else "correction" if name == "CrCH2" else "metabolite"


def read_basis(path: Path) -> BasisFile:
    with blaming(path):
        groups = _groups(read_text(path, MAX_BYTES))
        top = {
            key: value
            for name, own, _ in groups
            if name in ("SEQPAR", "BASIS1")
            for key, value in own.items()
        }
        if not any(name == "BASIS" for name, _, _ in groups):
            raise InputError("This is not an LCModel basis: it has no $BASIS list. Give a .BASIS file.")
        dwell_s, points, mhz = (_number(top, key) for key in ("BADELT", "NDATAB", "HZPPPM"))
        if dwell_s < 0:
            raise InputError("The basis is encrypted. Ask its maker for a plain one.")
        if not (1e-6 < dwell_s < 1e-2 and 64 <= points <= MAX_POINTS and 1 < mhz < 2000):
            raise InputError("BADELT, NDATAB or HZPPPM is not plausible. Check how the basis was made.")
        fids = {}
        for fields, text in ((fields, text) for name, fields, text in groups if name == "BASIS"):
            stated = (fields.get("METABO") or fields.get("ID") or "")[:32]
            name = ALIASES.get(key := re.sub(r"[\W_]", "", stated.lower()), stated)
            if not name or name in fids:
                raise InputError(
                    f"The basis has two elements named {name!r}, or one without a name. Rename it."
                )
            if key not in IGNORED:
                fids[name] = _fid(name, fields, text, int(points))
        basis = calibrated(fids, {name: _kind(name) for name in fids}, dwell_s, mhz, CENTRE_PPM)
        echo_ms = _number(top, "ECHOT", -1.0)
    return BasisFile(basis, path.name, mhz, echo_ms if echo_ms > 0 else None, top.get("SEQ", ""))
