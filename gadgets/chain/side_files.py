"""Noise, water and reference scans that come in files of their own."""

import hashlib
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from gadgets.chain.run import Run
from readers.image_space import WATER_ONLY
from recon_core.errors import InputError
from recon_core.model.header import Header
from recon_core.model.plausible import doubts
from recon_core.model.readout import Flag, Readout

FREQUENCY_WARNING_PPM = 0.05
FREQUENCY_LIMIT_PPM = 100
# What a reader says of a reference that it found and left. That may be the file which --water names.
PASSED_OVER, BESIDE = r"^(The water reference .+?) was not used\. ", r"\1 does not match the scan. "
TELLING_SAMPLES = 32  # of each channel, spread over a readout


class Replacements:
    """The readouts that files supply in place of the scan's own.

    A file may hold the very readouts that the scan has, as when --water names the reference that the reader
    finds by itself. Nothing is lost then. The samples tell, whatever the files are called.
    """

    def __init__(self) -> None:
        self._unmatched: dict[str, Counter[bytes]] = {}

    def __contains__(self, role: str) -> bool:
        return role in self._unmatched

    def __bool__(self) -> bool:
        return bool(self._unmatched)

    def supply(self, role: str, readouts: Iterable[Readout]) -> Iterator[Readout]:
        """The readouts of a file, marked for their role."""
        supplied = self._unmatched.setdefault(role, Counter())
        for readout in readouts:
            supplied[_fingerprint(readout)] += 1
            yield assign_role(readout, role)

    def set_aside(self, run: Run, own: Readout) -> None:
        """Warn, unless the file has supplied this readout of the scan."""
        warning = f"The scan's own {own.role} readouts were set aside for those of --{own.role}."
        if warning in run.warnings:
            return  # and the samples need not be read
        unmatched, mark = self._unmatched[own.role], _fingerprint(own)
        unmatched[mark] -= 1
        if unmatched[mark] < 0:
            run.warn(warning)


def _fingerprint(readout: Readout) -> bytes:
    samples = readout.data[:, :: max(readout.shape[1] // TELLING_SAMPLES, 1)]
    return hashlib.sha256(samples.astype(np.complex64).tobytes()).digest()


def readouts_for(role: str, readouts: Callable[[], Iterator[Readout]]) -> Iterator[Readout]:
    """The file's readouts that are marked for the role; if there are none, its ordinary ones."""
    wanted = role if any(readout.role == role for readout in readouts()) else "signal"
    chosen = (readout for readout in readouts() if readout.role == wanted)
    if (first := next(chosen, None)) is None:
        raise InputError(f"The file has no readouts that can serve as --{role}. Give another.")
    yield first
    yield from chosen


def assign_role(readout: Readout, role: str) -> Readout:
    if role == "reference":
        readout.encoding_space = 1
    else:
        readout.flags |= Flag.NOISE if role == "noise" else Flag.WATER
    return readout


def check_side_header(run: Run, role: str, side: Header) -> None:
    """Refuse a file that cannot belong to the scan, and warn about one that may not."""
    main = run.header
    frames = {main.exam.frame_of_reference_uid, side.exam.frame_of_reference_uid}
    if len(frames - {""}) == 2:
        run.warn(
            f"The --{role} file has another frame of reference than the scan. "
            "Check that they belong together."
        )
    if role == "noise":
        return
    for note in (*side.notes, *doubts(side)):
        if note != WATER_ONLY:
            run.warn(f"--{role}: {note}")
    if role == "water":
        notes = (re.sub(PASSED_OVER, BESIDE, note) for note in main.notes)
        run.header = replace(main, notes=tuple(notes)).with_water(side.of_water())
        run.warnings[:] = [
            text for text in run.warnings if text in run.header.notes or text not in main.notes
        ]
        for note in run.header.notes:
            run.warn(note)
    offset_ppm = abs(side.frequency_hz / main.frequency_hz - 1) * 1e6 if side.frequency_hz else 0.0
    if offset_ppm > FREQUENCY_LIMIT_PPM:
        raise InputError(
            f"The --{role} scan is at {side.frequency_hz / 1e6:.4f} MHz and the scan at "
            f"{main.frequency_hz / 1e6:.4f} MHz. Give the reference of this scan."
        )
    if offset_ppm > FREQUENCY_WARNING_PPM:
        run.warn(
            f"The transmitter of the --{role} scan differs by {offset_ppm:.2f} ppm; "
            "spectra may be shifted by that."
        )
    encoded = np.array(side.matrix) > 1
    if (
        min(*side.fov_mm, *main.fov_mm) > 0
        and (np.abs(np.subtract(side.fov_mm, main.fov_mm))[encoded] > 0.5).any()
    ):
        raise InputError(
            f"The --{role} scan's field of view, {side.fov_mm} mm, is not the scan's, {main.fov_mm} mm. "
            "Give a reference with the same geometry."
        )
