"""What every reader returns: a header and a stream of readouts."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from recon_core.errors import InputError
from recon_core.model.header import Header, nucleus_note
from recon_core.model.readout import Readout

NO_NUCLEUS = nucleus_note(None)
NO_READOUT = "The file holds no whole readout: the scan or the copy was cut short. Export it again."
# Stored MRD files hold these words in their notes, by which the notes are found again.
PARTIAL, STOPPED_EARLY = "The scan is partial", "it was stopped early"


@dataclass(frozen=True)
class ReadOptions:
    """What a user may say about a file that the file does not say itself."""

    measurement: int | None = None  # from 1; the last by default
    frequency_mhz: float | None = None
    nucleus: str | None = None
    dwell_us: float | None = None
    seq: str | PathLike[str] | Sequence[str | PathLike[str]] | None = None  # Pulseq files, or their folders
    shared: bool = False  # whether `seq` may be meant for another scan of the same call
    aside: bool = False  # whether this is such another scan

    def __post_init__(self) -> None:
        for flag, value in (("--frequency-mhz", self.frequency_mhz), ("--dwell-us", self.dwell_us)):
            if value is not None and not 0 < value < 1e6:
                raise InputError(f"{flag} must be a positive number, not {value}.")

    @property
    def sequences(self) -> list[Path]:
        return [Path(own) for own in ([self.seq] if isinstance(self.seq, str | PathLike) else self.seq or ())]

    @property
    def dwell_s(self) -> float:
        """Zero unless it was given."""
        return (self.dwell_us or 0.0) * 1e-6


@dataclass
class Source:
    """An open scan. `readouts()` walks it in acquisition order, and may be called again."""

    format: str
    files: list[Path]
    header: Header
    readouts: Callable[[], Iterator[Readout]]
    count: int
    close: Callable[[], None] = lambda: None
    details: dict[str, Any] = field(default_factory=dict)  # for `info`
    borrowed: int = 0  # its first readouts, which are the noise of an earlier measurement
    # Of MRD, which may be a Pulseq scan without saying so: both before anything was concluded from counters.
    as_stored: tuple[Header, Callable[[], Iterator[Readout]]] | None = None
    sequence: Path | None = None  # the Pulseq file that it was read with
    concurrent: bool = False  # whether several threads may read its readouts' samples at once

    def __enter__(self) -> "Source":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def mark_partial(header: Header, note: str) -> Header:
    return header.having(partial=True).noting(note)


def require_at_most(limit: int, count: int, what: str, remedy: str) -> None:
    if count > limit:
        raise InputError(f"There are {count} {what}; the limit is {limit}. {remedy}.")


@contextmanager
def refusing(cause: str, remedy: str, *passing: type[Exception]) -> Iterator[None]:
    """Whatever a library raises, but for the `passing` kinds, becomes a refusal with its first line."""
    try:
        yield
    except Exception as error:
        if isinstance(error, (InputError, *passing)):
            raise
        complaint = (str(error) or type(error).__name__).splitlines()[0][:120]
        raise InputError(f"{cause} ({complaint}). {remedy}.") from None


@contextmanager
def on_failure(close: Callable[[], None]) -> Iterator[None]:
    """Close a file if no `Source` comes to own it."""
    try:
        yield
    except BaseException:
        close()
        raise


class BinaryFile:
    """Reads at 64-bit offsets, and never allocates more than the file holds. Threads may share it."""

    def __init__(self, path: Path) -> None:
        self.file = path.open("rb", buffering=0)
        self.size = path.stat().st_size
        self.close = self.file.close
        self.position = threading.Lock()

    def read(self, offset: int, count: int) -> bytes:
        """Up to `count` bytes."""
        if not 0 <= offset < self.size:
            return b""
        with self.position:
            self.file.seek(offset)
            return self.file.read(min(count, self.size - offset))

    def array(self, offset: int, count: int, dtype: str) -> np.ndarray:
        """Exactly `count` values."""
        if offset < 0 or offset + count * np.dtype(dtype).itemsize > self.size:
            raise InputError("The file ends in the middle of its data. Copy it again.")
        result = np.empty(count, dtype)
        view, done = result.view(np.uint8).data, 0
        while done < len(view):
            if not (got := self._read_into(view[done:], offset + done)):
                raise InputError("The file shrank while it was read. Wait until it is complete.")
            done += got
        return result

    def _read_into(self, view: memoryview, offset: int) -> int:
        if hasattr(os, "preadv"):  # for which no thread waits for another
            return os.preadv(self.file.fileno(), [view], offset)
        with self.position:
            self.file.seek(offset)
            return self.file.readinto(view)
