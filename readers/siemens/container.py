"""The structure of a TWIX file: its measurements, and the walk over their readouts in time order."""

import struct
from dataclasses import dataclass

import numpy as np

from readers.siemens.mdh import Mdh, mrd_flags
from readers.source import BinaryFile
from recon_core.errors import InputError
from recon_core.limits import MAX_CHANNELS, MAX_READOUT_BYTES

MAX_PROTOCOL_BYTES = 64 << 20
END, SYNC = 1 << 0, 1 << 5
RAID_ENTRY = struct.Struct("<8xQ72x64s")  # a measurement's start and protocol name
# length, time stamp, mask, samples, channels, counters, cut-offs; ICE and free parameters, position
VB_HEAD = struct.Struct("<I8xI4xQ2H14H2H16x4H4H3f20x")
VD_HEAD = struct.Struct("<I8xI24xQ2H14H2H16x3f16x24H4H8x")
VD_CHANNEL_HEAD_BYTES = 32
LENGTH_BITS = 0x1FFFFFF  # of a header's first word
VB_CHANNEL_ID, VD_CHANNEL_ID = 62, 12  # its place in a channel's header, in 16-bit words


@dataclass(frozen=True)
class Measurement:
    file: BinaryFile
    is_vb: bool
    start: int
    end: int
    name: str = ""

    @property
    def data_start(self) -> int:
        return self.start + int.from_bytes(self.file.read(self.start, 4), "little")

    def protocol_text(self) -> str:
        length = self.data_start - self.start
        if not 8 < length <= MAX_PROTOCOL_BYTES or self.data_start > self.file.size:
            raise InputError(
                "The protocol is cut short or corrupt, so there is no whole readout. Export the scan again."
            )
        return self.file.read(self.start, length).decode("latin-1")

    def walk(self) -> tuple[list[Mdh], bool]:
        """The headers of all whole readouts, and whether the end marker was reached."""
        layout = VB_HEAD if self.is_vb else VD_HEAD
        offset = self.data_start
        found: list[Mdh] = []
        while len(raw := self.file.read(offset, layout.size)) == layout.size and offset < self.end:
            v = layout.unpack(raw)
            declared, mask, samples, channels = v[0] & LENGTH_BITS, v[2], v[3], v[4]
            if mask & END:
                return found, True
            if mask & SYNC:
                if declared < layout.size:
                    break
                offset += declared
                continue
            # The declared length is unreliable when readouts are packed, so it is computed.
            length = self._lead() + channels * (self._channel_head() + 8 * samples)
            plausible = samples and 0 < channels <= MAX_CHANNELS and length <= MAX_READOUT_BYTES
            if not plausible or offset + length > self.end:
                break
            ice, free, position = (
                (v[21:25], v[25:29], v[29:32]) if self.is_vb else (v[24:48], v[48:52], v[21:24])
            )
            found.append(
                Mdh(offset, v[1], mrd_flags(mask), samples, channels, v[5:19], v[19:21], ice, free, position)
            )
            offset += length
        return found, False

    def _lead(self) -> int:
        return 0 if self.is_vb else VD_HEAD.size

    def _channel_head(self) -> int:
        return VB_HEAD.size if self.is_vb else VD_CHANNEL_HEAD_BYTES

    def _block(self, mdh: Mdh) -> np.ndarray:
        width = self._channel_head() // 8 + mdh.samples
        values = self.file.array(mdh.offset + self._lead(), mdh.channels * width, "<c8")
        return values.reshape(mdh.channels, width)

    def samples(self, mdh: Mdh) -> np.ndarray:
        """(channels, samples), as a view that steps over the channel headers."""
        return self._block(mdh)[:, -mdh.samples :]

    def channel_ids(self, mdh: Mdh) -> list[int]:
        return self._block(mdh).view("<u2")[:, VB_CHANNEL_ID if self.is_vb else VD_CHANNEL_ID].tolist()


def measurements(file: BinaryFile) -> list[Measurement]:
    """A VB file is one measurement; later files begin with a table of them."""
    first, count = struct.unpack("<2I", file.read(0, 8))
    if first != 0:
        return [Measurement(file, True, 0, file.size)]
    table = file.read(8, count * RAID_ENTRY.size)
    if len(table) < count * RAID_ENTRY.size:
        raise InputError(
            "The table of measurements is cut short, so there is no whole readout. Export the scan again."
        )
    entries = list(RAID_ENTRY.iter_unpack(table))
    found = []
    for start, name in entries:
        # The table's lengths can be zero in whole files, so a measurement ends where the next begins.
        end = min([later for later, _ in entries if later > start] + [file.size])
        found.append(Measurement(file, False, start, end, name.partition(b"\0")[0].decode("latin-1")))
    return found
