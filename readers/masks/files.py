"""Telling a mask's format from its content, and making one label volume of its files."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from pathlib import Path

import numpy as np

from readers.masks import nrrd, slicer
from readers.masks.binary import merged
from readers.masks.sidecars import described, sidecars, stem
from readers.masks.structures import Choice, Structures
from readers.scans import blaming
from readers.volumes import read_volume
from recon_core.compartments.overlay import overlay
from recon_core.compartments.regions import cropped
from recon_core.errors import InputError
from recon_core.model.volume import Volume, as_labels

NIFTI, NRRD, DICOM = "NIfTI", "NRRD", "DICOM"
BARE_DICOM = (b"\x02\x00", b"\x08\x00")  # the first group, where a planning system writes no preamble


def mask_format(path: Path) -> str:
    if path.exists() and not path.is_file():
        raise InputError("This is not a file. Give the mask's own file.")
    with path.open("rb") as file:
        start = file.read(132)
    if start.removeprefix(b"\xef\xbb\xbf").startswith(nrrd.MAGIC):
        return NRRD
    bare = start[:2] in BARE_DICOM and path.suffix.lower() != ".img"
    if bare or start[128:] == b"DICM":
        return DICOM
    if path.suffix.lower() in (".dcm", ".nrrd", ".nhdr"):
        raise InputError("This is neither DICOM nor NRRD, or its start is damaged. Export it again.")
    return NIFTI


def companions(path: Path) -> list[Path]:
    """The other files that reading this one may open."""
    return sidecars(path) + nrrd.detached(path)


def read_file(path: Path, choice: Choice) -> Volume | Structures:
    """A plain image with its values as they are, or the structures of a format that has such."""
    if (kind := mask_format(path)) == DICOM:
        from readers.masks.dicom import read_dicom

        return read_dicom(path, choice)
    if kind == NIFTI:
        return read_volume(path)
    image, pairs = nrrd.read_nrrd(path)
    return slicer.read_segments(image, pairs, choice) if slicer.has_segments(pairs) else image


def read_mask(paths: Sequence[Path], structures: str | Sequence[str] | None = None) -> Volume:
    """The labels of NIfTI, NRRD, DICOM SEG or RTSTRUCT files, each laid over those before it.

    Binary NIfTI images become labels 1, 2, … in order. `structures` picks from files that name theirs.
    """
    choice, files = Choice(structures), []
    for path in paths:
        with blaming(path):
            files.append(_labels(path, read_file(path, choice)))
    choice.require_found()
    if len(files) == 1 and len(files[0]) == 1:
        return files[0][0]
    if all(mask_format(path) == NIFTI for path in paths) and all(_is_binary(v) for own in files for v in own):
        return merged([_region(part, stem(path) if len(own) == 1 else part.name)
                       for path, own in zip(paths, files, strict=True) for part in own])  # fmt: skip
    masks = [
        _named(own[0], path) if len(own) == 1 else merged(own) for path, own in zip(paths, files, strict=True)
    ]
    return reduce(overlay, masks)


def _labels(path: Path, found: Volume | Structures) -> list[Volume]:
    """One label volume; or of a NIfTI file with a fourth axis, its binary volumes."""
    if isinstance(found, Structures):
        return [found.labels()]
    if found.data.ndim == 3:
        return [described(replace(found, data=as_labels(found.data)), path)]
    if found.data.ndim > 4:
        raise InputError(f"The mask has shape {found.data.shape}, but must have three axes.")
    parts = [
        Volume(as_labels(data), found.affine, f"{stem(path)} {number}")
        for number, data in enumerate(np.moveaxis(found.data, 3, 0), start=1)
    ]
    if not all(map(_is_binary, parts)):
        raise InputError(
            "Each of several masks must hold 0 and one other value. Give one label file instead."
        )
    if mask_format(path) == NIFTI:
        return [_region(part, part.name) for part in parts]
    regions = {n: cropped(_region(part, part.name)) for n, part in enumerate(parts, start=1)}
    return [Structures(path.name, found.affine, found.data.shape[:3], regions=regions).labels()]


def _is_binary(mask: Volume) -> bool:
    return len(np.unique(mask.data[mask.data != 0])) == 1


def _region(mask: Volume, name: str) -> Volume:
    return replace(mask, data=mask.data != 0, name=name)


def _named(mask: Volume, path: Path) -> Volume:
    """A lone label without a name takes its file's."""
    if mask.label_names or not _is_binary(mask):
        return mask
    return replace(mask, label_names={int(mask.data.max()): stem(path)})
