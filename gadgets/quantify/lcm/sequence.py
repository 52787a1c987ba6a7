"""Which sequence to simulate, from the settings and the header."""

import re
from collections.abc import Callable

from gadgets.quantify.settings import FitSettings
from recon_core.errors import InputError
from recon_core.lcm.density import Kind, Sequence
from recon_core.model.header import Header

NAMES: dict[Kind, str] = {
    "slaser": r"laser|_sead",
    "steam": r"steam|(svs|csi)_?st(?![a-z])",
    "press": r"press|(svs|csi)_?se(?![a-z])|probe-p",
    "fid": r"(?<![a-z])fid(?![a-z])|csifid",
}
TITLES: dict[str, str] = {"fid": "FID", "press": "PRESS", "steam": "STEAM", "slaser": "sLASER"}
EDITED = re.compile(r"mega|mpress|mslaser|edit|hermes|herc", re.I)
LONGEST_DEAD_TIME_MS = 5.0  # a shorter TE is taken for the delay of a FID
FIRST_ECHO_MS, MIXING_MS = 12.0, 10.0
MOST_ECHOES = 64
Warn = Callable[[str], None]


def named(text: str) -> Kind | None:
    return next((kind for kind, pattern in NAMES.items() if re.search(pattern, text, re.I)), None)


def warn_if_edited(header: Header, warn: Warn) -> None:
    edited = header.edit_condition or header.editing_pulses or "EditCondition" in str(header.loops)
    if edited or EDITED.search(header.exam.sequence_name):
        warn("The basis has no editing pulses, so the levels of edited spectra are not to be trusted.")


def stated_kind(header: Header) -> Kind | None:
    """By the pulses of a Pulseq sequence, or else by the sequence's name."""
    played = next((kind for kind in NAMES if kind == header.localisation), None)
    return played or named(header.exam.sequence_name)


def as_played(settings: FitSettings, header: Header, echo_ms: float | None) -> tuple[Sequence, str] | None:
    """The spin echoes of a Pulseq sequence, unless a setting or the frame's own TE says otherwise."""
    intervals_ms = header.echo_intervals_ms
    if not (len(intervals_ms) and echo_ms) or settings.first_echo_ms or len(intervals_ms) > MOST_ECHOES:
        return None
    if settings.sequence not in (None, header.localisation) or abs(intervals_ms.sum() - echo_ms) > 0.01:
        return None
    title = TITLES.get(header.localisation, "Spin echo")
    lengths = " + ".join(f"{length:g}" for length in intervals_ms)
    kind: Kind = "slaser" if header.localisation == "slaser" else "press"
    sequence = Sequence(kind, echo_ms / 1e3, intervals_s=tuple((intervals_ms / 1e3).tolist()))
    return sequence, f"{title}, TE {echo_ms:g} ms, echoes of {lengths} ms from the sequence's pulses"


def sequence_kind(settings: FitSettings, header: Header, echo_ms: float | None, warn: Warn) -> Kind:
    exam = header.exam
    if kind := settings.sequence or stated_kind(header):
        return kind
    if kind := named(exam.protocol_name):
        warn(f"The sequence was taken to be {TITLES[kind]}, from the protocol's name. See fit.sequence.")
        return kind
    kind = "fid" if echo_ms is not None and echo_ms < LONGEST_DEAD_TIME_MS else "press"
    warn(f"The scan does not name a sequence that is known, so {TITLES[kind]} is assumed. Set fit.sequence.")
    return kind


def timed(
    kind: Kind, settings: FitSettings, echo_ms: float | None, played_mixing_ms: float | None = None
) -> tuple[Sequence, str]:
    """The sequence, and its timing in words."""
    if kind == "fid":
        return Sequence(kind), "FID"
    if not echo_ms or not 0 < echo_ms <= 2000:
        raise InputError("The basis cannot be simulated without the echo time. Set fit.echo_time_ms.")
    words, first_ms, mixing_ms = f"{TITLES[kind]}, TE {echo_ms:g} ms", 0.0, 0.0
    if kind == "press":
        first_ms = settings.first_echo_ms or min(FIRST_ECHO_MS, echo_ms / 2)
        if first_ms >= echo_ms:
            raise InputError(f"fit.first_echo_ms must be less than the echo time, {echo_ms:g} ms.")
        words += f", TE1 {first_ms:g} ms" + " (assumed)" * (not settings.first_echo_ms)
    elif kind == "steam":
        known_ms = played_mixing_ms if settings.mixing_time_ms is None else settings.mixing_time_ms
        mixing_ms = MIXING_MS if known_ms is None else known_ms
        words += f", TM {mixing_ms:g} ms" + " (assumed)" * (known_ms is None)
    else:
        words += ", four equal echoes (assumed)"
    return Sequence(kind, echo_ms / 1e3, first_ms / 1e3, mixing_ms / 1e3), words
