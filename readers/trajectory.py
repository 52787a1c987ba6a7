"""Trajectory files, for scans that do not record their own: .npy, .npz or JSON."""

import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from readers.scans import blaming
from readers.text import read_text
from recon_core.errors import InputError
from recon_core.limits import MAX_MATRIX
from recon_core.model.geometry import Shape, as_shape

FORMAT_VERSION = 1
MAX_BYTES = 1 << 30
PREFIXES = {"signal": "", "water": "water_", "reference": "reference_", "navigator": "navigator_"}

PATH_KEYS = {prefix + key for prefix in PREFIXES.values() for key in ("k", "delay_ms")}


@dataclass(frozen=True, eq=False)
class Paths:
    k: np.ndarray  # (shots, samples or one period, 3), in cycles per FOV
    delay_ms: np.ndarray  # (shots,)


@dataclass(frozen=True, eq=False)
class Trajectory:
    paths: dict[str, Paths]  # by the role of the readouts
    samples_per_echo: int | None = None
    matrix: Shape | None = None


def read_trajectory(path: Path) -> Trajectory:
    with blaming(path):
        try:
            return _trajectory({key.lower(): value for key, value in _content(path).items()})
        except (InputError, FileNotFoundError, PermissionError, IsADirectoryError):
            raise
        except Exception as error:
            raise InputError(
                f"This is not a trajectory file ({str(error)[:80]}). See docs/trajectories.md."
            ) from None


def _content(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        start = file.read(6)
    if start == b"\x93NUMPY":
        return {"k": np.load(path, mmap_mode="r")}
    if not start.startswith(b"PK"):
        return dict(json.loads(read_text(path)))
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise InputError(
                f"The trajectory is past the limit of {MAX_BYTES >> 30} GB. Give one period of each shot."
            )
    with np.load(path) as arrays:
        return dict(arrays)


def _paths(content: dict[str, Any], prefix: str) -> Paths:
    given = np.asarray(content[f"{prefix}k"])
    if np.iscomplexobj(given):
        given = np.stack([given.real, given.imag], axis=-1)
    if given.ndim != 3 or given.shape[2] not in (2, 3) or not 0 < given.nbytes <= MAX_BYTES:
        raise InputError(f"{prefix}k has the shape {given.shape}, but must be (shots, samples, 2 or 3).")
    k = np.pad(given.astype(float), ((0, 0), (0, 0), (0, 3 - given.shape[2])))
    delay_ms = np.broadcast_to(np.asarray(content.get(f"{prefix}delay_ms", 0.0), float), len(k))
    if not (np.isfinite(k).all() and np.isfinite(delay_ms).all()):
        raise InputError(
            f"{prefix}k or {prefix}delay_ms has values that are not numbers. Write the file again."
        )
    return Paths(k, delay_ms)


def _trajectory(content: dict[str, Any]) -> Trajectory:
    if int(content.get("format_version", FORMAT_VERSION)) > FORMAT_VERSION:
        raise InputError("The trajectory is from a newer mrsinode. Upgrade to read it.")
    known = {"format_version", "samples_per_echo", "matrix"} | PATH_KEYS
    if "k" not in content or content.keys() - known:
        raise InputError(f"The trajectory must have the key k, and no keys but {', '.join(sorted(known))}.")
    matrix = as_shape(content["matrix"]) if "matrix" in content else None
    period = int(content["samples_per_echo"]) if "samples_per_echo" in content else None
    if (matrix and not 1 <= min(matrix) <= max(matrix) <= MAX_MATRIX) or (period is not None and period < 1):
        raise InputError(f"matrix must be from 1 to {MAX_MATRIX} a side, and samples_per_echo 1 or more.")
    paths = {role: _paths(content, prefix) for role, prefix in PREFIXES.items() if f"{prefix}k" in content}
    return Trajectory(paths, period, matrix)
