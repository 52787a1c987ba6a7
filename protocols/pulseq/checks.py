"""Checks a written sequence against the scanner's limits, as pypulseq reads it back."""

import re
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from protocols.pulseq.library import pypulseq
from protocols.pulseq.limits import Limits
from protocols.pulseq.writer import system
from recon_core.errors import InputError

BLOCKS = re.compile(r"(?<=\[BLOCKS\]\n).*?\n(?=\n)", re.S)


@dataclass(frozen=True)
class Peaks:
    """Named as the limits are. Gradient and slew are of the vector sum, so they hold at any orientation."""

    max_gradient_mt_m: float
    max_slew_t_m_s: float
    max_b1_ut: float


def check(text: str, limits: Limits) -> Peaks:
    sequence = _distinct_blocks(text, limits)
    good, errors = sequence.check_timing()
    if not good:
        raise InputError(
            f"The sequence fails pypulseq's timing check ({errors[0].error_type} of {errors[0].event}). "
            "Check the rasters and dead times in --scanner."
        )
    gradient, slew, b1 = np.max([_peaks(sequence.get_block(n)) for n in sequence.block_events], axis=0)
    peaks = Peaks(*(np.array([gradient * 1e3, slew, b1 * 1e6]) / limits.gamma_hz_t).tolist())
    for name, value in vars(peaks).items():
        if value > (limit := getattr(limits.scanner, name)):
            raise InputError(f"The sequence reaches {value:.6g}, past the scanner's {name} of {limit:g}.")
    return peaks


def _distinct_blocks(text: str, limits: Limits) -> Any:
    """The sequence with each block once, and without labels. Every gradient starts and ends at zero."""

    def thinned(found: re.Match[str]) -> str:
        rows = dict.fromkeys(" ".join(line.split()[1:-1]) for line in found[0].splitlines())
        return "".join(f"{number} {row} 0\n" for number, row in enumerate(rows, 1))

    sequence = pypulseq().Sequence(system(limits))
    with TemporaryDirectory() as folder:
        path = Path(folder) / "distinct.seq"
        path.write_text(BLOCKS.sub(thinned, text, count=1))
        sequence.read(str(path), detect_rf_use=False, remove_duplicates=False)
    return sequence


def _corners(gradient: Any) -> tuple[np.ndarray, np.ndarray]:
    if gradient.type == "trap":
        times = np.cumsum([gradient.delay, gradient.rise_time, gradient.flat_time, gradient.fall_time])
        return np.rint(times * 1e6), gradient.amplitude * np.array([0, 1, 1, 0])
    return np.rint((gradient.delay + gradient.tt) * 1e6), gradient.waveform


def _peaks(block: Any) -> tuple[float, float, float]:
    b1 = 0.0 if block.rf is None else np.abs(block.rf.signal).max()
    axes = [_corners(gradient) for gradient in (block.gx, block.gy, block.gz) if gradient is not None]
    if not axes:
        return 0.0, 0.0, b1
    times_us = np.unique(np.concatenate([times for times, _ in axes]))
    values = np.array([np.interp(times_us, *axis) for axis in axes])
    slew = 1e6 * np.linalg.norm(np.diff(values), axis=0) / np.diff(times_us)
    return np.linalg.norm(values, axis=0).max(), slew.max(), b1
