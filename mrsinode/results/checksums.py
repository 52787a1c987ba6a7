"""The checksums of input files. Nothing heavy is imported, so that they can start before all else."""

import hashlib
import os
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

PIECE_BYTES = 8 << 20  # large, as a thread that hashes must wait for the interpreter after each piece


def _parts(path: Path) -> Iterator[Path]:
    """The file, or a folder's files at any depth, as a DICOM series is searched for."""
    if not path.is_dir():
        yield path
        return
    for entry in sorted(path.iterdir(), key=lambda own: own.name):  # Windows would order paths without case
        if entry.is_file() or (entry.is_dir() and not entry.is_symlink() and os.access(entry, os.R_OK)):
            yield from _parts(entry)


def _checksum(path: Path, stop: threading.Event) -> dict[str, Any]:
    """A folder's checksum is that of its files, joined in the order of their names."""
    digest, size = hashlib.sha256(), 0
    for part in _parts(path):
        piece = memoryview(bytearray(min(part.stat().st_size + 4096, PIECE_BYTES)))
        with part.open("rb", buffering=0) as file:
            while count := file.readinto(piece):
                if stop.is_set():
                    raise CancelledError
                digest.update(piece[:count])
                size += count
    return {"name": path.name, "bytes": size, "sha256": digest.hexdigest()}


def describe_input(role: str, path: Path) -> dict[str, Any]:
    """An entry of the summary's `inputs`."""
    return {"role": role, **_checksum(path, threading.Event())}


class Checksums:
    """Takes them on a thread of its own. Leaving the block gives up on the rest, so no refusal waits."""

    def __init__(self) -> None:
        self._thread, self._stop = ThreadPoolExecutor(1, "checksum"), threading.Event()
        self._started: dict[Path, Future[dict[str, Any]]] = {}

    def start(self, *paths: Path) -> None:
        for path in paths:
            if path not in self._started:
                self._started[path] = self._thread.submit(_checksum, path, self._stop)

    @property
    def busy(self) -> bool:
        return not all(checksum.done() for checksum in self._started.values())

    def describe(self, role: str, path: Path) -> dict[str, Any]:
        """As `describe_input`, when it is ready."""
        self.start(path)
        return {"role": role, **self._started[path].result()}

    def __enter__(self) -> "Checksums":
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.shutdown(cancel_futures=True)
