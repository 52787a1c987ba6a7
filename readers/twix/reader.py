"""A TWIX measurement as a stream of readouts, with samples and counters as the scanner stored them."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from readers.source import BinaryFile, ReadOptions, Source, mark_partial
from readers.twix.container import Mdh, Measurement, measurements
from readers.twix.header import AVE, ECO, LIN, PAR, PHS, REP, SEG, SET, SLI, build_header, matrix, slice_boxes
from readers.twix.protocol import Protocol
from readers.twix.rings import ring_header
from recon_core.errors import InputError
from recon_core.model.header import Header
from recon_core.model.readout import Flag, Readout, placement

FLAG_OF_BIT = {
    1: Flag.RT_FEEDBACK, 2: Flag.HP_FEEDBACK, 11: Flag.LAST_IN_MEASUREMENT,
    14: Flag.PHASE_STABILISATION_REFERENCE, 15: Flag.PHASE_STABILISATION, 21: Flag.WATER,
    22: Flag.CALIBRATION, 23: Flag.CALIBRATION_AND_IMAGING,
    24: Flag.REVERSE, 25: Flag.NOISE, 28: Flag.FIRST_IN_SLICE, 29: Flag.LAST_IN_SLICE, 51: Flag.DUMMY,
}  # fmt: skip
NOT_SIGNAL = Flag.NOISE | Flag.WATER | Flag.AUXILIARY
DWELL_KEYS = ("sRXSPEC.alDwellTime[0]", "DwellTimeSig", "DwellTime")  # all in ns


@cache
def mrd_flags(mask: int) -> int:
    return sum(flag for bit, flag in FLAG_OF_BIT.items() if mask >> bit & 1)


def _is_signal(head: Mdh) -> bool:
    flags = mrd_flags(head.mask)
    calibration_only = flags & Flag.CALIBRATION and not flags & Flag.CALIBRATION_AND_IMAGING
    return not (flags & NOT_SIGNAL or calibration_only)


def open_twix(path: Path, options: ReadOptions) -> Source:
    file = BinaryFile(path)
    try:
        return _open(path, file, options)
    except BaseException:
        file.close()
        raise


def _open(path: Path, file: BinaryFile, options: ReadOptions) -> Source:
    every = measurements(file)
    number = len(every) if options.measurement is None else options.measurement
    if not 1 <= number <= len(every):
        raise InputError(
            f"There is no measurement {number}: the file has {len(every)}. `mrsinode info` lists them."
        )
    measurement = every[number - 1]
    protocol = Protocol(measurement.protocol_text())
    heads, ended = measurement.walk()
    if not heads:
        raise InputError(
            "The file holds no whole readout: the scan or the copy was cut short. Export it again."
        )
    signal = [head for head in heads if _is_signal(head)] or heads
    shape = matrix(protocol, np.array([head.counters for head in signal]))
    water_in_phs = shape == (1, 1, 1) and _water_in_phs(protocol, signal)
    if water_in_phs:
        signal = [head for head in signal if head.counters[PHS]] or signal
    boxes = slice_boxes(protocol, shape, heads)
    frequency = protocol.number("sTXSPEC.asNucleusInfo[0].lFrequency", "lFrequency", "Frequency") or 0.0
    header = build_header(
        protocol, measurement.is_vb, signal, shape, boxes[signal[0].counters[SLI]], frequency
    )
    own_noise = [head for head in heads if mrd_flags(head.mask) & Flag.NOISE]
    rings = ring_header(header, protocol, signal, own_noise)
    header = _checked_for_completeness(rings or header, protocol, signal, ended)
    dwell_s = (
        options.dwell_us * 1e-6
        if options.dwell_us
        else protocol.require("dwell time", "--dwell-us", *DWELL_KEYS) * 1e-9
    )
    placements = {
        counter: placement(box.centre_mm, box.axes) if box else (0.0,) * 12 for counter, box in boxes.items()
    }
    spectroscopy = not (rings or {"ScanKind", "UnknownEncoding"} & header.parameters.keys())
    wanted = int(header.number("SpecVectorSize") * header.number("ReadoutOSFactor")) if spectroscopy else 0
    noise: list[Readout] = []
    if not own_noise:
        noise, note = _earlier_noise(every[: number - 1], measurement.channel_ids(signal[0]))
        header = replace(header, notes=header.notes + note)

    def readouts() -> Iterator[Readout]:
        yield from map(replace, noise)
        for head in heads:
            readout = _readout(measurement, head, dwell_s)
            readout.placement = placements[head.counters[SLI]]
            if readout.flags & Flag.NOISE == 0 and wanted:
                readout.discard = _extra_samples(head, measurement.is_vb, wanted)
            if water_in_phs and readout.role == "signal":
                readout.flags |= 0 if head.counters[PHS] else Flag.WATER
            if rings and readout.flags & Flag.CALIBRATION and readout.role == "auxiliary":
                readout.flags |= Flag.WATER
            yield readout

    details = {"measurements": [m.name or header.exam.protocol_name for m in every], "measurement": number}
    name = "Siemens TWIX (VB)" if measurement.is_vb else "Siemens TWIX (VD, VE or XA)"
    return Source(name, [path], header, readouts, len(noise) + len(heads), file.close, details)


def _readout(measurement: Measurement, head: Mdh, dwell_s: float) -> Readout:
    """Counters and ICE parameters go where siemens_to_ismrmrd puts them."""
    c = head.counters
    return Readout(
        partial(measurement.samples, head),
        dwell_s,
        shape=(head.channels, head.samples),
        flags=mrd_flags(head.mask),
        counters=(c[LIN], c[PAR], c[AVE], c[SLI], c[ECO], c[PHS], c[REP], c[SET], c[SEG], *c[9:14], 0, 0, 0),
        discard=(head.cut_off[0], head.cut_off[1]) if sum(head.cut_off) < head.samples else (0, 0),
        user_int=(*head.ice, *head.free)[:8],
        time_stamp=head.time_stamp,
    )


def _extra_samples(head: Mdh, is_vb: bool, wanted: int) -> tuple[int, int]:
    """Samples before the echo top, and those left over after the wanted ones."""
    spare = head.samples - wanted
    if spare <= 0:
        return (head.cut_off[0], head.cut_off[1]) if sum(head.cut_off) < head.samples else (0, 0)
    leading = head.cut_off[0] or (head.free[0] if is_vb else head.ice[4] + head.free[0])
    leading = leading if leading < head.samples // 2 else 0
    return leading, max(spare - leading, 0)


def _water_in_phs(protocol: Protocol, signal: Sequence[Mdh]) -> bool:
    """The product sequences store their automatic reference scans as Phs 0 of the ordinary stream."""
    phases = {head.counters[PHS] for head in signal}
    return protocol.integer("sSpecPara.lAutoRefScanMode") > 1 and phases == {0, 1}


def _checked_for_completeness(
    header: Header, protocol: Protocol, signal: Sequence[Mdh], ended: bool
) -> Header:
    """A stopped scan still gets its end marker, so flags and counts must tell it from a finished one."""
    expected, short = 0, False
    sampling = None if "UnknownEncoding" in header.parameters else header.parameters.get("Sampling")
    if sampling == "full":
        loops = max(protocol.integer("lAverages"), 1) * (protocol.integer("lRepetitions") + 1)
        expected = int(np.prod(header.matrix)) * header.slices * loops
        short = len(signal) < expected
    elif sampling:
        short = _lopsided(header, signal)
    last = mrd_flags(signal[-1].mask)
    slice_ends = sum(bool(mrd_flags(head.mask) & Flag.LAST_IN_SLICE) for head in signal)
    closed = last & Flag.LAST_IN_MEASUREMENT or (
        last & Flag.LAST_IN_SLICE and slice_ends == header.slices and not protocol.integer("lRepetitions")
    )
    if ended and (closed or not short):
        return header
    if ended and _whole_block(header, protocol, signal):
        if "rapid" in f"{header.exam.sequence_name} {header.exam.protocol_name}".lower():
            return header
        header = replace(header, parameters={**header.parameters, "WholeBlock": 1})
    of = f" of {expected} expected" if expected > len(signal) else ""
    cause = "it was stopped early" if ended else "the file ends before its end marker"
    return mark_partial(
        header, f"The scan is partial: {cause}. Found {len(signal)}{of} whole signal readouts."
    )


def _whole_block(header: Header, protocol: Protocol, signal: Sequence[Mdh]) -> bool:
    """Whether this may be a finished RAPID-SI scan (1/R of the encodes, evenly repeated) or its reference."""
    counts = Counter(tuple(head.counters[axis] for axis in (LIN, PHS, PAR, SEG)) for head in signal)
    block = np.prod([len(set(steps)) for steps in zip(*counts, strict=True)])
    if len(counts) == 1:
        return True
    even = len(set(counts.values())) == 1 and min(counts.values()) >= protocol.integer("lAverages")
    size = int(np.prod(header.matrix))
    return bool(even and len(counts) == block < size and size % block == 0)


def _lopsided(header: Header, signal: Sequence[Mdh]) -> bool:
    """Whole elliptical and weighted scans have as many repeats at −k as at k, about N//2 or (N − 1)/2."""
    axes = (LIN, PHS, PAR) if header.parameters["Layout"] == "siemens-vb" else (SEG, LIN, PAR)
    counts = Counter(tuple(head.counters[axis] for axis in axes) for head in signal)
    for sums in ([n // 2 * 2 for n in header.matrix], [n - 1 for n in header.matrix]):
        mirrors = {index: tuple(s - i for s, i in zip(sums, index, strict=True)) for index in counts}
        paired = [
            counts[index] == counts[mirror]
            for index, mirror in mirrors.items()
            if all(i < n for i, n in zip(mirror, header.matrix, strict=True))
        ]
        if paired and all(paired):
            return False
    return True


def _earlier_noise(
    earlier: Sequence[Measurement], channel_ids: list[int]
) -> tuple[list[Readout], tuple[str, ...]]:
    """The latest earlier noise scan from the same channels, in this measurement's channel order."""
    mismatched = False
    for measurement in reversed(earlier):
        noise = []
        dwell_s = (Protocol(measurement.protocol_text()).number(DWELL_KEYS[0]) or 0.0) * 1e-9
        for head in measurement.walk()[0]:
            if not mrd_flags(head.mask) & Flag.NOISE:
                continue
            ids = measurement.channel_ids(head)
            if sorted(ids) != sorted(channel_ids):
                mismatched = True
                continue
            noise.append(_readout(measurement, head, dwell_s))
            if ids != channel_ids:
                noise[-1].apply(
                    partial(np.take, indices=[ids.index(i) for i in channel_ids], axis=0), noise[-1].shape
                )
        if noise:
            return noise, ()
    return [], (
        "An earlier measurement has a noise scan, but from other channels, so it was not used.",
    ) * mismatched
