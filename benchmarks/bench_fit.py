"""AMARES against pyAMARES (see benchmarks/pyamares.py), and a grid against its voxels one at a time."""

from collections.abc import Iterator

from benchmarks import pyamares
from benchmarks.harness import Row, best_of
from benchmarks.validation.fit import preset, simulated
from recon_core.fitting.amares import fit


def measure() -> Iterator[Row]:
    if pyamares.available():
        yield Row("Fit the real 7 T ³¹P FID", best_of(pyamares.ours, 7), pyamares.theirs()[1], "pyAMARES", 10)
    fids, dwell_s, frequency_hz, centre_ppm = simulated("1H", 20, 1024)
    settings = (dwell_s, frequency_hz, centre_ppm, preset("brain-1h", 3))
    grid = best_of(lambda: fit(fids, *settings), 1)
    singly = best_of(lambda: [fit(fid, *settings) for fid in fids[:32]], 1) * 32
    yield Row("Fit 32 × 32 ¹H voxels of 1024 points", grid, singly, "one call a voxel (32 timed)")
