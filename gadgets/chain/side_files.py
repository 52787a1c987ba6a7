"""Noise, water and reference scans that come in files of their own."""

from collections.abc import Callable, Iterator

import numpy as np

from gadgets.chain.run import Run
from readers.image_space import WATER_ONLY
from recon_core.errors import InputError
from recon_core.model.header import Header
from recon_core.model.plausible import doubts
from recon_core.model.readout import Flag, Readout

FREQUENCY_WARNING_PPM = 0.05
FREQUENCY_LIMIT_PPM = 100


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
        run.header = main.with_water(side.of_water())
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
