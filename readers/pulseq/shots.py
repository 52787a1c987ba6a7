"""What each ADC is for, and which repeat one another: by labels, and where those are silent by the pulses."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import groupby
from typing import TypeVar

from protocols.pulseq.conventions import ROLES
from readers.pulseq.paths import Path, surplus_echoes
from readers.pulseq.pathway import Pathway, Played
from readers.pulseq.timeline import Window
from recon_core.errors import InputError

K = TypeVar("K", bound=Hashable)
LOOPS = {"ECO": "contrast", "PHS": "phase", "REP": "repetition", "SET": "set"}  # by label
ON_WATER_HZ = 80.0  # the offset up to which a pulse without a gradient may suppress water
SHORTEST_SUPPRESSION_S = 3e-3  # a shorter pulse takes the metabolites too
Note = Callable[[str], None]


@dataclass(eq=False)
class Shot:
    """One ADC event. `kind` is equal for those whose pulses are, phases apart."""

    window: Window
    path: Path
    role: str
    kind: int = 0
    offset_mm: float = 0.0  # of its slice along the slice axis, by the excitation's frequency
    counters: dict[str, int] = field(default_factory=dict)

    @property
    def pathway(self) -> Pathway:
        assert self.window.pathway
        return self.window.pathway

    @property
    def encode(self) -> tuple[Path, float]:
        """Its k, and for a moving k its echo shift."""
        return self.path, round(self.window.start_s, 8) * self.path.sweep.moves


def grouped(shots: Iterable[Shot], key: Callable[[Shot], K]) -> dict[K, list[Shot]]:
    groups = defaultdict(list)
    for shot in shots:
        groups[key(shot)].append(shot)
    return dict(groups)


def having(role: str, shots: Iterable[Shot]) -> list[Shot]:
    return [shot for shot in shots if shot.role == role]


def labelled_role(window: Window, roles: Sequence[str]) -> str:
    """`roles` are those that the label SET indexes, in a file of ours."""
    labels = window.labels
    if labels.get("NOISE") or window.pathway is None:
        return "noise"
    if labels.get("NAV"):
        return "navigator"
    if not roles:
        return "reference" if labels.get("REF") and not labels.get("IMA") else "signal"
    if not 0 <= (index := labels.get("SET", 0)) < len(roles) or roles[index] not in ROLES:
        raise InputError(f"The sequence's Roles name none that is known for SET {index}. Write it again.")
    return roles[index]


def offset_mm(played: Played, mhz: float) -> float:
    """How far a frequency offset moves a pulse's slab along its gradient."""
    if not played.selection:
        return 0.0
    return 1e3 * played.pulse.offsets.frequency_hz(mhz) / float(sum(played.selection.gradient**2) ** 0.5)


def sort_into_kinds(shots: Sequence[Shot], mhz: float) -> None:
    kinds: dict[Hashable, int] = {}

    @cache
    def of(pathway: Pathway) -> tuple[int, float]:
        first = pathway.pulses[0]
        others = (*pathway.preparation, *pathway.pulses[1:], *pathway.editing)
        along_z = first.selection.direction[2] if first.selection else 0.0
        moved = abs(along_z) == 1  # its frequency then chooses a slice
        timed = ((own.form, _hz(own, mhz), (own.time_ns - first.time_ns + 500) // 1000) for own in others)
        key = (first.form, 0 if moved else _hz(first, mhz), *timed)
        return kinds.setdefault(key, len(kinds)), round(offset_mm(first, mhz) * along_z * moved, 2)

    for shot in shots:
        shot.kind, shot.offset_mm = of(shot.pathway)


def _hz(played: Played, mhz: float) -> float:
    return round(played.pulse.offsets.frequency_hz(mhz), 1)


def find_water(shots: Sequence[Shot], mhz: float, note: Note) -> None:
    """Shots that lack the others' pulses on water are the reference."""
    kinds = grouped(having("signal", shots), lambda shot: shot.kind)

    def suppressed(pathway: Pathway) -> bool:
        return any(
            abs(_hz(own, mhz)) < ON_WATER_HZ and own.pulse.end_s - own.pulse.delay_s > SHORTEST_SUPPRESSION_S
            for own in pathway.preparation
            if not own.selection and own.pulse.use != "i"
        )

    bare = [shot for own in kinds.values() if not suppressed(own[0].pathway) for shot in own]
    if 0 < len(bare) < sum(map(len, kinds.values())):
        for shot in bare:
            shot.role = "water"
        note(
            f"{len(bare)} readouts lack the others' pulses on water, so they were taken as the water "
            "reference. Pulseq has no label for one."
        )


def find_reference(shots: Sequence[Shot], note: Note) -> None:
    """Among readouts during which k moves, those during which it holds still are a method's reference."""
    signal = having("signal", shots)
    still = [shot for shot in signal if not shot.path.sweep.moves]
    if 0 < len(still) < len(signal):
        for shot in still:
            shot.role = "reference"
        note(f"k holds still in {len(still)} readouts, so they were taken as the reference or training data.")


def has_an_adc_for_each_echo(shots: Sequence[Shot]) -> bool:
    """Those past a train's last whole period are set aside."""
    found = False
    for _, group in groupby(shots, lambda shot: (shot.window.pathway, shot.role)):
        train = list(group)
        if len(train) > 1 and (surplus := surplus_echoes([shot.path for shot in train])) is not None:
            found |= train[0].role == "signal"
            for index in surplus:
                train[index].role = "auxiliary"
    return found


def _repeats_the_encodes(groups: Iterable[Sequence[Shot]]) -> bool:
    return len({frozenset(shot.encode for shot in group) for group in groups}) == 1


def count(shots: Sequence[Shot], labels_are_loops: bool, note: Note) -> None:
    """Give the shots of one role their counters. A label stays a loop only if each step has every encode."""
    loops = {}
    for label, name in LOOPS.items() if labels_are_loops else ():
        steps = grouped(shots, lambda shot, label=label: shot.window.labels.get(label, 0))  # type: ignore[misc]
        if len(steps) > 1 and _repeats_the_encodes(steps.values()):
            loops[name] = steps
    for name, steps in loops.items():
        for number, step in enumerate(sorted(steps)):
            for shot in steps[step]:
                shot.counters[name] = number
    _keep_kinds_apart(shots, "user_0" if "contrast" in loops else "contrast", note)
    lines: dict[Path, int] = {}
    seen = Counter[Hashable]()
    for shot in shots:
        line = lines.setdefault(shot.path, len(lines))
        seen[key := (shot.encode, *shot.counters.values())] += 1
        shot.counters |= {"kspace_encode_step_1": line % 0x10000, "average": min(seen[key] - 1, 0xFFFF)}


def _keep_kinds_apart(shots: Sequence[Shot], counter: str, note: Note) -> None:
    for frame in grouped(shots, lambda shot: tuple(shot.counters.values())).values():
        if len(kinds := grouped(frame, lambda shot: shot.kind)) == 1:
            continue
        said = f"The {shots[0].role} readouts follow {len(kinds)} different sets of pulses or timings"
        if _repeats_the_encodes(kinds.values()):
            for number, own in enumerate(kinds.values()):
                for shot in own:
                    shot.counters[counter] = number
            note(f"{said}, so each is a frame. To average them: --set collect.average={counter}.")
        else:
            note(f"{said}, but were taken as one scan, with the timing of the first.")
