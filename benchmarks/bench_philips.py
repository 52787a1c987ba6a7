"""Decoding packed Philips samples."""

from collections.abc import Iterator
from importlib import import_module

import numpy as np

from benchmarks.harness import Row, best_of
from readers.philips.raw.packed import unpack


def measure() -> Iterator[Row]:
    plain = import_module("tests.support.philips_raw")
    values = np.random.default_rng(0).normal(0, 500, 32768).astype(int)
    size = 4 * len(values)
    for chunk in (256, 4096):
        blocks = [(plain.pack(values, chunk), size)] * 16
        ours = best_of(lambda blocks=blocks: unpack(blocks)) / (16 * size)  # type: ignore[misc]
        baseline = best_of(lambda blocks=blocks: plain.plain_unpack(*blocks[0])) / size  # type: ignore[misc]
        yield Row(f"Unpack 100 MB, {chunk} values a chunk", ours * 1e8, baseline * 1e8, "plain Python")
