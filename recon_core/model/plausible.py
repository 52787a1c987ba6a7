"""Values and text that a file may state, but that no scan can have."""

import re
from collections.abc import Iterable
from dataclasses import astuple

from recon_core.model.header import GAMMA_MHZ_PER_T, Header
from recon_core.model.loops import TIMING_KEYS

RANGES = {  # wide enough for any scanner or spectrometer, so that what lies outside has the wrong unit
    "echo_time_ms": ("echo time", "ms", 0.0, 5e3),
    "repetition_time_ms": ("repetition time", "ms", 0.5, 6e5),
    "flip_angle_deg": ("flip angle", "°", 0.0, 360.0),
    "field_t": ("field", "T", 1e-3, 30.0),
}
FOV_MM = (0.1, 2000.0)
MAX_CENTRE_PPM = 1e4
FIELD_TOLERANCE = 0.1  # a nominal field is within a few per cent of the true one
# Another code page read as Windows-1252 gives accented letters and signs in runs, which its languages lack.
_LETTER, _SIGN = "[À-ÖØ-öø-ÿŒœŠšŸŽž]", "[\x80-\x9f¡-¿×÷ƒˆ˜‚„†‡‰‹›€™•]"
_MARK = "[‘’“”–—]"
ISOTOPE = re.compile(r"(?<!\w)[¹²³]{1,2}(?:Na|He|[HPC])(?![a-z])")
MISREAD = re.compile(
    rf"(?:{_LETTER}|{_SIGN}){{4}}|(?<![A-Za-z])(?:{_LETTER}|{_SIGN}){{2,3}}(?![a-z])|{_LETTER}{_SIGN}\w"
    rf"|{_MARK}[†‡]|[†‡]{_MARK}|(?:{_MARK}{_LETTER}){{2}}|(?<![\w.])[ªº][A-Za-z]|{_SIGN}[@\\^`|~]"
    r"|[A-Za-z][£¥³¹¿¯ƒ\x80-\x9f][a-z]|(?<![A-Za-z])[£¥ƒ\x80-\x9f][A-Za-z]|[\ufffd\ud800-\udfff]"
)


def misread(what: str, texts: Iterable[str]) -> list[str]:
    """A warning if some text looks as if it was saved in a code page such as GBK. It quotes none of it."""
    if not any(MISREAD.search(ISOTOPE.sub("X", text)) for text in texts if not text.isascii()):
        return []
    return [
        f"{what} is neither plainly UTF-8 nor Windows-1252, so it may be garbled. "
        "Check it, or save it as UTF-8."
    ]


def doubts(header: Header) -> list[str]:
    """Warnings about a header. A zero means that a value is not stated."""
    stated = [(*RANGES[name], getattr(own, name)) for own in (header, header.of_water()) for name in RANGES]
    steps = [entry for loop in header.loops.values() for entry in loop.steps.items()]
    for key, values in (entry for entry in steps if entry[0] in TIMING_KEYS and entry[1]):
        name, unit = TIMING_KEYS[key]
        stated += [(*RANGES[name], end(map(float, values)) * unit) for end in (min, max)]
    stated += [("field of view", "mm", *FOV_MM, size) for size in header.fov_mm]
    stated += [("excited volume's size", "mm", *FOV_MM, size) for size in header.voi_size_mm]
    stated += [("shift at the transmitter", "ppm", -MAX_CENTRE_PPM, MAX_CENTRE_PPM, header.centre_ppm)]
    found = [
        f"The header's {name}, {value:.6g} {unit}, is not plausible. Check its unit."
        for name, unit, low, high, value in stated
        if value and not low <= value <= high
    ]
    te_ms, tr_ms, field_t = header.echo_time_ms, header.repetition_time_ms, header.field_t
    if not found and te_ms and tr_ms and te_ms > tr_ms:
        found.append(f"The header's echo time, {te_ms:g} ms, is longer than its repetition time. Check both.")
    implied_t = header.frequency_hz * 1e-6 / GAMMA_MHZ_PER_T[header.nucleus]
    if not found and field_t and implied_t and abs(implied_t / field_t - 1) > FIELD_TOLERANCE:
        found.append(
            f"The frequency is that of {header.nucleus} at {implied_t:.3g} T, but the header's field is "
            f"{field_t:.3g} T. Check --nucleus and --frequency-mhz."
        )
    if any(key == "RxOffset" and any(values) for key, values in steps):
        found.append("The RxOffset of a loop's steps was not applied. Check the chemical shifts.")
    return [*dict.fromkeys(found), *misread("Text about the patient or study", astuple(header.exam))]
