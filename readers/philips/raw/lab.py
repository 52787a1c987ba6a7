"""The .lab file: one 64-byte label for each block of the .raw file."""

from pathlib import Path

import numpy as np

from readers.philips.raw import packed
from readers.source import BinaryFile

LABEL = np.dtype([
    ("data_size", "<u4"), ("coded_size", "<u4"), ("normalisation", "<f4"), ("sequence", "<u2"),
    ("type", "<u2"),
    *((name, "u1") for name in ("control", "monitoring", "quadrant", "sign", "gain", "format")),
    *((name, "<u2") for name in (
        "spare", "progress", "mix", "dynamic", "cardiac", "echo", "location", "row", "extra", "average",
        "e1", "e2", "e3", "rf_echo", "gradient_echo", "encoding_time",
    )),
    ("random_phase", "<i2"), ("rr", "<u2"), ("r_top", "<u2"), ("channels", "<u4"),
])  # fmt: skip
STANDARD = 0x7F01
SIGNAL, END, NOISE, FIXED_DC = 0, 8, 16, 18
IGNORED = 255  # stands in for the control code of a label that is passed over
LEFT_OUT = {3: "echo-phase", 15: "frequency-response", 17: "reference", 19: "navigator", 25: "rejected"}
PLAIN, PACKED, IMAGINARY_FIRST = 0, (4, 6), 6
FIRST_BLOCK = 512
MAX_SEARCHES, MAX_SEARCH_BYTES = 256, 4 << 20


def read_labels(path: Path) -> tuple[np.ndarray, bool]:
    """The labels before the first end label, and whether there is one. Stale labels may follow it."""
    labels = np.fromfile(path, LABEL, path.stat().st_size // LABEL.itemsize)
    ends = np.flatnonzero((labels["type"] == STANDARD) & (labels["control"] == END))
    return (labels[: ends[0]], True) if len(ends) else (labels, False)


def is_packed(labels: np.ndarray, old: bool) -> np.ndarray:
    return np.isin(labels["format"], PACKED) & (not old)


def extents(labels: np.ndarray, old: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each block's offset and stored length in bytes."""
    lengths = np.where(is_packed(labels, old), labels["coded_size"], labels["data_size"]).astype(np.int64)
    return FIRST_BLOCK + np.cumsum(lengths) - lengths, lengths


def realigned(file: BinaryFile, labels: np.ndarray) -> np.ndarray:
    """New-layout offsets. A fixed-DC block can outgrow its label, so the next packed block is sought."""
    offsets, lengths = extents(labels, old=False)
    control = np.where(labels["type"] == STANDARD, labels["control"], IGNORED)
    anchors = np.flatnonzero(is_packed(labels, False) & np.isin(control, (SIGNAL, NOISE)) & (lengths > 0))
    fixed = np.flatnonzero(control == FIXED_DC)
    following = np.searchsorted(anchors, fixed, "right")
    for place in np.unique(following[following < len(anchors)])[:MAX_SEARCHES]:
        anchor, before = anchors[place], fixed[following == place]
        reach = min(4 * int(lengths[before].sum()) + 4096, MAX_SEARCH_BYTES)
        data = file.read(int(offsets[anchor]), reach + int(lengths[anchor]))
        shift = packed.find_block(data, int(lengths[anchor]), int(labels["data_size"][anchor]))
        if shift and shift <= reach and not _begins_block(file, labels, offsets, anchors[place + 1 :][:1]):
            offsets[before[-1] + 1 :] += shift
    return offsets


def _begins_block(file: BinaryFile, labels: np.ndarray, offsets: np.ndarray, indices: np.ndarray) -> bool:
    """Whether a later block is in place, which tells a corrupt block from a shifted one."""
    for index in indices:
        length, size = int(labels["coded_size"][index]), int(labels["data_size"][index])
        if packed.find_block(file.read(int(offsets[index]), length), length, size) == 0:
            return True
    return False
