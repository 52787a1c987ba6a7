"""Grey matter, white matter and CSF from the files that a mask may be in."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from readers.masks.files import read_file
from readers.masks.sidecars import described
from readers.masks.structures import Choice, Structures
from readers.scans import blaming
from recon_core.compartments.regions import listed, placed, require_size
from recon_core.errors import InputError
from recon_core.model.volume import Volume, as_labels
from recon_core.tissues.labels import NUMBERS, TISSUES, WORDS, renumbered, tissue_labels, tissue_named, words

SIDECAR = 'a .json file of the same name, such as {"labels": {"1": "CSF", "2": "grey", "3": "white"}}'
MOST = 1.1  # that the three probabilities may add up to, after interpolation


def read_tissues(paths: Sequence[Path]) -> Volume:
    """Labels 3, 4 and 5; or the probabilities of grey, white and CSF on a fourth axis."""
    if len(paths) > 1:
        return _from_files(paths)
    with blaming(paths[0]):
        if isinstance(found := read_file(paths[0], Choice()), Structures):
            return _from_structures(found)
        volume = described(found, paths[0])
        return from_labels(volume) if volume.data.ndim == 3 else _from_volumes(volume)


def _from_structures(found: Structures) -> Volume:
    """By their names. Other structures are left aside, and fractions stay fractions."""
    tissues = {label: tissue for label, own in found.regions.items() if (tissue := tissue_named(own.name))}
    if not tissues:
        names = listed(own.name for own in found.regions.values())
        raise InputError(f"None of its structures ({names}) is a tissue. Name them grey, white and CSF.")
    found = replace(found, regions={label: found.regions[label] for label in tissues})
    if all(own.data.dtype == bool for own in found.regions.values()):
        return from_labels(found.labels())
    require_size((*found.shape, len(TISSUES)))
    parts = {tissue: np.zeros(found.shape, np.float32) for tissue in TISSUES}
    for label, tissue in tissues.items():
        box, shares = placed(found.regions[label], found.affine, found.shape)
        parts[tissue][box] += shares
    notes = _absent(found.name, tissues)
    return _probabilities(
        Volume(parts["CSF"], found.affine, found.name, {}, notes, found.exam), [*parts.values()]
    )


def _absent(name: str, labels: dict[int, str]) -> tuple[str, ...]:
    absent = " or ".join(tissue for tissue in TISSUES if tissue not in labels.values())
    return (f"{name} has no label for {absent}, so the concentrations allow for none.",) * bool(absent)


def from_labels(volume: Volume) -> Volume:
    """With the tissues under our numbers, and no other labels."""
    try:
        volume = replace(volume, data=as_labels(volume.data))
    except InputError:
        raise InputError(
            "These are not labels. For probabilities, give --tissues once each for grey, white and CSF."
        ) from None
    if not (labels := tissue_labels(volume)):
        values = ", ".join(map(str, np.unique(volume.data)[:8]))
        raise InputError(
            f"Its labels ({values}) do not say which tissue is which. Number grey 3, white 4 and CSF 5, "
            f"with no others but scalp 2; or name them in {SIDECAR}."
        )
    automatic = tuple(n for n, tissue in NUMBERS.items() if tissue in map(labels.get, volume.automatic))
    notes = (*volume.notes, *_absent(volume.name, labels))
    return replace(renumbered(volume, labels), notes=notes, automatic=automatic)


def _from_volumes(volume: Volume) -> Volume:
    count = volume.data.shape[3] * (volume.data.ndim == 4)
    named = [tissue_named(volume.label_names.get(n + 1, "")) for n in range(count)]
    if any(named.count(tissue) != 1 for tissue in TISSUES):
        raise InputError(
            f"It has shape {volume.data.shape}, and does not say which volume is which tissue. "
            f"Name them, counting from 1, in {SIDECAR}."
        )
    return _probabilities(volume, [volume.data[..., named.index(tissue)] for tissue in TISSUES])


def _from_files(paths: Sequence[Path]) -> Volume:
    named = [{WORDS[word] for word in words(path.name) & WORDS.keys()} for path in paths]
    if len(paths) != 3 or any({tissue} not in named for tissue in TISSUES):
        raise InputError(
            "Several --tissues must be three files of probabilities, whose names say which is which. "
            "Name them like grey.nii, white.nii and csf.nii, or give one label image."
        )
    volumes: list[Volume] = []
    for path in (paths[named.index({tissue})] for tissue in TISSUES):
        with blaming(path):
            if isinstance(own := read_file(path, Choice()), Structures):
                raise InputError("Several --tissues must be plain images. Give a segmentation on its own.")
            volumes.append(own)
            same = own.data.shape == volumes[0].data.shape[:3]
            if not (same and np.allclose(own.affine, volumes[0].affine, atol=1e-2)):
                raise InputError("The tissues must be 3D images on one grid. Resample them onto one.")
    with blaming(paths[0]):
        return _probabilities(volumes[0], [own.data for own in volumes])


def _probabilities(volume: Volume, parts: Sequence[np.ndarray]) -> Volume:
    with np.errstate(over="ignore", invalid="ignore"):
        data = np.nan_to_num(np.stack(parts, axis=-1).real.astype(np.float32))
        if data.min() < 1 - MOST or not 0 < data.sum(axis=-1).max() <= MOST:
            raise InputError(
                "The probabilities of the tissues must lie between 0 and 1, add up to no more than 1, "
                "and not all be 0. Scale them."
            )
    return replace(volume, data=data.clip(0, 1), label_names={})
