"""The measurement data header: what a Siemens scanner records of each readout."""

from functools import cache
from operator import itemgetter
from typing import NamedTuple

from recon_core.model.readout import Flag, Readout

LIN, AVE, SLI, PAR, ECO, PHS, REP, SET, SEG, IDA, IDB, IDC, IDD, IDE = range(14)
MRD_ORDER = (LIN, PAR, AVE, SLI, ECO, PHS, REP, SET, SEG, IDA, IDB, IDC, IDD, IDE)  # as converters have it
_from_mrd_order = itemgetter(*map(MRD_ORDER.index, sorted(MRD_ORDER)))
TICK_S = 2.5e-3  # of a time stamp
FLAG_OF_BIT = {
    1: Flag.RT_FEEDBACK, 2: Flag.HP_FEEDBACK, 11: Flag.LAST_IN_MEASUREMENT,
    14: Flag.PHASE_STABILISATION_REFERENCE, 15: Flag.PHASE_STABILISATION, 21: Flag.WATER,
    22: Flag.CALIBRATION, 23: Flag.CALIBRATION_AND_IMAGING,
    24: Flag.REVERSE, 25: Flag.NOISE, 28: Flag.FIRST_IN_SLICE, 29: Flag.LAST_IN_SLICE, 51: Flag.DUMMY,
}  # fmt: skip


@cache
def mrd_flags(mask: int) -> int:
    return sum(flag for bit, flag in FLAG_OF_BIT.items() if mask >> bit & 1)


class Mdh(NamedTuple):
    """One readout's header, with MRD's flags. `counters` run from Lin to Ide."""

    offset: int
    time_stamp: int
    flags: int
    samples: int
    channels: int
    counters: tuple[int, ...]
    cut_off: tuple[int, ...]
    ice: tuple[int, ...]
    free: tuple[int, ...]
    position: tuple[float, ...]

    @classmethod
    def of_converted(cls, readout: Readout, is_vb: bool) -> "Mdh":
        """What siemens_to_ismrmrd leaves of it. After VB, the free parameters are lost."""
        ints, floats = readout.user_int, [int(v) if abs(v) < 1 << 16 else 0 for v in readout.user_float]
        ice, free = (ints[:4], ints[4:7]) if is_vb else ((*ints[:7], 0, *floats), ())
        counters = _from_mrd_order(readout.counters)
        channels, samples = readout.shape
        return cls(
            0, readout.time_stamp, readout.flags, samples, channels, counters, readout.discard, ice, free,
            readout.placement[:3],
        )  # fmt: skip

    @property
    def is_signal(self) -> bool:
        calibration_only = self.flags & Flag.CALIBRATION and not self.flags & Flag.CALIBRATION_AND_IMAGING
        return not (self.flags & (Flag.NOISE | Flag.WATER | Flag.AUXILIARY) or calibration_only)

    @property
    def mrd_counters(self) -> tuple[int, ...]:
        return (*(self.counters[index] for index in MRD_ORDER), 0, 0, 0)

    def extra_samples(self, wanted: int) -> tuple[int, int]:
        """Samples before the echo top, and those left over after the `wanted` ones, if that is not zero."""
        spare = self.samples - wanted
        if spare <= 0 or not wanted:
            return (self.cut_off[0], self.cut_off[1]) if sum(self.cut_off) < self.samples else (0, 0)
        leading = self.cut_off[0] or sum(self.ice[4:5]) + sum(self.free[:1])  # VB has four ICE parameters
        leading = leading if leading < self.samples // 2 else 0
        return leading, max(spare - leading, 0)
