"""Which pulses make the signal that an ADC receives, and where they put its k, time and phase to zero."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from readers.pulseq.events import Pulse

LARGEST_EXCITATION_DEG = 110.0  # where a pulse does not state its use
SHORTEST_EDITING_S = 8e-3
LONGEST_GAP_NS = 10**9  # after which nothing is left to refocus
MAX_PULSES = 512  # that are looked at before an ADC, and between it and its excitation
NOT_ALIKE = 0.5  # the cosine between the gradients of two of STEAM's pulses


@dataclass(frozen=True, eq=False)
class Selection:
    """A pulse's gradient: its mean, and its area along that over each step of the pulse."""

    gradient: np.ndarray  # (3,) Hz/m
    steps: np.ndarray  # 1/m

    @cached_property
    def direction(self) -> tuple[float, ...]:
        return tuple((self.gradient / np.linalg.norm(self.gradient)).round(3).tolist())


@dataclass(frozen=True, eq=False)
class Played:
    """A pulse in its place. `at` holds the three gradient moments and the time at its centre.

    They are integers, so that shots which are written alike come out exactly alike.
    """

    pulse: Pulse
    at: np.ndarray
    selection: Selection | None

    @property
    def time_ns(self) -> int:
        return int(self.at[3])

    @property
    def form(self) -> tuple[object, ...]:
        """What it is, but for its frequency and phase."""
        return self.pulse.envelope, self.pulse.amplitude_hz, self.selection and self.selection.direction


@dataclass(frozen=True, eq=False)
class Pathway:
    """`pulses` are the excitation and those that refocus; for a `stimulated` echo, its three."""

    pulses: tuple[Played, ...]
    preparation: tuple[Played, ...] = ()
    editing: tuple[Played, ...] = ()  # which come after the excitation, and are taken to leave k alone
    stimulated: bool = False
    inferred: bool = False  # whether a use that the file does not state had to be chosen

    @cached_property
    def weights(self) -> list[int]:
        """Each refocusing mirrors the origin about itself. So it is with moments, time and phase alike."""
        if self.stimulated:
            return [-1, 1, 1]
        count = len(self.pulses)
        return [(2 if n else 1) * (-1) ** (count - 1 - n) for n in range(count)]

    @cached_property
    def origin(self) -> np.ndarray:
        """The moments and the time at which k and t are zero."""
        return self.weights @ np.array([played.at for played in self.pulses])

    def phase_rad(self, mhz: float) -> float:
        phases = (played.pulse.offsets.phase_rad(mhz) for played in self.pulses)
        return sum(weight * phase for weight, phase in zip(self.weights, phases, strict=True))

    @property
    def echo_ms(self) -> float:
        """0 for a FID."""
        return (int(self.origin[3]) - self.pulses[0].time_ns) / 1e6 - self.mixing_ms

    @property
    def mixing_ms(self) -> float:
        return (self.pulses[2].time_ns - self.pulses[1].time_ns) / 1e6 if self.stimulated else 0.0

    @property
    def intervals_ms(self) -> list[float]:
        """The length of each spin echo, from the one before it. One that never forms is negative."""
        top_ns, lengths = self.pulses[0].time_ns, []
        for played in () if self.stimulated else self.pulses[1:]:
            lengths.append(2 * (played.time_ns - top_ns) / 1e6)
            top_ns = 2 * played.time_ns - top_ns
        return lengths

    @property
    def localisation(self) -> str:
        names = {1: "fid", 3: "press", 5: "slaser"}
        return "steam" if self.stimulated else names.get(len(self.pulses), "echoes")


def follow(earlier: Pathway | None, since: Sequence[Played], adc_at: np.ndarray) -> Pathway | None:
    """The pathway of an ADC, from that of the one before it and the pulses `since`. None if there is none."""
    since = since[-MAX_PULSES:]
    if not since:
        return earlier
    if echo := _stimulated(since, adc_at):
        return echo
    first = next((n for n in reversed(range(len(since))) if _excites(since[n].pulse)), None)
    if first is not None:
        pathway, later = Pathway((since[first],), tuple(since[:first])), since[first + 1 :]
    elif earlier and not earlier.stimulated and len(earlier.pulses) < MAX_PULSES:
        pathway, later = earlier, since
    else:
        pathway, later = None, since
    if since[-1].pulse.use == "u" and not _continues(pathway, later):  # so that is the excitation
        pathway, later = Pathway((since[-1],), tuple(since[:-1])), ()
    if pathway is None:
        return None
    selective = any(played.selection for played in later)
    refocusing = [played for played in later if _refocuses(played, selective)]
    pathway = replace(
        pathway,
        pulses=(*pathway.pulses, *refocusing),
        editing=(*pathway.editing, *(played for played in later if played not in refocusing))[-MAX_PULSES:],
    )
    return _concluded(pathway)


def _excites(pulse: Pulse) -> bool:
    return pulse.use == "e" or (pulse.use == "u" and pulse.flip_deg < LARGEST_EXCITATION_DEG)


def _continues(pathway: Pathway | None, later: Sequence[Played]) -> bool:
    if pathway is None:
        return False
    return bool(
        np.diff([played.time_ns for played in (pathway.pulses[-1], *later)]).max(initial=0) < LONGEST_GAP_NS
    )


def _refocuses(played: Played, others_select: bool) -> bool:
    """Among selective pulses, a long one without a gradient acts on only a part of the spectrum."""
    pulse = played.pulse
    if pulse.use != "u":
        return pulse.use == "r"
    return bool(played.selection or not others_select or pulse.end_s - pulse.delay_s < SHORTEST_EDITING_S)


def _stimulated(since: Sequence[Played], adc_at: np.ndarray) -> Pathway | None:
    """Pulseq has no use for STEAM's pulses. They cross, and the first crusher undoes the last."""
    three = [played for played in since if played.selection and played.pulse.use != "s"][-3:]
    if len(three) < 3 or three[2] is not since[-1]:
        return None
    if any(played.pulse.flip_deg > LARGEST_EXCITATION_DEG for played in three):
        return None
    directions = [played.selection.direction for played in three if played.selection]
    if any(abs(np.dot(one, other)) > NOT_ALIKE for one, other in combinations(directions, 2)):
        return None
    first = since.index(three[0])
    between = tuple(played for played in since[first:] if played not in three)
    echo = Pathway(tuple(three), (*since[:first], *between), stimulated=True)
    left, of_fid = (np.linalg.norm((adc_at - origin)[:3]) for origin in (echo.origin, three[2].at))
    return _concluded(echo) if left < of_fid / 2 else None


def _concluded(pathway: Pathway) -> Pathway:
    """Without the dummy shots before it, which end with the same pulses."""
    before, own = pathway.preparation, (*pathway.pulses, *pathway.editing)
    form = pathway.pulses[-1].form
    last = max((n for n, played in enumerate(before) if played.form == form), default=-1)
    before = before[last + 1 :]
    if last >= 0:
        edits = {played.form for played in pathway.editing}
        before = before[next((n for n, own in enumerate(before) if own.form not in edits), len(before)) :]
    unstated = any(played.pulse.use == "u" for played in own)
    return replace(pathway, preparation=before, inferred=unstated and len(own) + len(before) > 1)
