"""Which labels of a volume are grey matter, white matter and CSF. A numbering is never guessed."""

import re
from dataclasses import replace

import numpy as np

from recon_core.model.volume import Volume

TISSUES = ("grey", "white", "CSF")
NUMBERS = dict(zip((3, 4, 5), TISSUES, strict=True))
SCALP = 2
WORDS = {
    **dict.fromkeys(("grey", "gray", "gm"), "grey"),
    **dict.fromkeys(("white", "wm"), "white"),
    **dict.fromkeys(("csf", "cerebrospinal"), "CSF"),
}
QUALIFIERS = {"matter", "fluid", "left", "right", "cerebral", "cerebellar", "cortical", "subcortical", "deep"}


def words(text: str) -> set[str]:
    return set(re.findall(r"[a-z]+", text.lower().replace("matter", " ")))


def tissue_named(name: str) -> str | None:
    """`Left gray matter` is grey; `white matter lesion` is no tissue."""
    rest = words(name) - QUALIFIERS
    meant = {WORDS.get(word) for word in rest}
    return meant.pop() if len(meant) == 1 else None


def tissue_labels(volume: Volume) -> dict[int, str]:
    """The tissue of each label that has one.

    A label without a name counts by its number only if no other label contradicts our numbering: programs
    that use label 1, or go beyond 5, mean something else by 3, 4 and 5. Nor is 3 grey matter when it stands
    alone beside the scalp, where it may as well be a lesion.
    """
    present = set(np.unique(volume.data[volume.data != 0]).tolist())
    named = {n: own for n in present if (own := tissue_named(volume.label_names.get(n, "")))}
    unnamed = present - volume.label_names.keys()
    ours = unnamed <= {SCALP, *NUMBERS} and unnamed != {SCALP, 3}
    if ours and all(NUMBERS.get(label) == tissue for label, tissue in named.items()):
        return named | {label: NUMBERS[label] for label in unnamed & NUMBERS.keys()}
    return named


def renumbered(volume: Volume, labels: dict[int, str]) -> Volume:
    """With these labels under our numbers, and no others."""
    data = np.zeros(volume.data.shape, np.uint8)
    for label, tissue in labels.items():
        data[volume.data == label] = list(NUMBERS)[TISSUES.index(tissue)]
    return replace(volume, data=data, label_names=dict(NUMBERS))


def has_all_tissues(mask: Volume) -> bool:
    return len(set(tissue_labels(mask).values())) == len(TISSUES)
