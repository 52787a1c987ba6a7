"""Masks and anatomy that come as images in the stream."""

import json
import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mrsinode.inline.examination.gallery import MIN_VOLUME_SLICES
from mrsinode.inline.examination.volumes import Known
from protocols.mrd.image import Image
from protocols.server import MAX_IMAGE_BYTES
from readers.masks.structures import tidy
from readers.siemens.converted import table_mm
from readers.tissues import from_labels
from recon_core import DISCLAIMER
from recon_core.errors import InputError
from recon_core.model.geometry import Grid, as_shape, stack_slices
from recon_core.model.header import Header
from recon_core.model.plausible import misread
from recon_core.model.volume import Volume, as_labels

MAX_UNMARKED_LABELS = 32
MAX_SLICES, MAX_STACKS = 1024, 8
IGNORED = "An image in the stream is not a label image, and was ignored. Mark a mask as DataRole Mask."
Warn = Callable[[str], None]


class Stack:
    """One volume, or the slices of one. A new series replaces the last."""

    def __init__(self, role: str) -> None:
        self.role = role
        self.images: dict[tuple[float, ...], Image] = {}
        self._known: Known | None = None

    def add(self, image: Image) -> None:
        axes = np.reshape(image.placement[3:], (3, 3))
        if not (np.allclose(axes @ axes.T, np.eye(3), atol=1e-2) and all(size > 0 for size in image.fov_mm)):
            raise InputError(
                f"The {self.role} image has no geometry. Set its field of view, position and directions."
            )
        old = next(iter(self.images.values()), image)
        if (old.series, old.data.shape) != (image.series, image.data.shape) or image.data.shape[1] > 1:
            self.images.clear()
        if (len(self.images) + 1) * image.data.nbytes > MAX_IMAGE_BYTES or len(self.images) >= MAX_SLICES:
            raise InputError(
                f"The {self.role} is past {MAX_SLICES} slices or {MAX_IMAGE_BYTES >> 20} MB. Crop it."
            )
        self.images[tuple(image.placement[:3])], self._known = image, None

    def known(self, stated: Header, warn: Warn) -> Known | None:
        """`stated` is the header as it was sent: the client places images as it does the readouts."""
        images = sorted(self.images.values(), key=lambda i: np.dot(i.placement[:3], i.placement[9:]))
        frames = {uid for image in images for uid in image.meta.get("FrameOfReferenceUID", ()) if uid}
        if stated.exam.frame_of_reference_uid and frames - {stated.exam.frame_of_reference_uid}:
            warn(f"The {self.role} in the stream was not used: it has another frame of reference.")
            return None
        if images and self._known is None:
            volume = self._volume(images)
            affine = volume.affine.copy()
            affine[:3, 3] += table_mm(stated)
            self._known = Known.of(replace(volume, affine=affine))
        return self._known

    def _volume(self, images: list[Image]) -> Volume:
        grids = [_grid(image) for image in images]
        grid = grids[0] if len(grids) == 1 else stack_slices(grids)
        values, name = np.concatenate([image.data[0] for image in images]).T, f"The streamed {self.role}"
        if self.role == "anatomy":
            name = tidy(" ".join(images[0].meta.get("SeriesDescription", ())))[:64] or name
            return Volume(np.nan_to_num(np.abs(values).astype(np.float32), posinf=0), grid.affine, name)
        names = _label_names(images[0])
        notes = tuple(misread("The text of the label names", names.values()))
        stated = images[0].meta.get("AutomaticLabels", ())
        automatic = tuple(int(label) for label in stated if re.fullmatch(r"\d{1,9}", label))
        labels = Volume(as_labels(values), grid.affine, name, names, notes, automatic=automatic)
        return from_labels(labels) if self.role == "tissues" else labels


class Pictures:
    """Anatomical images, in a stack for each series and orientation. The oldest make way at the limits."""

    def __init__(self) -> None:
        self.stacks: list[Stack] = []

    def add(self, image: Image) -> None:
        stack = next((own for own in self.stacks if _continues(own, image)), None) or Stack("anatomy")
        stack.add(image)
        self.stacks = [*(own for own in self.stacks if own is not stack), stack]
        while len(self.stacks) > MAX_STACKS or (len(self.stacks) > 1 and self._bytes() > MAX_IMAGE_BYTES):
            del self.stacks[0]

    def _bytes(self) -> int:
        return sum(image.data.nbytes for stack in self.stacks for image in stack.images.values())

    def all(self, stated: Header, warn: Warn) -> list[Known]:
        """The latest first, but volumes before scouts."""
        found: list[Known] = []
        for stack in reversed(self.stacks):
            try:
                found += filter(None, [stack.known(stated, warn)])
            except InputError as error:
                warn(f"The anatomy in the stream was not used. {error}")
        return sorted(found, key=lambda known: min(known.volume.data.shape) < MIN_VOLUME_SLICES)


