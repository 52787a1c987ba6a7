"""Laying an outline, such as a lesion's, over another mask."""

import re
from dataclasses import replace

import numpy as np

from recon_core.compartments.masks import label_name, labels_of
from recon_core.compartments.regions import bounds, cropped, label_type, listed, moved, placed, require_size
from recon_core.errors import InputError
from recon_core.model.header import Exam
from recon_core.model.patient import are_two_frames, are_two_patients, names_a_patient
from recon_core.model.volume import Volume

FINE_MM = (0.5, 1.0, 2.0)  # for grids that do not line up: the first that stays within USUAL_VOXELS
USUAL_VOXELS = 20_000_000
BODY = re.compile(r"(?i)[\W_\d]*(body|external|skin|outer.?contour|patient)[\W_\d]*")
WHOLE_HEAD = 0.8  # a region that covers this share of an automatic mask is the body's contour
FILE_SUFFIX = re.compile(r"(?i)(\.seg)?\.(nii|nii\.gz|nrrd|nhdr)$")


def overlay(base: Volume, outline: Volume) -> Volume:
    """`base` with its labels as they are, and those of `outline` numbered on from its last.

    Where both have a label the smaller region wins, except that an automatic label gives way to any outline
    that leaves most of it. The grid is that of `base`, divided and extended as the outline needs.
    """
    if base.exam and outline.exam and are_two_patients(base.exam, outline.exam):
        raise InputError(
            f"{outline.name} is of another patient than {base.name}. Give the outline of this examination."
        )
    old, new = labels_of(base)[1:].tolist(), labels_of(outline)[1:].tolist()
    drawn = cropped(outline)
    under = _regridded(base, drawn, label_type(old[-1] + len(new)))
    box, over = placed(drawn, under.affine, under.data.shape)
    sizes = {label: int(np.count_nonzero(under.data == label)) for label in old}
    before, after = under.data[box].copy(), under.data[box]
    if base.automatic and len(new) > 1:
        whole = sum(sizes.values())
        shares = {label: np.count_nonzero(before[over == label]) / whole for label in new}
        bodies = [n for n in new if shares[n] > WHOLE_HEAD or BODY.fullmatch(label_name(outline, n))]
        if 0 < len(bodies) < len(new):
            return overlay(base, _without_bodies(outline, bodies))
    given = outline.label_names
    if len(new) == 1 and not given:
        given = {new[0]: FILE_SUFFIX.sub("", outline.name)}
    names, automatic = dict(base.label_names), list(base.automatic)
    notes = [*base.notes, *outline.notes, *_doubts(base, outline, drawn)]
    number, cut = old[-1], set[int]()
    for label in new:
        inside, name = over == label, given.get(label, label_name(outline, label))
        if not inside.any():
            raise InputError(
                f"{outline.name}: {listed([name])} is too thin for {base.name}, or off its slice. "
                "Draw it on the same images."
            )
        met, counts = np.unique(before[inside], return_counts=True)
        shared = {int(own): int(count) for own, count in zip(met, counts, strict=True) if own}
        winners = [
            own
            for own, count in shared.items()
            if sizes[own] < counts.sum() and (own not in base.automatic or count > sizes[own] / 2)
        ]
        inside &= ~np.isin(before, winners)
        if not inside.any():
            notes.append(f"{outline.name}: left out, as smaller regions overlap all of it: {listed([name])}.")
            continue
        number += 1
        after[inside] = number
        names |= {number: name} if label in given else {}
        automatic += [number] * (label in outline.automatic)
        cut |= shared.keys() - set(base.automatic).difference(winners)
    if cut:
        met_names = listed(label_name(base, label) for label in sorted(cut))
        notes.append(f"{outline.name} overlaps {met_names} of {base.name}. The smaller region wins.")
    if lost := [label_name(base, label) for label in old if not (under.data == label).any()]:
        raise InputError(
            f"{outline.name} covers all of {listed(lost)} in {base.name}. Leave one of them out."
        )
    name = f"{base.name} + {outline.name}"
    return Volume(under.data, under.affine, name, names, tuple(notes), _exam(base, outline), tuple(automatic))


