"""A scan's readouts, matched in their order to the ADC events of its sequence."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from readers.pulseq.marks import NEEDS
from readers.pulseq.parsing import parse
from readers.pulseq.plan import Entry, plan_of
from readers.pulseq.signature import Signed
from readers.pulseq.timeline import Timeline
from readers.source import NO_NUCLEUS, PARTIAL, STOPPED_EARLY, ReadOptions, Source, mark_partial
from recon_core.errors import InputError
from recon_core.model.facts import FACTS
from recon_core.model.header import Header, normalise_nucleus, nucleus_at
from recon_core.model.readout import NOWHERE, Flag, Readout, counters, placement

FLAGS = {"noise": Flag.NOISE, "water": Flag.WATER, "navigator": Flag.NAVIGATOR, "auxiliary": Flag.DUMMY}
SCANNERS_OWN = Flag.RT_FEEDBACK | Flag.HP_FEEDBACK | Flag.COIL_CORRECTION
# What the interpreter's protocol leaves in a header, or a converter makes of it, and the sequence replaces.
PLACEHOLDERS = """
    scan_kind lacking unknown_encoding whole_block layout repeat_counters loops sampling final_matrix
    central_matrix samples_per_echo spectral_points oversampling converter_oversampling voi_read_mm
    voi_phase_mm voi_thickness_mm voi_placement announced_repeats announced_readouts encoded_space averages
""".split()  # noqa: SIM905
UNSIGNED = (
    "The scan records no signature, so only the count and lengths of its readouts show that --seq is its "
    "sequence."
)
MAX_PASSES = 0xFFFF
WRONG = "Give the sequence that this scan played"


class Score:
    """A sequence, read for one scan. `header` is that scan's, with all that the sequence says of it."""

    def __init__(self, signed: Signed, stated: Header, where: Sequence[float], options: ReadOptions) -> None:
        self.path, self.placement = signed.path, tuple(where)
        try:
            file = parse(signed.text)
            windows = Timeline(file).windows()
            header = _with_nucleus(_cleared(stated), file.definitions.get("Nucleus", ""), options)
            plan = plan_of(file, windows, header, where)
        except InputError as error:
            raise _blaming(signed.path, error) from None
        self.entries, self.name = plan.entries, file.definitions.get("Name", "")[:64]
        self.once = any(window.labels.get("ONCE") for window in windows)
        self.header = plan.header.having(sequence_signature=signed.signature)
        if not self.header.states(Header.localisation):
            self.header = self.header.having(localisation="none")
        if not stated.sequence_signature:
            self.header = self.header.noting(UNSIGNED)
        if options.dwell_s and any(abs(options.dwell_s / own.dwell_s - 1) > 1e-4 for own in self.entries):
            raise InputError("--dwell-us contradicts the sequence, which states the dwell. Leave it out.")
        lasts = {own.role: n for n, own in enumerate(self.entries) if own.role not in ("noise", "auxiliary")}
        self.closing = dict.fromkeys(lasts.values(), Flag.LAST_IN_SLICE)  # flags, by the entry's number
        self.closing[max(self.closing, default=-1)] = Flag.LAST_IN_SLICE | Flag.LAST_IN_MEASUREMENT


def _blaming(path: Path, error: InputError) -> InputError:
    named = InputError(f"{path}: {error}")
    named.blamed = True  # type: ignore[attr-defined]
    return named


def _cleared(header: Header) -> Header:
    keys = {FACTS[name].key for name in PLACEHOLDERS}
    return replace(
        header,
        parameters={key: value for key, value in header.parameters.items() if key not in keys},
        notes=tuple(note for note in header.notes if not note.startswith(NEEDS)),
        reference_matrix=None,
        trajectory="other",
    ).having(format_version=1, remove_oversampling=False)


def _with_nucleus(header: Header, stated: str, options: ReadOptions) -> Header:
    if options.nucleus or not stated:
        return header
    nucleus = normalise_nucleus(stated)
    resonating = nucleus_at(header.frequency_hz, header.field_t)
    if nucleus != (resonating or (nucleus if NO_NUCLEUS in header.notes else header.nucleus)):
        raise InputError(
            f"The sequence is for {nucleus}, but the scan was tuned to {resonating or header.nucleus}. "
            "If that was meant, give the scan's with --nucleus."
        )
    notes = tuple(note for note in header.notes if not note.startswith(NO_NUCLEUS.partition(",")[0]))
    return replace(header, nucleus=nucleus, notes=notes)


