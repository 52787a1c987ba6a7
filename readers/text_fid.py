"""One FID as text: a line for each sample, with its real and imaginary part."""

import re
from pathlib import Path

import numpy as np

from readers.source import ReadOptions
from readers.tables import number_rows
from readers.text import number, read_text
from recon_core.errors import InputError
from recon_core.model.facts import stating
from recon_core.model.geometry import Grid
from recon_core.model.header import Header, normalise_nucleus
from recon_core.model.spectra import Spectra

SUFFIXES = (".txt", ".csv", ".tsv")
MIN_POINTS, MAX_POINTS = 16, 1 << 16
HANDEDNESS = (
    "A text FID does not state its sense of frequency. If the spectrum is mirrored, add or drop --conjugate."
)


def read_text_fid(path: Path, options: ReadOptions, conjugate: bool = False) -> tuple[Header, Spectra]:
    lines = number_rows(read_text(path))
    if lines and not re.search(r"\d", "".join(lines[0][1])):  # the columns' names
        del lines[0]
    if not MIN_POINTS <= len(lines) <= MAX_POINTS:
        raise InputError(f"There are {len(lines)} samples, but a FID needs {MIN_POINTS} to {MAX_POINTS}.")
    fid = np.array([_sample(n, line) for n, line in lines], np.complex64)
    if not (options.frequency_mhz and options.dwell_us and options.nucleus):
        raise InputError("A text FID states no constants. Give --frequency-mhz, --dwell-us and --nucleus.")
    header = Header(
        options.frequency_mhz * 1e6,
        nucleus=normalise_nucleus(options.nucleus),
        parameters=stating(geometry_known=False),
        notes=(HANDEDNESS,),
    )
    data = (fid.conj() if conjugate else fid).reshape(1, 1, 1, 1, -1)
    grid = Grid((1, 1, 1), np.ones(3))
    dwell_s = options.dwell_s
    return header, Spectra(data, dwell_s, header.frequency_hz, header.nucleus, header.centre_ppm, grid, "fit")


def _sample(index: int, cells: list[str]) -> complex:
    if len(cells) != 2:
        raise InputError(f"Line {index} must hold two numbers: the real and the imaginary part.")
    value = complex(*(number(cell, f"Each value on line {index}") for cell in cells))
    if max(abs(value.real), abs(value.imag)) > 1e30:
        raise InputError(f"Line {index} holds a value above 1e30. Scale the FID down.")
    return value
