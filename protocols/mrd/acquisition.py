"""The 340-byte MRD acquisition header, to and from `Readout`."""

import struct
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from recon_core.errors import InputError
from recon_core.limits import MAX_CHANNELS, MAX_READOUT_BYTES
from recon_core.model.readout import Flag, Readout

# version, flags, time stamp, samples, available and active channels, discards, centre sample, encoding space,
# trajectory dimensions, dwell, position and directions, counters, user ints and floats
HEAD = struct.Struct("<HQ8xI12x3H128x5Hf12f12x17H8i8f")
ORIGIN = ((10, struct.Struct("<I")), (22, struct.Struct("<3I")), (230, struct.Struct("<3f")))  # by offset
MAX_TRAJECTORY_DIMENSIONS = 16


class Sizes(NamedTuple):
    samples: int
    channels: int
    dimensions: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.channels, self.samples

    @property
    def trajectory_bytes(self) -> int:
        return 4 * self.samples * self.dimensions

    @property
    def data_bytes(self) -> int:
        return 8 * self.samples * self.channels


def sizes(head: bytes) -> Sizes:
    """What follows this header, checked against the limits."""
    (flags,) = struct.unpack_from("<Q", head, 2)
    samples, _, channels = struct.unpack_from("<3H", head, 34)
    result = Sizes(samples, channels, struct.unpack_from("<H", head, 176)[0])
    if flags & Flag.COMPRESSED:
        raise InputError("The acquisitions are compressed, which is not supported. Send them uncompressed.")
    if (
        channels > MAX_CHANNELS
        or result.data_bytes > MAX_READOUT_BYTES
        or result.dimensions > MAX_TRAJECTORY_DIMENSIONS
    ):
        raise InputError(
            f"An acquisition claims {channels} channels, {samples} samples and {result.dimensions} "
            f"trajectory values, past the limits of {MAX_CHANNELS} channels, {MAX_READOUT_BYTES >> 20} MB "
            f"and {MAX_TRAJECTORY_DIMENSIONS} values. The data are corrupt."
        )
    return result


def unpack(head: bytes, trajectory: np.ndarray, samples: np.ndarray | Callable[[], np.ndarray]) -> Readout:
    """A readout from its header, its flat trajectory, and its samples (channels, samples)."""
    values = HEAD.unpack(head)
    return Readout(
        samples,
        dwell_s=float(f"{values[11]:.7g}") * 1e-6,  # the decimal that the sender's float32 stood for
        shape=(values[5], values[3]),
        k=trajectory.reshape(values[3], values[10]) if trajectory.size else None,
        flags=values[1],
        counters=values[24:41],
        discard=(values[6], values[7]),
        placement=values[12:24],
        encoding_space=values[9],
        user_int=values[41:49],
        user_float=values[49:57],
        time_stamp=values[2],
        origin=tuple(value for offset, part in ORIGIN for value in part.unpack_from(head, offset)),
    )


def unpack_head(head: bytes) -> Readout:
    """A readout whose samples and trajectory are zeros that take no memory."""
    own = sizes(head)
    trajectory = np.broadcast_to(np.float32(0), own.samples * own.dimensions)
    return unpack(head, trajectory, np.broadcast_to(np.complex64(0), own.shape))


def pack(readout: Readout) -> tuple[bytes, np.ndarray, np.ndarray]:
    """The header, the flat trajectory and the flat samples, all in their stored types."""
    channels, samples = readout.shape
    if samples > 0xFFFF:
        raise InputError(
            f"A readout has {samples} samples, and MRD holds at most 65535. Reconstruct the file directly."
        )
    k = np.zeros((1, 0)) if readout.k is None else readout.k
    k = np.broadcast_to(k, (samples, k.shape[1]))
    try:
        head = HEAD.pack(
            1, readout.flags, readout.time_stamp, samples, channels, channels, *readout.discard, 0,
            readout.encoding_space, k.shape[1], readout.dwell_s * 1e6, *readout.placement, *readout.counters,
            *readout.user_int, *readout.user_float,
        )  # fmt: skip
    except (struct.error, OverflowError) as error:
        raise InputError(
            f"A readout's header does not fit MRD ({error}). Reconstruct the file directly."
        ) from None
    if any(origin := readout.origin):
        whole = bytearray(head)
        for (offset, part), values in zip(ORIGIN, (origin[:1], origin[1:4], origin[4:]), strict=True):
            part.pack_into(whole, offset, *values)
        head = bytes(whole)
    return head, k.astype("<f4").ravel(), np.ascontiguousarray(readout.data, "<c8").ravel().view("<f4")