class Follower:
    """Follows one pass over a scan's readouts. The scanner may have cut an ADC into equal segments."""

    def __init__(self, score: Score, passes: int | None, noiseless: bool) -> None:
        """`passes` over the sequence are None while a scan runs. `noiseless` says that its noise is gone."""
        self.score, self.noiseless, self.open_ended = score, noiseless, passes is None
        most = 1 if score.once or noiseless else MAX_PASSES
        self.done, self.expected = 0, min(passes or most, most) * len(score.entries)
        self.segments: list[Readout] = []

    def take(self, readout: Readout) -> Readout | None:
        """The readout with all that the sequence says of it, or None until its last segment has come."""
        entries = self.score.entries
        if self.noiseless and not (readout.flags & Flag.NOISE or self.segments):
            while self.done < self.expected and entries[self.done % len(entries)].role == "noise":
                self.done += 1
        entry = entries[self.done % len(entries)]
        if readout.flags & SCANNERS_OWN or (readout.flags & Flag.NOISE and entry.role != "noise"):
            return readout
        if self.done >= self.expected:
            raise InputError(f"The scan has more readouts than the {len(entries)} of the sequence. {WRONG}.")
        self.segments.append(readout)
        samples = readout.shape[1]
        if not samples or entry.samples % samples or readout.shape != self.segments[0].shape:
            raise InputError(
                f"Readout {self.done + 1} has {samples} samples, and the sequence's has {entry.samples}. "
                f"{WRONG}."
            )
        if samples * len(self.segments) < entry.samples:
            return None
        segments, self.segments, self.done = self.segments, [], self.done + 1
        in_last = self.open_ended or self.expected - self.done < len(entries)
        closing = self.score.closing.get((self.done - 1) % len(entries), 0) * in_last
        return self._labelled(_joined(segments), entry, closing)

    def over(self, readouts: Iterable[Readout]) -> Iterator[Readout]:
        return (whole for readout in readouts if (whole := self.take(readout)))

    def _labelled(self, readout: Readout, entry: Entry, closing: int) -> Readout:
        readout.dwell_s, readout.discard = entry.dwell_s, entry.discard
        readout.flags = FLAGS.get(entry.role, 0) | closing
        readout.encoding_space = int(entry.role == "reference")
        readout.counters = counters(**entry.counters)
        readout.k = None if entry.role == "noise" else entry.path.k.astype(np.float32)
        readout.user_float = (float(np.float32(entry.start_s * 1e3)), *(0.0,) * 7)
        if entry.offset_mm and any(readout.placement[3:]):
            centre, axes = np.array(self.score.placement[:3]), np.reshape(self.score.placement[3:], (3, 3))
            readout.placement = placement(centre + entry.offset_mm * axes[2], axes)
        elif not any(readout.placement[3:]):
            readout.placement = self.score.placement
        if entry.factor != 1:
            readout.apply(partial(np.multiply, np.complex64(entry.factor)), readout.shape)
        return readout


def _joined(segments: list[Readout]) -> Readout:
    first = segments[0]
    if len(segments) == 1:
        return first
    shape = (first.shape[0], first.shape[1] * len(segments))
    return replace(first, samples=lambda: np.hstack([own.data for own in segments]), shape=shape)


def first_placement(readouts: Iterable[Readout]) -> tuple[float, ...]:
    return next((own.placement for own in readouts if not own.flags & Flag.NOISE), NOWHERE)


def played(source: Source, signed: Signed, options: ReadOptions) -> Source:
    """The scan as its sequence describes it."""

    def own() -> Iterator[Readout]:
        return islice(source.readouts(), source.borrowed, None)

    score = Score(signed, source.header, first_placement(own()), options)
    entries, is_signed = score.entries, bool(source.header.sequence_signature)
    heads = [(readout.flags, readout.shape[1]) for readout in own() if not readout.flags & SCANNERS_OWN]
    samples = sum(count for flags, count in heads if not flags & Flag.NOISE)
    excited = sum(entry.samples for entry in entries if entry.role != "noise")
    # Gadgetron and some exports leave the noise out.
    whole, flagged = sum(entry.samples for entry in entries), any(flags & Flag.NOISE for flags, _ in heads)
    noiseless = source.format.startswith("MRD") and samples == excited < whole and not flagged
    passes = -(-samples // (excited if flagged and excited else whole)) if is_signed else 1
    follow = partial(Follower, score, max(passes, 1), noiseless)
    follower = follow()
    count = sum(1 for _ in follower.over(own()))
    header = score.header
    if noiseless:
        header = header.noting(
            "The scan is short by just the sequence's noise, which was taken to be left out."
        )
    if passes > 1:
        header = header.noting(f"The scanner played the sequence {passes} times, and those were averaged.")
    if not count:
        raise InputError(f"The scan does not hold one whole readout of the sequence. {WRONG}.")
    if any(entries[n % len(entries)].role != "noise" for n in range(follower.done, follower.expected)):
        cause = STOPPED_EARLY if is_signed else f"{STOPPED_EARLY}, or --seq is another sequence"
        note = f"{PARTIAL}: {cause}. It has {follower.done} of the sequence's {follower.expected} readouts."
        header = mark_partial(header, note)
    borrowed = 0 if any(entry.role == "noise" for entry in entries) else source.borrowed

    def readouts() -> Iterator[Readout]:
        yield from islice(source.readouts(), borrowed)
        yield from follow().over(own())

    details = source.details | {"pulseq_name": score.name}
    return replace(
        source,
        header=header,
        readouts=readouts,
        count=count + borrowed,
        details=details,
        sequence=signed.path,
    )
