"""What the counters tell of a converted scan whose header was made for imaging.

Such a header has no nucleus, voxel, vector size or sequence name. It gives a single voxel a 2 × 2 matrix,
the 500 mm FOV of the slice group and position 0. Each conclusion that could be wrong leaves a note.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from readers.siemens.completeness import checked_without_protocol, surplus_repeats
from readers.siemens.header import MIN_IMAGE_LINES, repeat_counters, time_of_day
from readers.siemens.mdh import LIN, PAR, PHS, SEG, Mdh
from readers.siemens.rings import are_rings
from readers.source import mark_partial
from recon_core.model.geometry import as_shape
from recon_core.model.header import Header
from recon_core.model.readout import COUNTER, NOWHERE, Flag, Readout

REMEDY = "Convert the scan with the files that `mrsinode stylesheet` writes."
RINGS_LACK = (
    "This is a concentric-ring scan, and its header lacks the spectral points (alICEProgramPara), the "
    f"matrix and the slab. {REMEDY}"
)
NO_VOXEL = f"The header does not state the voxel, the sequence or the oversampling. {REMEDY}"
WATER_RATIO = 3.0  # of the first samples' sizes, above which a scan is plainly not suppressed
FIRST_SAMPLES = 64
MAX_EXTRA_SHARE = 1 / 8  # of the samples that a sequence adds around a power of two


@dataclass(frozen=True)
class Guesses:
    """The header as it should have been, and what `label` changes in each readout to match."""

    header: Header
    unplaced: bool = False
    water_in_phs: bool = False
    signal: tuple[int, float] = (0, 0.0)  # its samples and dwell, for noise whose dwell was made up

    def label(self, readout: Readout) -> Readout:
        samples = readout.shape[1]
        if self.unplaced:
            readout.placement = NOWHERE
        if readout.role == "noise":
            if samples == self.signal[0] and _is_made_up(readout.dwell_s, samples):
                readout.dwell_s = self.signal[1]
            return readout
        if self.water_in_phs and readout.role == "signal" and not readout.counters[COUNTER["phase"]]:
            readout.flags |= Flag.WATER
        if self.signal[0] and not any(readout.discard):
            readout.discard = _extra_samples(samples, readout.user_int[4])
        return readout


def _is_made_up(dwell_s: float, samples: int) -> bool:
    """siemens_to_ismrmrd takes any noise readout for that of an imaging sequence: 130 Hz a pixel."""
    return math.isclose(dwell_s * samples, 1 / 130, rel_tol=1e-3) or math.isclose(
        dwell_s, 76800 // samples * 1e-7, rel_tol=1e-6
    )


def _extra_samples(samples: int, leading: int) -> tuple[int, int]:
    """The converter leaves the count of leading samples in user_int[4]. A power of two follows them."""
    spare = samples - 2 ** int(math.log2(max(samples, 1)))
    return (leading, spare - leading) if 0 < leading <= spare <= MAX_EXTRA_SHARE * samples else (0, 0)


def guess(header: Header, heads: Sequence[Readout], readouts: Callable[[], Iterator[Readout]]) -> Guesses:
    first = next((head for head in heads if head.role == "signal"), None)
    if first is None:
        return Guesses(header)
    signal = [Mdh.of_converted(head, is_vb=False) for head in heads if head.role == "signal"]
    if are_rings(signal):
        return Guesses(header.having(lacking=RINGS_LACK))
    counters = np.array([head.counters for head in signal])
    siemens = "siemens" in header.exam.manufacturer.lower()
    averages = header.averages * siemens
    if siemens and not header.acquisition_time and (clock := time_of_day(first.time_stamp)):
        header = header.having(acquisition_time=clock, series_number=None)
    if not header.states(Header.repeat_counters):
        header = header.having(repeat_counters=repeat_counters(averages, False, counters))
    timing = (first.shape[1], first.dwell_s) if siemens else (0, 0.0)
    if counters[:, [LIN, PAR, SEG]].any() or max(header.matrix[1:]) > 2 or header.matrix == (1, 1, 1):
        if siemens:
            header = checked_without_protocol(_grid_header(header, counters, first), signal)
        return Guesses(header, signal=timing)
    water = (
        set(counters[:, PHS].tolist()) == {0, 1}
        and not any(head.role == "water" for head in heads)
        and _phs_0_is_unsuppressed(readouts())
    )
    if water:
        signal = [head for head in signal if head.counters[PHS]]
        header = header.noting("Phs 0 is far stronger than Phs 1, so it was taken as the water reference.")
    sized = header.voi_thickness_mm > 0
    header = replace(header, matrix=(1, 1, 1), fov_mm=(0.0, 0.0, 0.0)).having(format_version=1)
    header = _with_repeats_checked(header if sized else header.noting(NO_VOXEL), signal, averages)
    return Guesses(header, not (sized and any(first.placement[:3])), water, timing)


def _phs_0_is_unsuppressed(readouts: Iterator[Readout]) -> bool:
    sizes: dict[int, float] = {}
    for readout in readouts:
        if readout.role == "signal":
            size = np.linalg.norm(readout.data[:, :FIRST_SAMPLES].astype(complex))
            sizes.setdefault(readout.counters[COUNTER["phase"]], float(size))
            if len(sizes) == 2:
                return sizes[0] > WATER_RATIO * sizes[1]
    return False


def _with_repeats_checked(header: Header, signal: Sequence[Mdh], averages: int) -> Header:
    if len(signal) < averages:
        return mark_partial(
            header,
            f"The scan is partial: it has {len(signal)} of {averages} averages. If the sequence takes its "
            "water reference first, the spectrum may be that.",
        )
    return header.noting(*surplus_repeats(signal, header.repeat_counters, averages))


def _grid_header(header: Header, counters: np.ndarray, first: Readout) -> Header:
    """The header of an encoded scan. The converter's `encodedSpace` is twice as wide as the image."""
    low, high = counters.min(axis=0), counters.max(axis=0)
    encoded = as_shape(header.encoded_space)
    for_imaging = encoded[0] == 2 * header.matrix[0] and not header.states(Header.spectral_points)
    if for_imaging and first.shape[1] == encoded[0] and high[LIN] >= MIN_IMAGE_LINES and not high[SEG]:
        return header.having(scan_kind="imaging")
    if for_imaging:  # its number of images is the protocol's stale one, even in 2D
        header = replace(header, matrix=(header.matrix[0], *encoded[1:]))
    if header.states(Header.layout) or high[SEG] or not high[LIN] or high[PHS] < 2:
        return header
    header = header.noting("Lin and Phs count and Seg does not, so the scan was read as one from VB.")
    axes, matrix = [LIN, PHS, PAR], np.array(header.matrix)
    final = np.where(high[axes] >= matrix, (low + high + 1)[axes] // 2 * 2, matrix)
    repeats = repeat_counters(0, True, counters)
    return header.having(layout="siemens-vb", final_matrix=final, repeat_counters=repeats)
