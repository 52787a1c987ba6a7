"""What the formats with named, overlapping structures share: choosing among them, and making labels."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from recon_core.compartments.masks import MAX_LABELS
from recon_core.compartments.regions import flattened, listed
from recon_core.errors import InputError
from recon_core.limits import require_memory
from recon_core.model.header import Exam
from recon_core.model.volume import Volume

# A mask thinner than a slab stands for all of it. A format that stores only what was drawn gets this
# much empty space back on each side, which is more than most slabs are thick.
MARGIN_MM = 50.0
MAX_HELD_VOXELS = 1 << 30  # in the boxes of all structures of one file


class Choice:
    """The structures that the user wants, by name in any case or by number. None named means all."""

    def __init__(self, wanted: str | Sequence[str] | None = None) -> None:
        self.text = wanted if isinstance(wanted, str) else ",".join(map(str, wanted or ()))
        self.wanted = _parts(self.text)
        self.offered: list[str] = []
        self.found: set[str] = set()

    def among(self, names: dict[int, str]) -> dict[int, str]:
        self.offered += names.values()
        if self.wanted:
            by_name = {n for n, name in names.items() if _parts(name) and _parts(name) <= self.wanted}
            self.found |= {part for n in by_name for part in _parts(names[n])}
            by_number = {n for n in names if str(n) in self.wanted - self.found}
            self.found |= set(map(str, by_number))
            if not (names := {n: name for n, name in names.items() if n in by_name | by_number}):
                self.refuse(self.wanted)
        if len(names) >= MAX_LABELS:
            raise InputError(
                f"It has {len(names)} structures; the limit is {MAX_LABELS - 1}. Choose with --structures."
            )
        return names

    def require_found(self) -> None:
        if self.wanted and not self.offered:
            raise InputError("--structures needs a --mask that is DICOM SEG, RTSTRUCT or Slicer's .seg.nrrd.")
        if self.wanted - self.found:
            self.refuse(self.wanted - self.found)

    def refuse(self, missing: Iterable[str]) -> None:
        raise InputError(
            f"The mask has no structure {listed(sorted(missing))}. "
            f"Give --structures from {listed(self.offered)}."
        )


def _parts(text: str) -> set[str]:
    """A name that has commas is chosen by all of its parts."""
    return {part.strip().casefold() for part in text.replace(";", ",").split(",")} - {""}


def tidy(name: object) -> str:
    """A name on one line."""
    return " ".join("".join(c if c.isprintable() else " " for c in str(name or "")).split())


def dicom_name(value: object) -> str:
    """Some programs write UTF-8 under the character set of the images, which is mostly Latin-1, or none."""
    try:
        return tidy(str(value or "").encode("latin-1").decode("utf-8"))
    except UnicodeError:
        return tidy(value)


@dataclass
class Structures:
    """A file's regions by label, each binary or the share of every voxel, and the grid for their labels."""

    name: str
    affine: np.ndarray
    shape: tuple[int, ...]
    exam: Exam | None = None
    regions: dict[int, Volume] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    automatic: set[int] = field(default_factory=set)

    def add(self, label: int, region: Volume) -> None:
        self.regions[label] = region
        require_held(sum(own.data.nbytes for own in self.regions.values()))

    def labels(self) -> Volume:
        """A voxel belongs to a region that fills at least half of it."""
        binary = {label: replace(own, data=own.data >= 0.5) for label, own in self.regions.items()}
        drawn = {label: own for label, own in binary.items() if own.data.any()}
        if not drawn:
            raise InputError("None of its structures encloses anything. Draw one, and export it again.")
        notes = list(self.notes)
        if empty := [own.name for label, own in binary.items() if label not in drawn]:
            notes.append(f"{self.name}: left out, as empty: {listed(empty)}.")
        mask = flattened(drawn, self.affine, self.shape, self.name)
        automatic = tuple(sorted(self.automatic & mask.label_names.keys()))
        return replace(mask, notes=(*notes, *mask.notes), exam=self.exam, automatic=automatic)


def require_held(voxels: float) -> None:
    if voxels > MAX_HELD_VOXELS:
        raise InputError("Its structures are too large to hold together. Choose some with --structures.")
    require_memory(3 * voxels, "This mask", "Choose some of it with --structures")
