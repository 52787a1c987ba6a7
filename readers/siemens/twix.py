"""A TWIX measurement as a stream of readouts, with the samples as the scanner stored them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from readers.siemens.container import Measurement, measurements
from readers.siemens.mdh import Mdh
from readers.siemens.measurement import describe
from readers.siemens.protocol import DWELL_KEYS, Protocol
from readers.source import NO_READOUT, BinaryFile, ReadOptions, Source, on_failure
from recon_core.errors import InputError
from recon_core.model.readout import Flag, Readout

OTHER_CHANNELS = "An earlier measurement has a noise scan, but from other channels, so it was not used."


def open_twix(path: Path, options: ReadOptions) -> Source:
    file = BinaryFile(path)
    with on_failure(file.close):
        return _open(path, file, options)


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
        raise InputError(NO_READOUT)
    description = describe(protocol, measurement.is_vb, heads, ended)
    header = description.header
    dwell_s = options.dwell_s or protocol.dwell_s
    if dwell_s <= 0:
        raise InputError(
            f"The protocol does not state the dwell time ({DWELL_KEYS[0]}). Give it with --dwell-us."
        )
    noise: list[Readout] = []
    if not any(head.flags & Flag.NOISE for head in heads):
        first = next((head for head in heads if head.is_signal), heads[0])
        noise, notes = _earlier_noise(every[: number - 1], measurement.channel_ids(first))
        header = header.noting(*notes)

    def readouts() -> Iterator[Readout]:
        yield from map(replace, noise)
        for head in heads:
            yield description.label(_readout(measurement, head, dwell_s), head)

    details = {"measurements": [m.name or header.exam.protocol_name for m in every], "measurement": number}
    name = "Siemens TWIX (VB)" if measurement.is_vb else "Siemens TWIX (VD, VE or XA)"
    count = len(noise) + len(heads)
    return Source(name, [path], header, readouts, count, file.close, details, len(noise), concurrent=True)


def _readout(measurement: Measurement, head: Mdh, dwell_s: float) -> Readout:
    """Counters and ICE parameters go where siemens_to_ismrmrd puts them."""
    return Readout(
        partial(measurement.samples, head),
        dwell_s,
        shape=(head.channels, head.samples),
        flags=head.flags,
        counters=head.mrd_counters,
        discard=head.extra_samples(0),
        user_int=(*head.ice, *head.free)[:8],
        time_stamp=head.time_stamp,
    )


def _earlier_noise(earlier: Sequence[Measurement], channel_ids: list[int]) -> tuple[list[Readout], list[str]]:
    """The latest earlier noise scan from the same channels, in this measurement's channel order."""
    mismatched = False
    for measurement in reversed(earlier):
        noise = []
        dwell_s = (Protocol(measurement.protocol_text()).number(DWELL_KEYS[0]) or 0.0) * 1e-9
        for head in measurement.walk()[0]:
            if not head.flags & Flag.NOISE:
                continue
            ids = measurement.channel_ids(head)
            if sorted(ids) != sorted(channel_ids):
                mismatched = True
                continue
            noise.append(_readout(measurement, head, dwell_s))
            if ids != channel_ids:
                order = [ids.index(channel) for channel in channel_ids]
                noise[-1].apply(partial(np.take, indices=order, axis=0), noise[-1].shape)
        if noise:
            return noise, []
    return [], [OTHER_CHANNELS] if mismatched else []
