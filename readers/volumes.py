"""Maps and images from NIfTI files."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from readers.scans import blaming
from readers.source import refusing
from recon_core.errors import InputError
from recon_core.limits import require_memory
from recon_core.model.geometry import LPS_TO_RAS
from recon_core.model.volume import Volume

SPACE_BITS = 0b111  # of xyzt_units
MM_PER_UNIT = {1: 1e3, 3: 1e-3}  # by those bits: metres and microns
MAX_COMPRESSION = 1100  # what deflate can reach
NO_VALUE = 1e30
MAX_FIELD_HZ = 2e4  # more than the bandwidth of any spectrum
FIRST_VOLUME = "The anatomy has several images of each slice, as a cine has. The first were used."


def load_nifti(path: Path) -> tuple[Any, np.ndarray]:
    """The image and its values."""
    import logging

    import nibabel

    size = path.stat().st_size
    logging.getLogger("nibabel.global").disabled = True  # it prints what it then raises
    with refusing("This is not a readable NIfTI file", "Save it again"):
        with path.open("rb") as file:
            zipped = file.read(2) == b"\x1f\x8b"
        image = nibabel.load(path, mmap=False)  # a mapped file cannot be replaced on Windows
        needed = math.prod(map(int, image.shape)) * image.get_data_dtype().itemsize
        if min(image.shape) < 1 or (
            path.suffix.lower() != ".hdr" and needed > size * (MAX_COMPRESSION if zipped else 1)
        ):
            raise InputError("The header describes more data than the file holds. Copy it again.")
        require_memory(3 * needed, "This image", "Crop it")
        if not hasattr(image.header, "get_xyzt_units"):
            raise InputError("This is not a NIfTI file. Save it as .nii or .nii.gz.")
        return image, np.asanyarray(image.dataobj)


def lps_affine(image: Any) -> np.ndarray | None:
    """From voxel indices to LPS millimetres; None when the file states no position."""
    if not (image.header["sform_code"] or image.header["qform_code"]):
        return None
    affine = LPS_TO_RAS @ image.affine
    affine[:3] *= MM_PER_UNIT.get(int(image.header["xyzt_units"]) & SPACE_BITS, 1.0)
    if not np.isfinite(affine).all() or abs(np.linalg.det(affine)) < 1e-12:
        raise InputError("The affine is singular or not a number. Save the file again with its geometry.")
    return affine


def read_volume(path: Path) -> Volume:
    image, data = load_nifti(path)
    if (affine := lps_affine(image)) is None:
        raise InputError(
            "The file has no qform or sform, so its place is unknown. Save it with its geometry."
        )
    if data.dtype.kind not in "buifc":
        raise InputError("The voxels are not plain numbers (RGB, perhaps). Save them as integers or floats.")
    while data.ndim > 3 and 1 in data.shape[3:]:
        data = data.squeeze(3 + data.shape[3:].index(1))
    return Volume(data.reshape(data.shape + (1,) * (3 - data.ndim)), affine, path.name)


def read_map(path: Path, *, channels: bool = False) -> Volume:
    """A real map, or with `channels` a complex one that has them on its fourth axis. NaN counts as zero."""
    with blaming(path):
        volume = read_volume(path)
        data = volume.data[..., None] if channels and volume.data.ndim == 3 else volume.data
        if data.ndim != 3 + channels or (np.iscomplexobj(data) and not channels):
            wanted = "(x, y, z, channel)" if channels else "real, with three axes"
            raise InputError(f"The map is {data.dtype} with shape {data.shape}, but must be {wanted}.")
        return _valued(volume, data, np.complex64 if channels else np.float32)


def _valued(volume: Volume, data: np.ndarray, dtype: type, *notes: str) -> Volume:
    """Zero where the file has no value. Some programs mark that by the largest number of its type."""
    with np.errstate(over="ignore", invalid="ignore"):
        values: np.ndarray = data.astype(dtype)
        marked = np.isfinite(data) & ~(np.abs(values) < NO_VALUE)
    if count := int(marked.sum()):
        notes += (
            f"{volume.name} has {count} values beyond ±{NO_VALUE:g}. They were taken as unknown, or zero.",
        )
    return replace(volume, data=np.where(marked | ~np.isfinite(values), 0, values), notes=notes)


def read_field_map(path: Path) -> Volume:
    field = read_map(path)
    if (largest := float(np.abs(field.data).max())) <= MAX_FIELD_HZ:
        return field
    note = (
        f"{field.name} reaches {largest:.3g}, which is not plausible for a field map in Hz. Check its unit."
    )
    return replace(field, notes=(*field.notes, note))


def read_sensitivities(path: Path) -> Volume:
    return read_map(path, channels=True)


def read_profile(path: Path) -> Volume:
    profile = read_map(path, channels=True)
    if profile.data.shape[3] > 1 or not profile.data.any():
        raise InputError(
            f"{path} must be one map that is not all zero. For a map of each channel, use --sens."
        )
    return profile


def read_anatomy(path: Path) -> Volume:
    """A NIfTI or NRRD image or a DICOM series, as magnitudes. Of a series in time, the first volume."""
    with blaming(path):
        if path.name.lower().endswith((".nii", ".nii.gz", ".hdr", ".img")):
            volume = read_volume(path)
        elif path.suffix.lower() in (".nrrd", ".nhdr"):
            from readers.masks.nrrd import read_nrrd  # whose package imports this module

            volume, _ = read_nrrd(path)
        else:
            from readers.dicom.series import read_series

            return read_series(path)
        data = volume.data.reshape(*volume.data.shape[:3], -1)
        first = np.abs(data[..., 0]) if np.iscomplexobj(data) else data[..., 0]
        return _valued(volume, first, np.float32, *[FIRST_VOLUME] * (data.shape[3] > 1))


def read_mask(paths: Sequence[Path]) -> Volume:
    """`readers.masks.read_mask`, under its earlier name."""
    from readers import masks  # which imports this module

    return masks.read_mask(paths)
