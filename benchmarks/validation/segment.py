"""`segment` against reference masks: `python -m benchmarks.validation.segment [FOLDER]`.

FOLDER holds NAME.nii.gz, its brain NAME_mask.nii.gz and perhaps NAME_tissues.nii.gz (grey 3, white 4, CSF 5),
all on one grid. Without it `head-t1` is used, whose labels are model-labelled and no true reference.
"""

import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from benchmarks.validation.common import DATA, print_table
from readers.volumes import read_anatomy, read_volume
from recon_core.errors import InputError
from recon_core.segmentation.head import BRAIN, segment_head
from recon_core.tissues.labels import NUMBERS
from tests.support.heads import LESIONS, Head, dice, real_head

CHANGES: dict[str, Callable[[Head], Head]] = {
    "As scanned": lambda head: head,
    "Double oblique, 1.7 × 2 × 2.6 mm": Head.oblique,
    "Surface coil": Head.shaded,
    "Noise of 10% of white matter": lambda head: head.noisy(0.1),
    "A transverse slab of 60 mm": lambda head: head.slices(2, 15, 4, 4, 10),
    "5 transverse slices, 12 mm apart": lambda head: head.slices(2, 5, 12, 6, 10),
    "1 transverse slice of 8 mm": lambda head: head.slices(2, 1, 8, 8, 15),
    "3 sagittal slices, 12 mm apart": lambda head: head.slices(0, 3, 12, 8),
    "3 coronal slices, 12 mm apart": lambda head: head.slices(1, 3, 12, 8),
}
COLUMNS = ["Cases", "Median", "Lowest"]


def heads(folder: Path | None) -> Iterator[tuple[Head, Path | None]]:
    """Each with the file of its tissues, if any."""
    if folder is None:
        yield real_head(), None
        return
    for mask in sorted(folder.glob("*_mask.nii.gz")):
        anatomy = read_anatomy(mask.with_name(mask.name.replace("_mask", "")))
        tissues = mask.with_name(mask.name.replace("_mask", "_tissues"))
        head = Head(anatomy.data, anatomy.affine, read_volume(mask).data > 0)
        yield head, tissues if tissues.exists() else None


def brain_of(head: Head) -> np.ndarray:
    """Empty if the image is refused, which scores zero."""
    try:
        return segment_head(head.volume).data == BRAIN
    except InputError:
        return np.zeros_like(head.brain)


def rows(scores: dict[str, list[float]], enough: float) -> Iterator[list[str]]:
    for name, own in scores.items():
        reached = sum(score >= enough for score in own)
        yield [name, str(len(own)), f"{np.median(own):.3f}", f"{min(own):.3f}", str(reached)]


def main(folder: Path | None) -> None:
    brains, lesions, tissues = defaultdict(list), defaultdict(list), defaultdict(list)
    rng = np.random.default_rng(0)
    for head, reference in heads(folder):
        for name, change in CHANGES.items():
            changed = change(head)
            brains[name].append(dice(brain_of(changed), changed.brain))
        for kind in LESIONS:
            direction = rng.normal(size=3)
            ill, lesion = head.with_lesion(kind, np.append(direction[:2], abs(direction[2])))
            lesions[kind.capitalize()].append(brain_of(ill)[lesion].mean())
        if reference:
            ours, theirs = segment_head(head.volume, tissues=True).data, read_volume(reference).data
            for label, name in NUMBERS.items():
                tissues[name].append(dice(ours == label, theirs == label))
    real = segment_head(read_anatomy(DATA / "anatomy/tumour-t1.nii.gz")).data == BRAIN
    lesions["Real: `tumour-t1`"] = [real[read_volume(DATA / "anatomy/tumour-label.nii.gz").data > 0].mean()]
    print_table("Dice of the brain", ["Image", *COLUMNS, "0.94 or more"], rows(brains, 0.94))
    print_table("Share of a lesion in the brain", ["Lesion", *COLUMNS, "0.95 or more"], rows(lesions, 0.95))
    if tissues:
        print_table("Dice of the tissues", ["Tissue", *COLUMNS, "0.8 or more"], rows(tissues, 0.8))


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else None)
