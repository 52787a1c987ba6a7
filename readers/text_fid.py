"""One FID as text: a line for each sample, with its real and imaginary part."""

from pathlib import Path

import numpy as np

from readers.source import ReadOptions
from readers.tables.numbers import read_columns
from readers.text import read_text
from recon_core.errors import InputError
from recon_core.model.facts import stating
from recon_core.model.geometry import Grid
from recon_core.model.header import Header, normalise_nucleus
from recon_core.model.spectra import Spectra

SUFFIXES = (".txt", ".csv", ".tsv")
MIN_POINTS, MAX_POINTS = 16, 1 << 16
PARTS = {
    "real": r"(fid|signal|data)?(re|r[eé]el(le)?|real(part|teil)?|r)(\(.*\))?",
    "imaginary": r"(fid|signal|data)?(im|imag\w*|i)(\(.*\))?",
}
NUMBERING = r"n|index|row|sample|point"
HANDEDNESS = (
    "A text FID does not state its sense of frequency. If the spectrum is mirrored, add or drop --conjugate."
)


def read_text_fid(path: Path, options: ReadOptions, conjugate: bool = False) -> tuple[Header, Spectra]:
    fid, notes = _samples(read_text(path))
    if not (options.frequency_mhz and options.dwell_us and options.nucleus):
        raise InputError("A text FID states no constants. Give --frequency-mhz, --dwell-us and --nucleus.")
    header = Header(
        options.frequency_mhz * 1e6,
        nucleus=normalise_nucleus(options.nucleus),
        parameters=stating(geometry_known=False, readout_averages=0),
        notes=(HANDEDNESS, *notes),
    )
    data = (fid.conj() if conjugate else fid).reshape(1, 1, 1, 1, -1)
    grid = Grid((1, 1, 1), np.ones(3))
    dwell_s = options.dwell_s
    return header, Spectra(data, dwell_s, header.frequency_hz, header.nucleus, header.centre_ppm, grid, "fit")


def _samples(text: str) -> tuple[np.ndarray, list[str]]:
    """The FID, and a note on any column that it does not come from."""
    table = read_columns(text, PARTS, MAX_POINTS)
    if table.names[:1] == ["i"] and table.width == 3:  # which then counts the rows
        table.names[0] = "index"
    if len(table.rows) < MIN_POINTS:
        raise InputError(
            f"There are {len(table.rows)} samples, but a FID needs {MIN_POINTS} to {MAX_POINTS}."
        )
    parts, unknown = table.matching(PARTS, NUMBERING)
    if not table.names:
        if table.width != 2:
            raise InputError(
                f"Line {table.rows[0][0]} must hold two numbers: the real and the imaginary part."
            )
        parts = {"real": table.values(0), "imaginary": table.values(1)}
    if len(parts) < 2:
        raise InputError(f"The columns are {', '.join(table.names)[:80]}, but must be named real and imag.")
    fid = parts["real"] + 1j * parts["imaginary"]
    if (large := np.maximum(np.abs(fid.real), np.abs(fid.imag)) > 1e30).any():
        raise InputError(
            f"Line {table.rows[large.argmax()][0]} holds a value above 1e30. Scale the FID down."
        )
    notes = [f"The column {name!r} was not used." for name in unknown]
    return fid.astype(np.complex64), notes + table.doubt("real and imaginary")
