"""A sequence's text and signature, and the file among many that has a given signature."""

import hashlib
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from readers.text import decode
from recon_core.errors import InputError

MAX_FILE_BYTES, TAIL_BYTES = 64 << 20, 4096
MAX_ENTRIES = 100_000  # of a folder and those below it
MARK = "\n[SIGNATURE]"
HASH = re.compile(r"^[ \t]*Hash[ \t]+([0-9a-fA-F]{32,64})[ \t]*$", re.M)
ALGORITHMS = {32: "md5", 40: "sha1", 64: "sha256"}  # by the length of the hash


@dataclass(frozen=True)
class Signed:
    """A file's text, and the signature that a scanner would record for it."""

    path: Path
    text: str
    signature: str


def read_signed(path: Path) -> Signed:
    """Refuses a file that is not what was signed. One without a signature gets the MD5 of its text."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: This is not a regular file. Give a .seq file.")
    if path.stat().st_size > MAX_FILE_BYTES:
        raise InputError(f"{path}: It is larger than the limit of {MAX_FILE_BYTES >> 20} MB for a sequence.")
    text = decode(raw := path.read_bytes())
    if not re.search(r"^[ \t]*\[VERSION\]", text[: 1 << 20], re.M):
        raise InputError(f"{path}: This is not a Pulseq file of format 1.2 or later. Give the scan's .seq.")
    body, _, tail = text.partition(MARK)
    if not (stated := HASH.search(tail)):
        return Signed(path, body, _digest("md5", body.encode()))
    signature = stated[1].lower()
    algorithm = ALGORITHMS.get(len(signature), "md5")
    if not any(_digest(algorithm, form) == signature for form in _as_written(raw, body)):
        raise InputError(
            f"{path}: The sequence does not match its own signature, so it was edited or damaged. "
            "Give the file as it was written."
        )
    return Signed(path, body, signature)


def _digest(algorithm: str, content: bytes) -> str:
    return hashlib.new(algorithm, content, usedforsecurity=False).hexdigest()


def _as_written(raw: bytes, body: str) -> Iterator[bytes]:
    """What the writer may have signed, before an editor changed the line ends or the spaces at them."""
    yield body.encode()
    yield raw.partition(MARK.encode())[0]
    yield body.replace("\n", "\r\n").encode()
    if found := re.search(r"\[DEFINITIONS\]\n(.*?\n)\n", body, re.S):  # both toolboxes end these in a space
        yield (body[: found.start(1)] + found[1].replace("\n", " \n") + body[found.end(1) :]).encode()


def find(places: Sequence[Path], signature: str) -> Signed | None:
    """The first of these files, or of the .seq files below these folders, that has the signature."""
    damaged = None
    for path in (path for place in places for path in _candidates(place, signature)):
        try:
            if (signed := read_signed(path)).signature == signature:
                return signed
        except InputError as error:
            if path in places or _stated(path) == signature:
                damaged = damaged or error
    if damaged:
        raise damaged
    return None


def _candidates(place: Path, signature: str) -> Iterator[Path]:
    """Only a file's end is read, unless it has no signature and no other file has this one."""
    if not place.is_dir():
        yield place
        return
    unsigned = []
    for path in _files_below(place):
        with suppress(OSError):
            if (stated := _stated(path)) == signature:
                yield path
            elif not stated:
                unsigned.append(path)
    yield from unsigned


def _stated(path: Path) -> str:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - TAIL_BYTES, 0))
        found = HASH.search(decode(file.read().replace(b"\0", b"")))
    return found[1].lower() if found else ""


def _files_below(folder: Path) -> Iterator[Path]:
    entries = 0
    for parent, folders, names in os.walk(folder):
        if (entries := entries + len(folders) + len(names)) > MAX_ENTRIES:
            raise InputError(f"{folder} holds more than {MAX_ENTRIES} files. Give --seq a smaller folder.")
        folders.sort()
        paths = (Path(parent, name) for name in sorted(names) if name.lower().endswith(".seq"))
        yield from filter(Path.is_file, paths)
