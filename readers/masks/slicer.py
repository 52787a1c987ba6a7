"""3D Slicer's segmentations: NRRD with named segments, in layers where they overlap."""

import re

import numpy as np

from readers.masks.nrrd import Fields
from readers.masks.structures import MARGIN_MM, Choice, Structures, tidy
from recon_core.compartments.regions import cropped, moved
from recon_core.errors import InputError
from recon_core.model.plausible import misread
from recon_core.model.volume import Volume, as_labels

SEGMENT_KEY = re.compile(r"Segment(\d{1,6})_(?:ID|Name|LabelValue)")
REFERENCE = re.compile(r"Reference image geometry\|([^|]*)\|")  # a 4 × 4 matrix, then the extent


def has_segments(pairs: Fields) -> bool:
    return any(map(SEGMENT_KEY.fullmatch, pairs))


def read_segments(image: Volume, pairs: Fields, choice: Choice) -> Structures:
    """Segments keep their label values if those differ, and are otherwise numbered in order."""
    layers = as_labels(image.data).reshape(*image.data.shape[:3], -1)
    indices = sorted({int(match[1]) for key in pairs if (match := SEGMENT_KEY.fullmatch(key))})
    places = [_place(pairs, index, layers.shape[3]) for index in indices]
    values = [value or 0 for _, value in places]
    labels = values if len(set(values) - {0}) == len(values) else range(1, len(values) + 1)
    stated = [tidy(pairs.get(f"Segment{i}_Name") or pairs.get(f"Segment{i}_ID")) for i in indices]
    names = {label: name or f"segment {label}" for label, name in zip(labels, stated, strict=True)}
    chosen = choice.among(names)
    before, after = _cropped_away(image, pairs)
    shape = tuple((before + layers.shape[:3] + after).tolist())
    found = Structures(image.name, moved(image.affine, -before), shape)
    found.notes += misread("The text of the label names", stated)
    for label, (layer, value) in zip(labels, places, strict=True):
        if label in chosen:
            inside = layers[..., layer] != 0 if value is None else layers[..., layer] == value
            found.add(label, cropped(Volume(inside, image.affine, names[label])))
    return found


def _place(pairs: Fields, index: int, layers: int) -> tuple[int, int | None]:
    """A segment's layer and value. Before Slicer 4.11 each had a layer to itself, and stated neither."""
    value = pairs.get(f"Segment{index}_LabelValue")
    layer = pairs.get(f"Segment{index}_Layer", "0" if value else str(index))
    if not (
        re.fullmatch(r"\d{1,9}", layer)
        and int(layer) < layers
        and re.fullmatch(r"[1-9]\d{0,8}", value or "1")
    ):
        raise InputError(f"Segment {index} has a layer or a value that the image lacks. Save it again.")
    return int(layer), int(value) if value else None


def _cropped_away(image: Volume, pairs: Fields) -> tuple[np.ndarray, np.ndarray]:
    """The empty voxels of the reference image before and after the stored ones, up to the margin."""
    try:
        offset = np.array(pairs["Segmentation_ReferenceImageExtentOffset"].split(), int).reshape(3)
        numbers = REFERENCE.findall(pairs["Segmentation_ConversionParameters"])[0].strip("; ").split(";")
        first, last = np.array(numbers[16:], int).reshape(3, 2).T
    except (KeyError, IndexError, ValueError, OverflowError):
        return np.zeros(3, int), np.zeros(3, int)
    shape = np.array(image.data.shape[:3])
    most = np.ceil(MARGIN_MM / np.linalg.norm(image.affine[:3, :3], axis=0)) * (shape > 1)
    before, after = np.clip([offset - first, last + 1 - offset - shape], 0, most).astype(int)
    return before, after
