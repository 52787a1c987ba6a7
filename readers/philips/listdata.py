"""Raw .list/.data sets. The .list text has general information, and a row for each vector of the .data.

Samples are stored in our sense of frequency, one vector for each channel.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from readers.philips.sets import required
from readers.philips.spar import Spar, requiring, spar_beside
from readers.source import BinaryFile, ReadOptions, Source, mark_partial, require_at_most
from readers.text import number, read_text
from recon_core.errors import InputError
from recon_core.limits import MAX_CHANNELS, MAX_MATRIX, MAX_READOUT_BYTES, MAX_SLICES
from recon_core.model.geometry import as_shape
from recon_core.model.header import Header
from recon_core.model.readout import NOWHERE, Flag, Readout, counters, placement

MAX_INDEX_BYTES = 256 << 20
KEYS = ("mix", "dyn", "card", "echo", "loca", "extr1", "extr2", "aver", "kx", "ky", "kz")
INFO = re.compile(r"\.\s+(\d{1,5})\s+\d+\s+\d+\s([^:]*):(.*)")
UNCONFIRMED = (
    "The directions and half-voxel centring of Philips raw CSI have not been confirmed on a real scan. "
    "Run `mrsinode check SCAN --against EXPORT` once, and use the settings that it prints."
)
LOOPS = ("repetition", "phase", "contrast", "slice", "set", "user_0", "average")  # KEYS from dyn to aver
Vectors = tuple[tuple[int, ...], int, dict[int, int]]  # KEYS, samples, and each channel's offset


@dataclass(frozen=True)
class Index:
    info: dict[str, str]  # of the first mix, names in lower case
    kinds: np.ndarray
    columns: dict[str, np.ndarray]

    def numbers(self, name: str, *default: float) -> list[float]:
        values = [number(word, f"The list's {name}") for word in self.info.get(name, "").split()]
        if values and (len(values) != len(default) or max(map(abs, values)) > 1e6):
            raise InputError(f"The list's {name} is damaged. Export the scan again.")
        return values or list(default)


def read_index(path: Path) -> Index:
    info: dict[str, str] = {}
    names: list[str] = []
    kinds, rows = [], []
    text = read_text(path, MAX_INDEX_BYTES).lower()
    for line in map(str.strip, text.split("\n")):
        if line.startswith("#"):
            if (words := line[1:].split())[:1] == ["typ"] and "offset" in words:
                names = words[1:]
        elif line.startswith("."):
            if (match := INFO.match(line)) and int(match[1]) == 0:
                info.setdefault(match[2].strip(), match[3])
        elif line:
            kinds.append(line[:3])
            rows.append(line[3:])
    if not rows or not names or "end of data vector index" not in text:
        raise InputError(f"{path.name} has no whole index of data vectors. Copy it again.")
    if not {*KEYS, "chan", "size"} <= set(names):
        raise InputError(
            f"{path.name} has the columns of an imaging export, not kx, ky and kz. "
            "Export the raw data of a spectroscopy scan."
        )
    return Index(info, np.array(kinds), _columns(names, rows, path))


def _columns(names: list[str], rows: list[str], path: Path) -> dict[str, np.ndarray]:
    try:
        if not all(rows):
            raise ValueError
        table = np.loadtxt(rows, np.int64, comments=None, ndmin=2)
        columns = dict(zip(names, table.T, strict=True))
    except (ValueError, OverflowError):
        raise InputError(
            f"{path.name} has a row that is not {len(names)} whole numbers. Copy it again."
        ) from None
    order = np.argsort(columns["offset"], kind="stable")
    size, offset = columns["size"][order], columns["offset"][order]
    if (
        (size < 0) | (size % 8 > 0) | (size > MAX_READOUT_BYTES) | (offset < 0) | (offset > 1 << 60)
    ).any() or (offset[:-1] + size[:-1] > offset[1:]).any():
        raise InputError(f"{path.name} has impossible or overlapping sizes and offsets. Export it again.")
    return columns


@dataclass(frozen=True)
class _Axis:
    size: int  # voxels across the encoded FOV
    oversampling: float
    step: float  # our k for one encoding step
    turns: float  # the phase for one step that brings the middle of the kept range to u = 0


def open_list(path: Path, options: ReadOptions) -> Source:
    files = [required(path, ".list")]
    index = read_index(files[0])
    files.append(required(path, ".data"))
    spar, spar_files = spar_beside(path)
    files += spar_files
    header, signal, noise = _usable(spar.header, index, files[1].stat().st_size)
    keys = np.array([key for key, _, _ in signal])
    _check(keys)
    main = keys[keys[:, 0] == keys[:, 0].min()]
    axes = [_axis(index, name, main[:, 8 + i]) for i, name in enumerate("xyz")]
    locations = max(int(keys[:, 4].max()) + 1, int(index.numbers("number_of_locations", 1)[0]))
    require_at_most(MAX_SLICES, locations, "slices", "Split the scan")
    header, places = _placed(header, spar, axes, locations)
    dwell_s = options.dwell_s
    if spar_files and not dwell_s:
        factor = max(index.numbers("t_oversample_factor", 1)[0], 1)
        dwell_s, samples = spar.dwell_s / factor, min(signal, key=lambda v: v[0][0])[1]
        if abs(samples / factor - spar.samples) > 1:
            header = header.noting(
                f"The vectors have {samples} samples and the SPAR {spar.samples}, so its bandwidth may not "
                "be theirs. Check the ppm scale, or give --dwell-us.",
            )
    steps, turns = np.array([[axis.step, axis.turns] for axis in axes]).T
    channels, file = sorted(signal[0][2]), BinaryFile(files[1])

    def load(offsets: dict[int, int], samples: int, turn: float) -> np.ndarray:
        data = np.stack([file.array(offsets[channel], samples, "<c8") for channel in channels])
        if not np.isfinite(data).all():
            raise InputError(f"{files[1].name} has samples that are not numbers. Copy it again.")
        return data * np.complex64(np.exp(2j * np.pi * turn)) if turn else data

    def readouts() -> Iterator[Readout]:
        for _, samples, offsets in noise:
            shape = (len(channels), samples)
            yield Readout(partial(load, offsets, samples, 0.0), dwell_s, shape, flags=Flag.NOISE)
        for done, (key, samples, offsets) in enumerate(signal, start=1):
            yield Readout(
                partial(load, offsets, samples, float(turns @ key[8:])),
                dwell_s,
                (len(channels), samples),
                k=(steps * key[8:])[None],
                flags=Flag.WATER * key[0] | Flag.LAST_IN_MEASUREMENT * (done == len(signal)),
                counters=counters(**dict(zip(LOOPS, key[1:8], strict=True))),
                placement=places[key[4]],
            )

    details = {"vectors": dict(Counter(kind.upper() for kind in index.kinds.tolist()))}
    count = len(noise) + len(signal)
    source = Source("Philips list/data", files, header, readouts, count, file.close, details)
    return requiring(source, spar, options)


def _grouped(index: Index, chosen: np.ndarray, names: tuple[str, ...]) -> list[Vectors]:
    """Channels gathered into readouts, in order of acquisition. A repeated key starts another readout."""
    groups: dict[tuple[tuple[int, ...], int, int], dict[int, int]] = {}
    seen: Counter[tuple[tuple[int, ...], int]] = Counter()
    columns = [index.columns[name][chosen].tolist() for name in ("chan", "size", "offset", *names)]
    for channel, size, offset, *values in zip(*columns, strict=True):
        key = tuple(values)
        groups.setdefault((key, size // 8, seen[key, channel]), {})[channel] = offset
        seen[key, channel] += 1
    return [(key, samples, offsets) for (key, samples, _), offsets in groups.items()]


def _usable(header: Header, index: Index, file_bytes: int) -> tuple[Header, list[Vectors], list[Vectors]]:
    """The whole signal and noise readouts, with a note on everything that is left out."""
    size, is_signal = index.columns["size"], index.kinds == "std"
    ends = index.columns["offset"] + size
    present = (ends <= file_bytes) & (size > 0)
    channels = set(index.columns["chan"][is_signal].tolist())
    require_at_most(MAX_CHANNELS, len(channels), "channels", "Check the list")
    signal = [v for v in _grouped(index, is_signal & present, KEYS) if v[2].keys() == channels]
    if not signal:
        raise InputError("The .list and .data hold no readout with all its channels. Copy both again.")
    if (found := len(signal) * len(channels)) < is_signal.sum():
        header = mark_partial(
            header,
            f"Only {found} of the {is_signal.sum()} listed signal vectors make whole readouts; the .data has "
            f"{file_bytes} bytes of {ends.max()}. The result is partial.",
        )
    elif ends.max() > file_bytes or file_bytes - size.sum() >= size[is_signal].min():
        header = header.noting(
            f"The .data has {file_bytes} bytes, but the index lists {size.sum()}. Release 12 and later can "
            "omit rows, which makes later offsets wrong. Check the spectra.",
        )
    listed = _grouped(index, (index.kinds == "noi") & present, ("loca",))
    # A single signal channel beside many noise channels is their combination.
    noise = [v for v in listed if v[2].keys() == channels or (len(channels) > 1 and v[2].keys() > channels)]
    if listed and not noise:
        header = header.noting("The noise channels are not those of the signal, so they were not used.")
    if others := Counter(index.kinds[~is_signal & (index.kinds != "noi")].tolist()):
        counts = ", ".join(f"{count} {kind.upper()}" for kind, count in others.most_common(6))
        header = header.noting(f"Rejected, correction and navigator vectors were left out: {counts}.")
    if "sign" in index.columns and (index.columns["sign"][is_signal] < 0).any():
        header = header.noting(
            "Some vectors have sign −1. Its meaning is unconfirmed, and it was not applied."
        )
    return header, signal, noise


def _check(keys: np.ndarray) -> None:
    if keys[:, :8].min() < 0 or keys.max() > 65535 or keys.min() < -65535:
        raise InputError("The list has a counter outside 0 to 65535. Export the scan again.")
    if keys[:, 0].max() > 1:
        raise InputError("The list has more than two mixes. Export only metabolites and water.")


def _axis(index: Index, name: str, steps: np.ndarray) -> _Axis:
    """Position p of the scanner's transform, of length L, is at u = ±(p − middle of the kept range)/L."""
    low, high = index.numbers(f"k{name}_range", 0, 0)
    low, high = min(low, int(steps.min())), max(high, int(steps.max()))
    if low == high == 0:
        return _Axis(1, 1.0, 1.0, 0.0)
    oversampling = max(index.numbers(f"k{name}_oversample_factor", 1)[0], 1)
    sense = max(index.numbers(f"{name}-direction sense factor", 1)[0], 1)
    # Consecutive steps of an undersampled scan count cycles across its reduced FOV.
    step = sense if np.gcd.reduce(np.diff(np.unique(steps))) == 1 else 1.0
    resolution = index.numbers(f"{name}-resolution", 0)[0]
    length = round(resolution * oversampling if resolution > 1 else (high - low + 1) * step)
    size = max(length, round((high - low) * step) + 1)
    require_at_most(MAX_MATRIX, size, f"voxels along {name}", "Check the list")
    first, last = index.numbers(f"{name}_range", -(length // 2), (length - 1) // 2)
    return _Axis(size, oversampling, step if first <= last else -step, step * (first + last) / 2 / length)


def _placed(
    header: Header, spar: Spar, axes: list[_Axis], locations: int
) -> tuple[Header, list[tuple[float, ...]]]:
    """The header with matrix and FOV, and each location's placement."""
    matrix = as_shape([axis.size for axis in axes])
    header = replace(header, matrix=matrix, slices=locations).having(format_version=1)
    if is_csi := matrix != (1, 1, 1):
        header = header.noting(UNCONFIRMED)
    nowhere: list[tuple[float, ...]] = [NOWHERE] * locations
    if (grid := spar.grid) is None:
        return header, nowhere
    if spar.is_csi != is_csi or (locations != grid.shape[2] and (locations > 1 or matrix[2] == 1)):
        return header.noting("The SPAR describes another grid, so its geometry was not used."), nowhere
    fov_mm = grid.fov_mm * [axis.oversampling for axis in axes]
    if locations > 1:
        fov_mm[2] = grid.thickness_mm
    offsets_mm = (np.arange(locations) - (locations - 1) / 2) * grid.spacing_mm[2]
    x, y, z = fov_mm.tolist()
    places = [placement(grid.centre_mm + offset * grid.axes[2], grid.axes) for offset in offsets_mm]
    return replace(header, fov_mm=(x, y, z)), places
