"""HSVD beside hlsvdpropy, which must be installed."""

from collections.abc import Iterator
from functools import partial
from importlib import import_module

import numpy as np

from benchmarks.harness import Row, best_of
from recon_core.spectral.hsvd import hsvd

DWELL_S, ORDER = 5e-4, 25


def signals(count: int, points: int) -> np.ndarray:
    """Two water lines and three metabolites, with noise."""
    rates = 2j * np.pi * np.array([0, 9, -180, -205, -335]) - np.array([25, 40, 18, 18, 15])
    clean = np.exp(np.outer(np.arange(points) * DWELL_S, rates)) @ [200, 60j, 0.6, 0.8, 1]
    return clean + np.random.default_rng(0).normal(0, 0.05, (count, points, 2)) @ [1, 1j]


def measure() -> Iterator[Row]:
    peer = import_module("hlsvdpropy").hlsvdpro
    for points in (1024, 2048):
        fid = signals(1, points)[0]
        ours = best_of(partial(hsvd, fid, DWELL_S, ORDER), 5)
        theirs = {sparse: best_of(partial(peer, fid, ORDER, sparse=sparse), 2) for sparse in (False, True)}
        yield Row(f"HSVD, {points} points", ours, min(theirs.values()), "hlsvdpropy's faster mode", 4)