def _without_bodies(outline: Volume, bodies: list[int]) -> Volume:
    """An automatic mask has the body already, so a second contour of it would leave only slivers."""
    names = listed(label_name(outline, label) for label in bodies)
    return replace(
        outline,
        data=outline.data * ~np.isin(outline.data, bodies),
        label_names={label: name for label, name in outline.label_names.items() if label not in bodies},
        notes=(*outline.notes, f"{outline.name}: left out, as the body's contour: {names}."),
    )


def _exam(base: Volume, outline: Volume) -> Exam | None:
    """The one that remains to be checked against the scan."""
    if base.exam and outline.exam and not base.automatic and not names_a_patient(outline.exam):
        return base.exam
    return outline.exam or base.exam


def _doubts(base: Volume, outline: Volume, drawn: Volume) -> list[str]:
    notes = []
    if base.exam and outline.exam and are_two_frames(base.exam, outline.exam):
        notes.append(f"{outline.name} has another frame of reference than {base.name}: they may not line up.")
    if 1 in outline.data.shape and 1 not in base.data.shape:
        notes.append(f"{outline.name} is one slice. Over {base.name} it fills only that slice, not the slab.")
    low, high = bounds([drawn], base.affine)
    shape = np.array(base.data.shape)
    beyond = (low < 0) | (high >= shape)
    if (beyond & (shape == 1)).any():
        notes.append(f"{base.name} is one slice, so only the part of {outline.name} in that slice counts.")
    elif beyond.any():
        notes.append(f"{outline.name} reaches beyond {base.name}, whose labels are not known there.")
    return notes


def _divided(affine: np.ndarray, parts: np.ndarray) -> np.ndarray:
    return moved(affine @ np.diag([*(1 / parts), 1]), (1 - parts) / 2)


def _parts(base: Volume, outline: Volume) -> np.ndarray:
    """Into how many to divide the voxels of `base` along each axis. Whole numbers keep it exactly.

    A single slice stays one, so that it still stands for a slab.
    """
    shape = np.array(base.data.shape)
    steps = np.abs(np.linalg.solve(outline.affine, base.affine)[:3, :3]).max(axis=0)
    exact = np.where(shape > 1, np.maximum(np.round(steps), 1), 1)
    faces = np.linalg.solve(
        moved(_divided(base.affine, exact), [-0.5] * 3), moved(outline.affine, [-0.5] * 3)
    )
    drift = np.abs(faces - faces.round())[:3] @ [*outline.data.shape, 1]
    if drift.max() < 0.02 and (exact.prod() == 1 or np.prod(exact * shape) <= USUAL_VOXELS):
        return exact.astype(int)
    spacing = np.linalg.norm(base.affine[:3, :3], axis=0)
    for fine_mm in FINE_MM:
        parts = np.where(shape > 1, np.maximum(np.round(spacing / fine_mm), 1), 1)
        if np.prod(parts * shape) <= USUAL_VOXELS:
            break
    return parts.astype(int)


def _regridded(base: Volume, outline: Volume, dtype: type) -> Volume:
    """A copy of `base` on a grid that can hold the outline too."""
    parts = _parts(base, outline)
    affine, shape = _divided(base.affine, parts), parts * base.data.shape
    low, high = bounds([outline], affine)
    margins = np.maximum([-low, high + 1 - shape], 0) * (shape > 1)
    require_size(shape + margins.sum(axis=0), f"A grid that holds {base.name} and {outline.name}")
    data: np.ndarray = base.data.astype(dtype)
    for axis, count in enumerate(parts):
        data = data.repeat(count, axis) if count > 1 else data
    return replace(base, data=np.pad(data, margins.T.astype(int)), affine=moved(affine, -margins[0]))
