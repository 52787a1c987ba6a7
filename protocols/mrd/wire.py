"""MRD stream messages: a little-endian id and its payload, the same on a socket and in a file.

A message has no overall length, so an unknown id cannot be skipped and ends the stream.
"""

import math
import struct
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from protocols.mrd import VERSION_2, acquisition, image
from protocols.text import western
from recon_core.errors import InputError
from recon_core.limits import MAX_READOUT_BYTES, MAX_TEXT_BYTES
from recon_core.model.readout import Readout

MAX_OBJECT_BYTES = 1 << 30  # an image or a DICOM object
CONFIG_NAME_BYTES = 1024  # with its closing NUL
ARRAY_ITEM_BYTES = {1: 2, 2: 2, 3: 4, 4: 4, 5: 4, 6: 8, 7: 8, 8: 16}  # by MRD's data type
MAX_ARRAY_DIMENSIONS = 32
Chunks = list[bytes | memoryview]


class Id(IntEnum):
    CONFIG_NAME = 1
    CONFIG_TEXT = 2
    HEADER = 3
    CLOSE = 4
    TEXT = 5
    QUERY = 6
    RESPONSE = 7
    ERROR = 8
    ACQUISITION = 1008
    DICOM = 1018
    DEPENDENCY = 1019
    IMAGE = 1022
    WAVEFORM = 1026
    ARRAY = 1030


@dataclass(frozen=True)
class Message:
    """`value` is text, a `Readout`, an `Image`, (name, bytes) for DICOM, (correlation id, text) or None."""

    id: Id
    value: Any = None


class Decoder:
    """Reads messages through `read_into`, which fills part of a buffer and returns 0 at the end.

    EOFError means that the stream ended without a close. `raw` holds the bytes of the last message.
    """

    def __init__(
        self, read_into: Callable[[memoryview], int | None], max_object_bytes: int = MAX_OBJECT_BYTES
    ) -> None:
        self.read_into, self.max_object_bytes = read_into, max_object_bytes
        self.raw: Chunks = []

    def take(self, count: int, limit: int = MAX_TEXT_BYTES) -> np.ndarray:
        if count > limit:
            raise InputError(
                f"A message claims {count} bytes, past the limit of {limit >> 20} MB. The data are corrupt."
            )
        buffer = np.empty(count, np.uint8)
        view, done = buffer.data, 0
        while done < count:
            if not (got := self.read_into(view[done:])):
                raise EOFError
            done += got
        self.raw.append(view)
        return buffer

    def integer(self, size: int) -> int:
        return int.from_bytes(self.take(size).tobytes(), "little")

    def text(self, length_size: int) -> str:
        return decode_text(self.take(self.integer(length_size)).tobytes())

    def readout(self) -> Readout:
        head = self.take(acquisition.HEAD.size).tobytes()
        sizes = acquisition.sizes(head)
        trajectory = self.take(sizes.trajectory_bytes).view("<f4")
        data = self.take(sizes.data_bytes, MAX_READOUT_BYTES).view("<c8")
        return acquisition.unpack(head, trajectory, data.reshape(sizes.shape))

    def next(self) -> Message:
        self.raw = []
        number = self.integer(2)
        try:
            kind = Id(number)
        except ValueError:
            if number == int.from_bytes(b"ya", "little"):  # the start of "yardl"
                raise InputError(VERSION_2) from None
            raise InputError(
                f"MRD message id {number} is unknown or not supported, so the stream cannot be read on."
            ) from None
        return Message(kind, self._payload(kind))

    def _payload(self, kind: Id) -> Any:
        match kind:
            case Id.ACQUISITION:
                return self.readout()
            case Id.CONFIG_NAME:
                return decode_text(self.take(CONFIG_NAME_BYTES).tobytes().partition(b"\0")[0])
            case Id.CONFIG_TEXT | Id.HEADER | Id.TEXT:
                return self.text(4)
            case Id.ERROR | Id.DEPENDENCY:
                return self.text(8)
            case Id.QUERY | Id.RESPONSE:
                self.take(8 if kind == Id.QUERY else 0)
                return self.integer(8), self.text(8)
            case Id.IMAGE:
                head = self.take(image.HEAD.size).tobytes()
                dtype, shape = image.data_layout(head)
                meta = self.text(8)
                data = self.take(math.prod(shape) * dtype.itemsize, self.max_object_bytes)
                return image.unpack(head, meta, data.view(dtype).reshape(shape))
            case Id.DICOM:
                content = self.take(self.integer(4), self.max_object_bytes).tobytes()
                name, _ = self.text(8), self.text(8)
                return name, content
            case Id.WAVEFORM | Id.ARRAY:
                self.take(self._unused_bytes(kind), self.max_object_bytes)
        return None

    def _unused_bytes(self, kind: Id) -> int:
        """The size of the data of a message that nothing reads, from its head."""
        if kind == Id.WAVEFORM:
            samples, channels = struct.unpack_from("<2H", self.take(40).tobytes(), 28)
            return 4 * samples * channels
        data_type, _, dimensions = struct.unpack("<3H", self.take(6).tobytes())
        if data_type not in ARRAY_ITEM_BYTES or dimensions > MAX_ARRAY_DIMENSIONS:
            raise InputError("An MRD array has an unknown type or too many dimensions. The data are corrupt.")
        return ARRAY_ITEM_BYTES[data_type] * math.prod(self.take(8 * dimensions).view("<u8").tolist())


def decode_text(raw: bytes) -> str:
    try:
        return raw.decode().rstrip("\0")
    except UnicodeDecodeError:
        return western(raw).rstrip("\0")


def _counted(content: str | bytes, size: int) -> bytes:
    if isinstance(content, str):
        content = content.encode(errors="replace")  # a file name may hold bytes that are not UTF-8
    return len(content).to_bytes(size, "little") + content


def encode(kind: Id, value: Any = None) -> Chunks:
    """One message as buffers to write in order; large arrays are not copied."""
    start = struct.pack("<H", kind)
    match kind:
        case Id.CONFIG_NAME:
            return [
                start
                + value.encode(errors="replace")[: CONFIG_NAME_BYTES - 1].ljust(CONFIG_NAME_BYTES, b"\0")
            ]
        case Id.CONFIG_TEXT | Id.HEADER | Id.TEXT:
            return [start + _counted(value, 4)]
        case Id.ERROR | Id.DEPENDENCY:
            return [start + _counted(value, 8)]
        case Id.QUERY | Id.RESPONSE:
            reserved = bytes(8 if kind == Id.QUERY else 0)
            return [start + reserved + struct.pack("<Q", value[0]) + _counted(value[1], 8)]
        case Id.ACQUISITION:
            head, trajectory, samples = acquisition.pack(value)
            return [start + head + trajectory.tobytes(), samples.view(np.uint8).data]
        case Id.IMAGE:
            head, meta = image.pack(value)
            pixels = np.ascontiguousarray(value.data).ravel().view(np.uint8).data
            return [start + head + _counted(meta, 8), pixels]
        case Id.DICOM:
            name, content = value
            return [start + struct.pack("<I", len(content)), content, _counted(name, 8) + _counted(b"", 8)]
        case Id.CLOSE:
            return [start]
    raise ValueError(f"{kind.name} messages are read and dropped, never written.")
