"""A stream kept on disk as it arrives, header first, so that it reads as an MRD stream file."""

import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from io import FileIO
from pathlib import Path

from protocols.mrd.wire import Chunks, Decoder, Id, Message, encode
from recon_core.errors import InputError
from recon_core.limits import MAX_TEXT_BYTES
from recon_core.model.readout import Flag, Readout

SUFFIX = ".mrd"
CLOSE = bytes(encode(Id.CLOSE)[0])


class Spool:
    """Writes are unbuffered, so they outlive the process. The file appears with the first readout.

    A failed write never raises: it is told to `on_failure`, and the spool ends there.
    """

    def __init__(self, path: Path, on_failure: Callable[[OSError], None] = lambda _: None) -> None:
        self.path, self.on_failure = path, on_failure
        self.failed = False
        self._file: FileIO | None = None
        self._opening = bytearray()
        self._sealed = False

    def write(self, kind: Id, chunks: Chunks) -> None:
        if self.failed or (kind == Id.CLOSE and self._sealed):
            return
        try:
            if self._file is None:
                if kind != Id.ACQUISITION and len(self._opening) < MAX_TEXT_BYTES:
                    at = 0 if kind == Id.HEADER else len(self._opening)  # readers know the file by it
                    self._opening[at:at] = b"".join(chunks)
                    return
                self._file = self._create()
                chunks, self._opening = [bytes(self._opening), *chunks], bytearray()
            if self._sealed:
                self._file.truncate(self._file.seek(-len(CLOSE), os.SEEK_END))
            view = memoryview(b"".join(chunks))
            while view:
                view = view[self._file.write(view) :]
            self._sealed = kind == Id.CLOSE
        except OSError as error:
            self.failed = True
            self.on_failure(error)

    def _create(self) -> FileIO:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        return FileIO(self.path, "x")

    def seal(self) -> None:
        """End the file with a close, which a later write takes back."""
        self.write(Id.CLOSE, [CLOSE])

    def readouts(self, count: int) -> Iterator[Readout]:
        """The first `count` readouts, read back."""
        with self.path.open("rb") as file:
            decoder = Decoder(file.readinto)
            while count:
                if (message := decoder.next()).id == Id.ACQUISITION:
                    count -= 1
                    yield message.value

    def messages(self, seal: bool) -> Iterator[Message]:
        """Every whole message of a spool that nobody writes any more.

        With `seal`, one that ends with a readout flagged as the last is given the close that it lacks.
        """
        at_last, end = False, 0
        with self.path.open("rb") as file:
            decoder = Decoder(file.readinto)
            while True:
                try:
                    message = decoder.next()
                except (EOFError, InputError):
                    break
                if message.id == Id.ACQUISITION:
                    at_last = (
                        bool(message.value.flags & Flag.LAST_IN_MEASUREMENT) and message.value.role != "noise"
                    )
                end = file.tell()
                yield message
                if message.id == Id.CLOSE:
                    return
        if seal and at_last and end == self.path.stat().st_size:
            with suppress(OSError), self.path.open("ab") as file:
                file.write(CLOSE)
            yield Message(Id.CLOSE)

    def close(self) -> None:
        if self._file:
            with suppress(OSError), self._file:
                os.fsync(self._file.fileno())
