"""Whether a measurement has as many readouts as its protocol states."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from readers.siemens.mdh import AVE, LIN, PAR, PHS, SEG, SET, Mdh
from readers.siemens.protocol import Protocol
from readers.source import PARTIAL, STOPPED_EARLY, mark_partial
from recon_core.model.header import Header
from recon_core.model.readout import Flag


def surplus_repeats(signal: Sequence[Mdh], repeat_counters: str, stated: int) -> list[str]:
    """A note if some readout is repeated more often than the protocol says: the rest are of another kind."""
    repeats = (AVE, SET) if "set" in repeat_counters else (AVE,)
    seen: dict[tuple[int, ...], set[tuple[int, ...]]] = {}
    for head in signal:
        shot = tuple(value for index, value in enumerate(head.counters) if index not in repeats)
        seen.setdefault(shot, set()).add(head.counters)
    if not 0 < stated < (most := max(map(len, seen.values()))):
        return []
    return [
        f"The scan has {most} repeats, but its protocol states {stated}. All were averaged, but some may "
        "be water references or edit steps. To see each of them: --set layout.repeats=none."
    ]


def checked_for_completeness(
    header: Header, protocol: Protocol, signal: Sequence[Mdh], ended: bool
) -> Header:
    """A stopped scan still gets its end marker, so flags and counts must tell it from a finished one."""
    if not signal:
        return header if ended else mark_partial(header, "The scan is partial: it ends before its signal.")
    expected, short = 0, False
    sampling = "" if header.unknown_encoding else header.sampling
    if sampling == "full":
        loops = max(protocol.integer("lAverages"), 1) * (protocol.integer("lRepetitions") + 1)
        expected = int(np.prod(header.matrix)) * header.slices * loops
        short = len(signal) < expected
    elif sampling:
        short = _lopsided(header, signal)
    last = signal[-1].flags
    slice_ends = sum(bool(head.flags & Flag.LAST_IN_SLICE) for head in signal)
    closed = last & Flag.LAST_IN_MEASUREMENT or (
        last & Flag.LAST_IN_SLICE and slice_ends == header.slices and not protocol.integer("lRepetitions")
    )
    if ended and (closed or not short):
        return header
    if ended and _whole_block(header, protocol.integer("lAverages"), signal):
        if "rapid" in f"{header.exam.sequence_name} {header.exam.protocol_name}".lower():
            return header
        header = header.having(whole_block=True)
    of = f" of {expected} expected" if expected > len(signal) else ""
    cause = STOPPED_EARLY if ended else "the file ends before its end marker"
    return mark_partial(
        header, f"The scan is partial: {cause}. Found {len(signal)}{of} whole signal readouts."
    )


def checked_without_protocol(header: Header, signal: Sequence[Mdh]) -> Header:
    """A converted grid is cut short if it has no last flag, and is lopsided though one axis is whole."""
    if signal[-1].flags & (Flag.LAST_IN_MEASUREMENT | Flag.LAST_IN_SLICE) or header.slices > 1:
        return header
    steps = [{head.counters[axis] for head in signal} for axis in _encoding_counters(header)]
    spans = [own == set(range(size)) for own, size in zip(steps, header.matrix, strict=True) if size > 1]
    fits = all(max(own) < size for own, size in zip(steps, header.matrix, strict=True))
    if not (fits and any(spans) and _lopsided(header, signal)):
        return header
    header = header.having(whole_block=_whole_block(header, 0, signal) or None)
    return mark_partial(header, f"{PARTIAL}: it ends without its last flag, after {len(signal)} readouts.")


def _encoding_counters(header: Header) -> tuple[int, int, int]:
    return (LIN, PHS, PAR) if header.layout == "siemens-vb" else (SEG, LIN, PAR)


def _whole_block(header: Header, averages: int, signal: Sequence[Mdh]) -> bool:
    """Whether this may be a finished RAPID-SI scan (1/R of the encodes, evenly repeated) or its reference."""
    counts = Counter(tuple(head.counters[axis] for axis in (LIN, PHS, PAR, SEG)) for head in signal)
    block = np.prod([len(set(steps)) for steps in zip(*counts, strict=True)])
    if len(counts) == 1:
        return True
    even = len(set(counts.values())) == 1 and min(counts.values()) >= averages
    size = int(np.prod(header.matrix))
    return bool(even and len(counts) == block < size and size % block == 0)


def _lopsided(header: Header, signal: Sequence[Mdh]) -> bool:
    """Whole elliptical and weighted scans have as many repeats at −k as at k, about N//2 or (N − 1)/2."""
    counts = Counter(tuple(head.counters[axis] for axis in _encoding_counters(header)) for head in signal)
    stated = header.final_matrix if len(header.final_matrix) == 3 else 0
    final = np.maximum(header.matrix, stated).astype(int).tolist()
    # On VB, an interpolated scan counts about the centre of its final matrix.
    centred = [(matrix, [n // 2 * 2 for n in matrix]) for matrix in (header.matrix, final)]
    for matrix, sums in (*centred, (header.matrix, [n - 1 for n in header.matrix])):
        mirrors = {index: tuple(s - i for s, i in zip(sums, index, strict=True)) for index in counts}
        paired = [
            counts[index] == counts[mirror]
            for index, mirror in mirrors.items()
            if all(
                i - n // 2 < size - size // 2
                for i, n, size in zip(mirror, matrix, header.matrix, strict=True)
            )
        ]
        if paired and all(paired):
            return False
    return True
