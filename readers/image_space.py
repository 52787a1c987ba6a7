"""Spectra that are already on a grid, as the k-space readouts that `csi` turns back into them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from readers.source import ReadOptions, Source, require_at_most
from recon_core.errors import InputError
from recon_core.fourier.encoding import GridEncoding, central_encodes
from recon_core.limits import MAX_CHANNELS, MAX_FRAMES, MAX_MATRIX, MAX_SLICES, require_memory
from recon_core.model.geometry import Grid, transform
from recon_core.model.header import Header
from recon_core.model.readout import NOWHERE, Flag, Readout, counters, placement

CLASSIC_3D = (
    "The slice order and position of Siemens 3D CSI exports are unconfirmed. Check them on a phantom."
)
MAX_AVERAGES = 1_000_000
WATER_ONLY = "The file holds a water reference and nothing else, so the spectrum is that of water."


class Frame(NamedTuple):
    """The MRD flags and the loop counters, by name, of one spectrum at each voxel."""

    flags: int
    counters: Mapping[str, int]


def looped(lengths: Mapping[str, int]) -> list[Frame]:
    """The frames of nested loops, the last fastest."""
    return [Frame(0, dict(zip(lengths, steps, strict=True))) for steps in np.ndindex(*lengths.values())]


def dwell_time(stated_s: float, options: ReadOptions) -> float:
    """The user's dwell time in seconds, or else the file's."""
    dwell_s = options.dwell_s or stated_s
    if not 0 < dwell_s < 1:
        raise InputError("The file states no plausible dwell time. Give it with --dwell-us.")
    return dwell_s


def stated_averages(value: Any) -> int:
    """The count in a header's field. Anything else gives 0 and no refusal, as no spectrum depends on it."""
    try:
        count = float(value)
    except (TypeError, ValueError, OverflowError):
        return 0
    return int(count) if 1 <= count <= MAX_AVERAGES and count.is_integer() else 0


def image_source(
    name: str,
    files: list[Path],
    header: Header,
    grid: Grid | None,
    data: np.ndarray,
    dwell_s: float,
    *,
    frames: Sequence[Frame] = (Frame(0, {}),),
    start_s: float = 0.0,
) -> Source:
    """`data` is (read, phase, slice, frames, channels, time), in our sense of frequency.

    A grid with `thickness_mm` is a stack of slices, and None is an unknown geometry. The header's matrix,
    FOV and slices are filled in.
    """
    _check(data)
    slabs = [grid]
    if grid is not None and grid.thickness_mm is not None:
        middle = (np.array(grid.shape) - 1) / 2
        centres = transform(grid.affine, np.array([[*middle[:2], z] for z in range(grid.shape[2])]))
        fov_mm = np.array([*grid.fov_mm[:2], grid.thickness_mm])
        slabs = [Grid((*grid.shape[:2], 1), fov_mm, centre, grid.axes) for centre in centres]
    require_at_most(MAX_SLICES, len(slabs), "slices", "Split the file")
    shape = (data.shape[0], data.shape[1], data.shape[2] // len(slabs))
    x, y, z = slabs[0].fov_mm.tolist() if slabs[0] else (0.0, 0.0, 0.0)
    header = replace(header, matrix=shape, fov_mm=(x, y, z), slices=len(slabs))
    header = header.having(format_version=1, image_space=True)
    k = central_encodes(shape)
    count = len(k) * len(slabs) * data.shape[3]

    def readouts() -> Iterator[Readout]:
        encoding, sent = GridEncoding(k, shape), 0
        for index, frame in enumerate(frames):
            for number, (slab, image) in enumerate(zip(slabs, np.split(data, len(slabs), 2), strict=True)):
                voxels = np.ascontiguousarray(image[:, :, :, index], np.complex64)
                signals = encoding.forward(voxels.reshape(len(k), *data.shape[4:]))
                place = placement(slab.centre_mm, slab.axes) if slab else NOWHERE
                counted = counters(slice=number, **frame.counters)
                for encode, samples in zip(k, signals, strict=True):
                    sent += 1
                    yield Readout(
                        samples,
                        dwell_s,
                        k=encode[None].copy(),
                        flags=frame.flags | Flag.LAST_IN_MEASUREMENT * (sent == count),
                        counters=counted,
                        placement=place,
                        user_float=(start_s * 1e3, *(0.0,) * 7),
                    )

    return Source(name, files, header, readouts, count)


def _check(data: np.ndarray) -> None:
    require_at_most(MAX_MATRIX, max(data.shape[:3]), "voxels along one axis", "Split the file")
    require_at_most(MAX_FRAMES, data.shape[3], "frames", "Split the file")
    require_at_most(MAX_CHANNELS, data.shape[4], "channels", "Split the file")
    require_memory(8 * data.size * (1 + 3 / data.shape[3]), "Transforming these spectra", "Crop them")
    if not all(np.isfinite(plane).all() for plane in data):
        raise InputError("Some samples are not numbers. Set the empty voxels to zero and save it again.")
