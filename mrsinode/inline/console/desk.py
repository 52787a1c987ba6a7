"""What the operator does with one examination's images. It runs in a worker, and shares only the disk."""

import gzip
import json
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, Field

from gadgets.chain.inputs import Inputs
from gadgets.methods.slam.trust import OWN_SUM_TOLERANCE, POOR_CONDITION
from mrsinode.inline.console.board import Board, Drawing, Label, packed
from mrsinode.inline.console.plans import plan_file, plans_folder
from mrsinode.inline.console.slabs import Slab
from mrsinode.inline.examination.gallery import Gallery
from mrsinode.inline.examination.record import find
from mrsinode.inline.journal import new_name
from mrsinode.planning.inputs import Protocol, encode_counts
from mrsinode.planning.search import MAX_ENCODES, Wish, search
from readers.encode_table import read_encode_table
from recon_core.compartments.forecast import forecast
from recon_core.compartments.masks import label_name, labels_of
from recon_core.compartments.overlay import overlay
from recon_core.compartments.regions import MAX_NAME
from recon_core.errors import InputError
from recon_core.fourier.encoding import central_encodes
from recon_core.model.geometry import Grid
from recon_core.model.header import normalise_nucleus
from recon_core.model.volume import Volume

ENCODES = "The block of encodes"  # as refusals name the page's field
MAX_PRODUCTS = 1 << 26  # encodes × voxels of a forecast
KEPT_SHARE = 0.9  # of a label's volume on the board, below which the operator is told


class Opening(BaseModel):
    """Digests. The image is an anatomy, or a mask for want of one. `outline` is laid over `mask`."""

    anatomy: str = Field(max_length=32)
    mask: str = Field("", max_length=32)
    outline: str = Field("", max_length=32)


class Question(BaseModel):
    """The encodes are those of `plan` if it is given, and otherwise the central ones."""

    drawing: Drawing
    slab: Slab
    method: Literal["slam", "slam-star", "slim"]
    encodes: str = Field(max_length=40)
    plan: str = Field("", max_length=40)
    target: int = 0


