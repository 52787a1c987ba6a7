"""Turns a Pulseq scan's stream into one that states its own k and timing, before it is spooled.

So recovery, repeats and the scans that borrow its noise or water never need the sequence again.
"""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from copy import copy
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mrsinode.inline.request import is_gadgetron_link
from protocols.mrd.header import format_header, parse_header
from protocols.mrd.wire import Chunks, Decoder, Id, Message, encode
from protocols.spool import Spool
from readers.pulseq.marks import announcing, awaits_sequence
from readers.siemens.converted import Reading, is_foreign, is_pulseq, table_mm, understand
from readers.source import ReadOptions
from recon_core.errors import InputError
from recon_core.model.header import Header
from recon_core.model.readout import Flag, Readout

if TYPE_CHECKING:
    from readers.pulseq.scan import Follower

Sent = tuple[Message, Chunks]
MAX_HELD = 1024  # messages between the header and the first readout that has a position
SCAN_COUNTER = slice(16, 20)  # of an acquisition's message


class Translator:
    """The header waits for the first readout with a position. A scan that cannot be read passes as it is."""

    def __init__(
        self, places: Sequence[Path], on_error: Callable[[Exception], None], relayed: Callable[[], bool]
    ) -> None:
        self.places, self.on_error, self.relayed = places, on_error, relayed
        self.stated: Header | None = None
        self.held: list[Sent] = []
        self.reading: Reading | None = None
        self.follower: Follower | None = None
        self.failed = False

    def over(self, messages: Iterable[Sent]) -> Iterator[Sent]:
        try:
            for message, raw in messages:
                yield from self._take(message, raw)
        except (EOFError, TimeoutError, InputError):
            yield from self._release(None)
            raise
        yield from self._release(None)

    def _take(self, message: Message, raw: Chunks) -> Iterator[Sent]:
        if message.id == Id.HEADER and self.places and not self.stated:
            self.stated = _awaiting(message.value)
            if self.stated:
                self.held.append((message, encode(Id.HEADER, message.value)))
                return
        if not self.held or message.id == Id.QUERY:
            yield from self._passed(message, raw)
            return
        self.held.append((message, [b"".join(raw)]))
        readout = message.value if message.id == Id.ACQUISITION else None
        if readout and (any(readout.placement[3:]) or readout.role != "noise"):
            yield from self._release(readout)
        elif message.id == Id.CLOSE or len(self.held) > MAX_HELD:
            yield from self._release(None)

    def _release(self, first: Readout | None) -> Iterator[Sent]:
        held, self.held = self.held, []
        readouts = [(message.value, raw) for message, raw in held if message.id == Id.ACQUISITION]
        if readouts and self.stated and not (first and first.k is not None):
            try:
                number = int.from_bytes(bytes(readouts[0][1][0][SCAN_COUNTER]), "little")
                text = self._begin(self.stated, first or readouts[0][0], number)
                held[0] = Message(Id.HEADER, text), encode(Id.HEADER, text)
            except (InputError, OSError) as error:
                self.on_error(error)
        for message, raw in held:
            yield from self._passed(message, raw)

    def _begin(self, stated: Header, first: Readout, number: int) -> str:
        """The header as the sequence has it. `number` is the scanner's count at the first readout."""
        from readers.pulseq.choosing import signed_as
        from readers.pulseq.scan import Follower, Score

        reading = Reading(announcing(stated), lambda readout: readout)
        if is_foreign(stated):
            reading = understand(stated, [first], lambda: iter([first]))
        if not (signature := reading.header.sequence_signature):
            raise InputError(
                "This Pulseq scan records no signature to find its sequence by. "
                "Reconstruct its spool with `mrsinode recon --seq FILE.seq`."
            )
        where = reading.label(copy(first)).placement
        score = Score(signed_as(self.places, signature), reading.header, where, ReadOptions())
        # Gadgetron keeps back the readouts that are flagged as noise, which leaves a gap in the count.
        noiseless = self.relayed() and number > 1 and score.entries[0].role == "noise"
        header = score.header.having(announced_readouts=sum(own.role != "noise" for own in score.entries))
        if (table := table_mm(stated)).any():  # the client's frame stays, for the images that go either way
            header = header.having(format_version=None, table_offset_mm=None, relative_table_mm=table)
        self.reading, self.follower = reading, Follower(score, None, noiseless)
        return format_header(header)

    def _passed(self, message: Message, raw: Chunks) -> Iterator[Sent]:
        if message.id != Id.ACQUISITION or not (self.follower and self.reading and self.stated):
            yield message, raw
            return
        if not self.failed:
            try:
                if whole := self.follower.take(self.reading.label(copy(message.value))):
                    if (table := table_mm(self.stated)).any() and any(whole.placement[3:]):
                        centre = (whole.placement[:3] - table).astype(np.float32).tolist()
                        whole.placement = (*centre, *whole.placement[3:])
                    yield Message(Id.ACQUISITION, whole), encode(Id.ACQUISITION, whole)
                return
            except InputError as error:
                self.failed = True
                self.on_error(error)
        message.value.flags |= Flag.DUMMY  # it is kept, but has no k to be reconstructed with
        yield message, encode(Id.ACQUISITION, message.value)


def _awaiting(text: str) -> Header | None:
    """The header, if it is that of a Pulseq scan without its sequence."""
    try:
        header = parse_header(text)
        return header if is_pulseq(header) or awaits_sequence(announcing(header)) else None
    except InputError:  # which the session will meet too
        return None


def _stored(path: Path) -> Iterator[Sent]:
    with path.open("rb") as file, suppress(EOFError, InputError):
        decoder = Decoder(file.readinto)
        while True:
            yield decoder.next(), decoder.raw


def translate_spool(spool: Spool, places: Sequence[Path]) -> None:
    """For a scan that came before its sequence. The spool is replaced whole or not at all."""
    if not places:
        return
    opening = list(takewhile(lambda own: own.id != Id.ACQUISITION, spool.messages(seal=False)))
    if not any(own.id == Id.HEADER and _awaiting(own.value) for own in opening):
        return
    relayed = any(own.id == Id.CONFIG_TEXT and is_gadgetron_link(own.value) for own in opening)

    def refuse(error: Exception) -> None:
        raise error

    stage = spool.path.with_suffix(".translating")
    try:
        with stage.open("wb") as file:
            for _, raw in Translator(places, refuse, lambda: relayed).over(_stored(spool.path)):
                file.writelines(raw)
            file.flush()
            os.fsync(file.fileno())
        stage.replace(spool.path)
    finally:
        stage.unlink(missing_ok=True)
