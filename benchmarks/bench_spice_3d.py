"""SPICE on the paper's 3D protocol, from file to files. It takes minutes, and 3 GB of temporary files."""

from collections.abc import Iterator

from benchmarks.bench_spice import protocol
from benchmarks.harness import Row


def measure() -> Iterator[Row]:
    return protocol("spice-3d", "SPICE, 80 × 80 × 20, 120 echoes, 12 channels", 1500.0, 10, 6.0)