@dataclass(frozen=True)
class Desk:
    output: Path
    examination: str  # its folder's name

    def opened(self, opening: Opening) -> bytes:
        """Gzipped: a line of JSON, then the `packed` picture, labels, and labels that erasing uncovers."""
        image = self._image(opening.anatomy)
        board, mask = Board.of(image), self._load("mask", opening.mask) if opening.mask else None
        if mask and opening.outline:
            mask = overlay(mask, self._load("mask", opening.outline))
        labels = _labels(mask) if mask else []
        drawn = _indices(board, mask, labels)
        verdict = self._gallery().verdict(opening.anatomy)
        proposal = self._load("mask", verdict.mask) if verdict and verdict.mask else None
        under = _indices(board, proposal, labels, only_automatic=True)
        about = {
            "shape": board.shape,
            "affine": board.affine.tolist(),
            "inverse": np.linalg.inv(board.affine).tolist(),
            "spacing_mm": board.spacing_mm.tolist(),
            "sides": board.sides(),
            "labels": [label.model_dump() for label in labels],
            "notes": [*image.notes, *((*mask.notes, *_losses(board, mask, labels, drawn)) if mask else ())],
        }
        parts = [json.dumps(about).encode(), b"\n", *map(packed, (board.picture(image), drawn, under))]
        return gzip.compress(b"".join(parts), 1)

    def approve(self, drawing: Drawing) -> dict[str, Any]:
        return {"mask": self._gallery().approve(self._mask(drawing))}

    def forecast(self, question: Question) -> dict[str, Any]:
        grid, k, repeats = self._encodes(question)
        found = forecast(self._mask(question.drawing), grid, question.method, k, repeats)
        parts = found.compartments
        rows: list[dict[str, Any]] = [
            {
                "label": label,
                "name": parts.names[c],
                "source": parts.names[found.main_source[c]] if found.leakage[c] > 1e-4 else "",
                **{key: float(getattr(found, key)[c]) for key in ("volume_ml", "own", "leakage", "noise")},
                "is_poor": bool(label and abs(found.own[c] - 1) > OWN_SUM_TOLERANCE),
            }
            for c, label in enumerate(parts.labels)
        ]
        warnings = list(found.warnings)
        if poor := [row["name"] for row in rows if row["is_poor"]]:
            warnings.append(f"Far from its own mean: {', '.join(poor)}. Use more encodes, or draw it larger.")
        if found.condition > POOR_CONDITION:
            warnings.append("The compartments are hard to tell apart. Use more encodes or fewer labels.")
        return {"rows": rows, "encodes": len(k), "warnings": warnings}

    def plan(self, question: Question) -> dict[str, Any]:
        """Search for fSLAM encodes, and keep them with the examination."""
        mask, slab = self._mask(question.drawing), question.slab
        if question.target not in mask.label_names:
            raise InputError("The chosen label is empty. Draw it, or choose another.")
        counts = encode_counts(question.encodes, slab.grid(), MAX_ENCODES, ENCODES)
        wish = Wish(counts, question.target, "slim" if question.method == "slim" else "slam")
        protocol = Protocol(slab.grid(), normalise_nucleus(slab.nucleus), None, [], mask.exam)
        name = new_name()
        search(mask, Inputs(mask=mask), protocol, wish).save(plans_folder(self._gallery().examination) / name)
        return {"plan": name}

    def plan_table(self, name: str) -> Path:
        return plan_file(self._gallery().examination, name, "encodes.json")

    def _encodes(self, question: Question) -> tuple[Grid, np.ndarray, np.ndarray]:
        grid = question.slab.grid()
        if question.plan:
            table = read_encode_table(self.plan_table(question.plan))
            return table.grid or grid, table.k, table.repeats
        k = central_encodes(
            encode_counts(question.encodes, grid, MAX_PRODUCTS // grid.size, ENCODES, "forecast")
        )
        return grid, k, np.ones(len(k))

    def _mask(self, drawing: Drawing) -> Volume:
        image = self._image(drawing.anatomy)
        return drawing.as_mask(Board.of(image), image)

    def _gallery(self) -> Gallery:
        if not (examination := find(self.output, self.examination)):
            raise InputError("The examination is no longer on record.")
        return Gallery(examination)

    def _load(self, role: str, digest: str) -> Volume:
        if not (volume := self._gallery().load(role, digest)):
            raise InputError(f"The examination has no such {role}. Choose another.")
        return volume

    @lru_cache(maxsize=1)  # noqa: B019 (equal desks share it, from one stroke to the next)
    def _image(self, digest: str) -> Volume:
        gallery = self._gallery()
        if not (image := gallery.load("anatomy", digest) or gallery.load("mask", digest)):
            raise InputError("The examination has no such image now. Wait for the rest of its series.")
        return image


def _labels(mask: Volume) -> list[Label]:
    return [
        Label(value=value, name=label_name(mask, value)[:MAX_NAME], automatic=value in mask.automatic)
        for value in labels_of(mask)[1:].tolist()
    ]


def _indices(
    board: Board, mask: Volume | None, labels: list[Label], only_automatic: bool = False
) -> np.ndarray:
    """Each voxel's place in `labels`, counted from 1."""
    indices = np.zeros(board.shape, np.uint8)
    values = board.values(mask) if mask else indices
    for index, label in enumerate(labels, 1):
        if label.automatic or not only_automatic:
            indices[values == label.value] = index
    return indices


def _losses(board: Board, mask: Volume, labels: list[Label], drawn: np.ndarray) -> list[str]:
    """A mask from other images may reach beyond this one, or be too fine for it."""
    scale = abs(np.linalg.det(board.affine) / np.linalg.det(mask.affine))
    lost = [
        label.name
        for index, label in enumerate(labels, 1)
        if np.count_nonzero(drawn == index) * scale < KEPT_SHARE * np.count_nonzero(mask.data == label.value)
    ]
    text = f"This image does not hold all of {', '.join(lost)}. Approving here keeps only what it shows."
    return [text] * bool(lost) + _shortfall(board, mask)


def _shortfall(board: Board, mask: Volume) -> list[str]:
    """As when it was approved before the whole series had come. An outline need not span the image."""
    if not mask.automatic:
        return []
    reached = board.values(replace(mask, data=np.ones(mask.data.shape, np.uint8))).mean()
    text = f"The mask was made on images that span only {reached:.0%} of this one. Consider the proposal."
    return [text] * bool(reached < KEPT_SHARE)
