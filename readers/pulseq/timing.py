"""TE, TR, flip angle and echo intervals, from the pulses that the shots follow."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from readers.pulseq.events import SequenceFile
from readers.pulseq.shots import Note, Shot, grouped, having
from recon_core.model.header import Header
from recon_core.model.loops import echo_loop

EVEN = 0.02  # the share by which repetition times may differ unremarked
TITLES = {"fid": "a FID", "press": "PRESS", "steam": "STEAM", "slaser": "sLASER", "echoes": "a spin echo"}


def timed(header: Header, file: SequenceFile, signal: list[Shot], others: list[Shot], note: Note) -> Header:
    water, shots = having("water", others), signal + others
    pathway, own = signal[0].pathway, _timing(file, signal, shots, "", note)
    header = replace(header, **own).having(  # type: ignore[arg-type]
        localisation=pathway.localisation,
        echo_intervals_ms=pathway.intervals_ms or None,
        mixing_time_ms=pathway.mixing_ms or None,
        editing_pulses=len(pathway.editing) or None,
    )
    if pathway.inferred and file.definitions.get("Localisation") != pathway.localisation:
        edits = f", with {len(pathway.editing)} editing pulses" * bool(pathway.editing)
        note(
            "The sequence does not state what its pulses are for. By their flip angles and gradients it is "
            f"{TITLES[pathway.localisation]} at TE {own['echo_time_ms']:g} ms{edits}."
        )
    elif pathway.editing:
        note("Some pulses after the excitation do not refocus. They were taken to leave k and TE alone.")
    if water:
        for name, value in _timing(file, water, shots, "Water", lambda _: None).items():
            if value != own[name] and None not in (value, own[name]):
                header = header.having(**{f"water_{name}": value})
    for counter in ("contrast", "phase", "repetition", "set", "user_0"):
        steps = grouped(signal, lambda shot, counter=counter: shot.counters.get(counter, 0))  # type: ignore[misc]
        if len(set(times_ms := [_echo_ms(steps[step]) for step in sorted(steps)])) > 1:
            header = header.looping(**{counter: echo_loop(times_ms)})
    return header


def _echo_ms(shots: Sequence[Shot]) -> float:
    """A FID's is its dead time."""
    first = shots[0]
    earliest_s = min(shot.window.start_s for shot in shots if shot.kind == first.kind)
    return round(first.pathway.echo_ms or 1e3 * earliest_s, 6)


def _timing(
    file: SequenceFile, own: Sequence[Shot], every: Sequence[Shot], prefix: str, note: Note
) -> dict[str, float | None]:
    stated = [*file.numbers(f"{prefix}TR"), *file.numbers("TR")]
    return {
        "echo_time_ms": _echo_ms(own),
        "repetition_time_ms": _repetition_ms(file, own, every, stated[0] if stated else None, note),
        "flip_angle_deg": round(own[0].pathway.pulses[0].pulse.flip_deg, 1),
    }


def _repetition_ms(
    file: SequenceFile, own: Sequence[Shot], every: Sequence[Shot], stated_s: float | None, note: Note
) -> float | None:
    """The time from one slice's excitation back to the one before it."""
    if any(extras.waits for extras in file.extras.values()):
        note(
            "The sequence waits for a trigger, so its TR is not known. For a fit, set fit.repetition_time_ms."
        )
        return None
    offset_mm = own[0].offset_mm
    ours, times = (
        np.unique([shot.pathway.pulses[0].time_ns for shot in shots if shot.offset_mm == offset_mm])
        for shots in (own, every)
    )
    follows = np.isin(times, ours)
    gaps_ms = np.diff(times)[follows[1:] & follows[:-1]] / 1e6
    if not len(gaps_ms):
        return None if stated_s is None else round(1e3 * stated_s, 6)
    usual_ms = float(np.median(gaps_ms))
    if np.mean(np.abs(gaps_ms / usual_ms - 1) > EVEN) > 0.1:
        note(f"The TR varies from {gaps_ms.min():g} to {gaps_ms.max():g} ms. Its median is recorded.")
    return round(usual_ms, 3)