class Streamed:
    """An unmarked series is a mask if all its images look like labels.

    Any other counts as anatomy, but in a session with readouts only with `takes_unmarked`.
    """

    def __init__(self, takes_unmarked: bool = False) -> None:
        self.mask, self.anatomy, self.tissues = Stack("mask"), Pictures(), Stack("tissues")
        self.like_mask, self.unmarked, self.takes_unmarked = Stack("mask"), Pictures(), takes_unmarked
        self.count = 0
        self._pictures: set[object] = set()  # the series that have shown that they are no labels

    @property
    def has_mask(self) -> bool:
        return bool(self.mask.images) or any(image.data.any() for image in self.like_mask.images.values())

    def add(self, image: Image, warn: Warn) -> bool:
        """Whether the image bears on this session's scan."""
        self.count += 1
        if DISCLAIMER in " ".join(image.meta.get("ImageComments", ())):  # one of our own results
            return False
        is_plain = len(image.data) == 1 and image.data.size > 0
        is_real = is_plain and image.data.dtype.kind != "c"
        if is_plain and _is_marked(image, "anatom"):
            try:
                self.anatomy.add(image)
            except InputError as error:
                warn(f"The anatomy in the stream was not used. {error}")
        elif is_real and _is_marked(image, "^tissues$"):
            self.tissues.add(image)
        elif is_real and _is_marked(image, "mask|label|segment"):
            self.mask.add(image)
        elif is_real and _looks_like_labels(image) and not self._is_of_pictures(image):
            self.like_mask.add(image)
        else:
            if not (self.takes_unmarked and is_plain):
                warn(IGNORED)
            return is_plain and self._add_picture(image)
        return True

    def _is_of_pictures(self, image: Image) -> bool:
        return _series(image) in self._pictures and image.data.shape[1] == 1

    def _add_picture(self, image: Image) -> bool:
        """Returns whether what passed for a mask has proved to be the blank end of this series."""
        self._pictures.add(_series(image))
        blank = [own for own in self.like_mask.images.values() if self._is_of_pictures(own)]
        if blank:
            self.like_mask = Stack("mask")
        try:
            for own in (*blank, image):
                self.unmarked.add(own)
        except InputError:
            self.unmarked = Pictures()
        return bool(blank)

    def known(self, role: str, stated: Header, warn: Warn, *, alone: bool = False) -> Known | None:
        if role == "mask":
            return (
                (self.mask if self.mask.images else self.like_mask).known(stated, warn)
                if self.has_mask
                else None
            )
        if role == "tissues":
            return self.tissues.known(stated, warn)
        pictures = self.unmarked if alone and not self.anatomy.stacks else self.anatomy
        return next(iter(pictures.all(stated, warn)), None) if role == "anatomy" else None

    def anatomies(self, stated: Header, warn: Warn) -> list[Known]:
        """All that may be segmented, marked or not."""
        return self.anatomy.all(stated, warn) or self.unmarked.all(stated, warn)


def _continues(stack: Stack, image: Image) -> bool:
    first = next(iter(stack.images.values()))
    return _series(first) == _series(image) and np.allclose(
        first.placement[3:], image.placement[3:], atol=1e-3
    )


def _series(image: Image) -> object:
    return image.series, image.data.shape, image.data.dtype


def _label_names(image: Image) -> dict[int, str]:
    try:
        names = json.loads("".join(image.meta.get("LabelNames", ())) or "{}")
        return {int(label): str(name) for label, name in names.items()}
    except (ValueError, AttributeError, RecursionError):
        raise InputError('The mask\'s LabelNames must look like {"1": "heart"}. Correct them.') from None


def _grid(image: Image) -> Grid:
    place = np.array(image.placement)
    return Grid(as_shape(image.data.shape[:0:-1]), np.array(image.fov_mm), place[:3], place[3:].reshape(3, 3))


def _is_marked(image: Image, role: str) -> bool:
    return bool(re.search(role, " ".join(image.meta.get("DataRole", ())), re.I))


def _looks_like_labels(image: Image) -> bool:
    """It holds just a few whole numbers."""
    values = np.unique(image.data)
    return len(values) <= MAX_UNMARKED_LABELS and values[0] >= 0 and bool(np.all(values == np.round(values)))
