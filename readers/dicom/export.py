"""What one spectroscopy object holds, and the parts of reading it that all makers share."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pydicom import Dataset

from readers.source import NO_NUCLEUS, ReadOptions
from recon_core.errors import InputError
from recon_core.model.geometry import Grid
from recon_core.model.header import Header, normalise_nucleus


class Kind(NamedTuple):
    """What a frame is, where its object says so."""

    water: bool = False
    edit_step: int = 0
    echo_time_ms: float | None = None
    repetition_time_ms: float | None = None
    edit_condition: str = ""
    averages: int = 0


@dataclass(frozen=True, eq=False)
class Export:
    """`data` is (frames, rows, columns, time) in our sense of frequency. Each frame has a plane."""

    header: Header
    data: np.ndarray
    planes: list[Grid]
    kinds: list[Kind]
    dwell_s: float
    start_s: float = 0.0
    thickness_mm: float | None = None  # of separately excited slices
    placed: bool = True


def optional(value: Any) -> float | None:
    """The first of an attribute's numbers, if it has one."""
    number = first(value)
    return None if number is None or number == "" or not np.isfinite(float(number)) else float(number)


def first(value: Any) -> Any:
    return np.ravel(value)[0] if value is not None and np.size(value) else None


def nucleus(stated: Any, options: ReadOptions, notes: list[str]) -> str:
    if not (name := options.nucleus or first(stated)):
        notes.append(NO_NUCLEUS)
    return normalise_nucleus(str(name or "1H"))


def yes_or_no(stated: Any) -> bool | None:
    return stated == "YES" if stated in ("YES", "NO") else None


def byte_order(dataset: Dataset) -> str:
    return ">" if dataset.original_encoding[1] is False else "<"


def samples(raw: bytes | None, fields: Any, notes: list[str], order: str = "<") -> np.ndarray:
    """(frames, rows, columns, time), from either domain."""
    frames, rows, columns = (int(fields.get(key) or 1) for key in ("NumberOfFrames", "Rows", "Columns"))
    points = int(fields.get("DataPointColumns") or fields.get("SpectroscopyAcquisitionDataColumns") or 0)
    spectral_axes = int(fields.get("DataPointRows") or 1)
    if spectral_axes != 1 or (fields.get("DataRepresentation") or "COMPLEX") != "COMPLEX":
        raise InputError("Only complex spectra with one spectral axis are read. Export the complex FIDs.")
    if min(frames, rows, columns, points) < 1 or len(raw or b"") != 8 * frames * rows * columns * points:
        raise InputError(
            f"The data have {len(raw or b'')} bytes, which is not {columns} × {rows} × {frames} voxels of "
            f"{points} points. Export the file again."
        )
    data = np.frombuffer(raw or b"", f"{order}c8").reshape(frames, rows, columns, points)
    if fields.get("SignalDomainColumns") != "FREQUENCY":
        return data
    notes.append(
        "Frequency-domain data were taken to run from high to low, with the transmitter at point N/2 from 0. "
        "This is unconfirmed on scanner files: check a known peak."
    )
    return np.fft.ifft(data[..., (points // 2 - np.arange(points)) % points]).astype(np.complex64)
