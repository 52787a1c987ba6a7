"""SPAR/SDAT exports: coil-combined spectra in image space, already in our sense of frequency."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from readers.image_space import image_source, looped
from readers.philips.sets import beside, required
from readers.philips.spar import Spar, read_spar, requiring
from readers.source import ReadOptions, Source
from recon_core.errors import InputError
from recon_core.limits import require_memory
from recon_core.model.readout import Flag, Readout

UNCONFIRMED = (
    "The voxel order of Philips SDAT grids has not been confirmed on a real scan, beyond the outline of one "
    "brain. Compare a phantom's image with it once: `mrsinode check SCAN --against IMAGES`."
)


def from_vax(words: np.ndarray) -> np.ndarray:
    """VAX F floats from pairs of 16-bit words: ±(2²³ + fraction) × 2^(exponent − 152)."""
    high, low = words[0::2].astype(np.int32), words[1::2]
    exponent = high >> 7 & 255
    values = np.ldexp(((high & 127 | 128) << 16 | low).astype(np.float32), exponent - 152)
    values[exponent == 0] = 0
    return np.where(high >> 15, -values, values)


def open_sdat(path: Path, options: ReadOptions) -> Source:
    spar, source = _open(path, options)
    stem = re.sub(r"(?i)act$", "ref", path.stem) if path.stem.lower().endswith("_act") else path.stem + "_ref"
    found = beside(path, f"{stem}.SDAT") or beside(path, f"{stem}.SPAR")
    if found is None:
        return source
    try:
        other, water = _open(found, options)
        if (other.shape, other.nucleus) != (spar.shape, spar.nucleus) or (
            other.grid and spar.grid and not other.grid.same_box(spar.grid)
        ):
            raise InputError("Its volume or nucleus differs from the scan's.")
    except InputError as error:
        note = f"The water reference {found.name} was not used. {error}"
        return replace(source, header=source.header.noting(note))

    def readouts() -> Iterator[Readout]:
        for readout in water.readouts():
            readout.flags = Flag.WATER
            yield readout
        yield from source.readouts()

    return replace(
        source,
        header=source.header.with_water(water.header),
        files=source.files + water.files,
        readouts=readouts,
        count=source.count + water.count,
    )


def _open(path: Path, options: ReadOptions) -> tuple[Spar, Source]:
    files = [required(path, ".SPAR"), required(path, ".SDAT")]
    spar, size = read_spar(files[0]), files[1].stat().st_size
    voxels = math.prod(spar.shape)
    # `rows` may count one slice of a stack.
    rows = voxels if spar.rows * spar.shape[2] == voxels else spar.rows
    if rows % voxels or size != 8 * rows * spar.samples:
        raise InputError(
            f"{files[1].name} has {size} bytes, which does not fit the SPAR's {spar.rows} rows of "
            f"{spar.samples} samples for {voxels} voxels. Copy both files again."
        )
    require_memory(6 * size, "Reading this SDAT", "Export fewer spectra")
    data = from_vax(np.fromfile(files[1], "<u2")).view(np.complex64)
    data = data.reshape(-1, *spar.shape[::-1], 1, spar.samples).transpose(3, 2, 1, 0, 4, 5)
    header = spar.header.noting(UNCONFIRMED) if voxels > 1 else spar.header
    # As many rows as averages may be the single transients, or a series of means.
    header = header.having(readout_averages=0 if rows // voxels == spar.averages > 1 else spar.averages)
    frames = looped({"repetition": rows // voxels})
    source = image_source("Philips SPAR/SDAT", files, header, spar.grid, data, spar.dwell_s, frames=frames)
    return spar, requiring(source, spar, options)
