"""The grid that the operator draws on, and a drawing as the page and the node exchange it.

The grid is the anatomy's own, with its axes reordered and reversed to run as nearly as they can to the
left, back and head. So nothing is interpolated, and the page needs only one rule for radiological views.
"""

import base64
import binascii
import math
import zlib
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np
from pydantic import BaseModel, Field

from recon_core.compartments.regions import MAX_NAME, moved, resampled
from recon_core.errors import InputError
from recon_core.model.geometry import Shape, as_shape
from recon_core.model.volume import Volume, as_labels

MAX_VOXELS = 1 << 24  # a larger image is shown and drawn on at every second or third voxel
MAX_DRAWN_LABELS = 255
SIDES = ("RL", "AP", "FH")  # the negative and positive ends of LPS
OBLIQUE = 0.26  # the sine of 15°, from which a second direction is named
WHITE_PERCENTILE = 99.8
BACKGROUND = "other"
JOINERS = "\u200c\u200d"  # unprintable, but part of the spelling in Persian and Indic scripts


@dataclass(frozen=True, eq=False)
class Board:
    shape: Shape
    affine: np.ndarray  # from indices to LPS

    @classmethod
    def of(cls, image: Volume) -> "Board":
        steps, sizes = image.affine[:3, :3], np.array(image.data.shape[:3])
        units = steps / np.linalg.norm(steps, axis=0)
        order = list(max(permutations(range(3)), key=lambda own: np.abs(units[range(3), own]).sum()))
        steps, sizes = steps[:, order], sizes[order]
        backwards = steps.diagonal() < 0
        affine = image.affine.astype(float)
        affine[:3, :3] = steps
        affine = moved(affine, (sizes - 1) * backwards) @ np.diag([*np.where(backwards, -1, 1), 1])
        stride = np.ones(3, int)
        while np.prod(-(-sizes // stride)) > MAX_VOXELS:
            stride[np.argmin(np.where(sizes > stride, np.linalg.norm(steps, axis=0) * stride, np.inf))] += 1
        return cls(as_shape(-(-sizes // stride)), affine @ np.diag([*stride, 1]))

    @property
    def spacing_mm(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def sides(self) -> list[list[str]]:
        """For each axis, where its first and its last voxel lie: R and L, or RA and LP if it is oblique."""
        named = []
        for unit in (self.affine[:3, :3] / self.spacing_mm).T:
            axes = [axis for axis in np.argsort(-np.abs(unit)) if abs(unit[axis]) > OBLIQUE]
            named.append(["".join(SIDES[a][int(sign * unit[a] > 0)] for a in axes) for sign in (-1, 1)])
        return named

    def picture(self, image: Volume) -> np.ndarray:
        """Grey values, from the darkest to nearly the brightest."""
        values = np.nan_to_num(self.values(image).astype(np.float32), posinf=0, neginf=0)
        sample = values.ravel()[:: max(values.size // 500_000, 1) | 1]
        low, high = float(sample.min()), float(np.percentile(sample, WHITE_PERCENTILE))
        high = high if high > low else float(values.max())
        return np.clip((values - low) * (255 / (high - low or 1)), 0, 255).astype(np.uint8)

    def values(self, volume: Volume) -> np.ndarray:
        return resampled(volume, self.affine, self.shape)


def packed(values: np.ndarray) -> bytes:
    """One byte a voxel, with the first axis fastest."""
    return values.astype(np.uint8).tobytes("F")


class Label(BaseModel):
    value: int = Field(ge=1, lt=2**31)
    name: str = Field(max_length=MAX_NAME)
    automatic: bool = False


class Drawing(BaseModel):
    """`voxels` is `packed`, deflated and in base64. A voxel of n has the nth of `labels`, and 0 has none."""

    anatomy: str = Field(max_length=32)  # the digest of the image that it is on
    labels: list[Label] = Field(max_length=MAX_DRAWN_LABELS)
    voxels: str

    def as_mask(self, board: Board, like: Volume) -> Volume:
        """Without the labels that have no voxel. `like` gives its examination."""
        indices = _unpacked(self.voxels, board.shape)
        counts = np.bincount(indices[indices > 0], minlength=len(self.labels) + 1)
        values = [label.value for label in self.labels]
        if len(counts) > len(values) + 1 or len(set(values)) < len(values):
            raise InputError("The drawing does not match its list of labels. Load the page again.")
        used = [label for label, count in zip(self.labels, counts[1:], strict=True) if count]
        if not used:
            raise InputError("Nothing is drawn yet. Add a label, and draw a compartment.")
        names = {label.value: _plain(label.name) or f"label {label.value}" for label in used}
        if len({name.casefold() for name in names.values()}) < len(names):
            raise InputError("Two labels have the same name. Rename one.")
        if BACKGROUND in (name.casefold() for name in names.values()):
            raise InputError(f"“{BACKGROUND}” is the name of all that has no label. Rename that label.")
        return replace(
            like,
            data=as_labels(np.array([0, *values]))[indices],
            affine=board.affine,
            name="the console's mask",
            label_names=names,
            notes=(),
            automatic=tuple(label.value for label in used if label.automatic),
        )


def _plain(name: str) -> str:
    letters = (letter if letter.isprintable() or letter in JOINERS else " " for letter in name)
    return " ".join("".join(letters).split())


def _unpacked(text: str, shape: Shape) -> np.ndarray:
    size = math.prod(shape)
    try:
        raw = zlib.decompressobj().decompress(base64.b64decode(text, validate=True), size + 1)
    except (binascii.Error, ValueError, zlib.error):
        raw = b""
    if len(raw) != size:
        raise InputError("The drawing is damaged, or is not of this image's size. Load the page again.")
    return np.frombuffer(raw, np.uint8).reshape(shape, order="F")
