"""How `recon` grows from bench_twix's 580 MB file to 6.4 GB: the same scan with 4 and 11 partitions.

It needs 7 GB in the temporary folder, and 12 GB of memory for the file to stay in the page cache.
"""

import json
import shutil
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.bench_twix import CHANNELS, SAMPLES, SIDE, compile_bytecode, costs, recon, slam, write_scan
from benchmarks.harness import Row

PARTITIONS = (1, 4, 11)  # the file passes 2 GiB and 4 GiB, and its collected k-space 2 GiB
RUNS = 3
LEAK = 0.03  # into the other slices; one wrong partition of 11 would give 0.09


def check(folder: Path, scan: Path, partitions: int) -> None:
    """The blob lies in one slice, which it does only if every partition was read from its own place."""
    import nibabel

    summary = json.loads((folder / "summary.json").read_bytes())
    found = summary["status"], summary["quality"]["readouts_used"], summary["inputs"][0]["bytes"]
    start = np.abs(nibabel.load(folder / "spectra.nii").dataobj[..., 0])
    *others, brightest = np.sort(start.max(axis=(0, 1)))
    if found != ("complete", SIDE**2 * partitions, scan.stat().st_size):
        raise AssertionError(f"Not all of the scan was used: {found}.")
    if max(others, default=0) > LEAK * brightest:
        raise AssertionError(f"The slice of {brightest:.3g} leaks into others: {max(others):.3g}.")


def measure() -> Iterator[Row]:
    compile_bytecode()
    first: list[tuple[float, float]] = []
    # A command's peak memory starts from that of its parent, so nothing large may happen in this one.
    with TemporaryDirectory() as name, ProcessPoolExecutor(1, get_context("spawn")) as pool:
        scan, out = Path(name) / "scan.dat", Path(name) / "out"
        if shutil.disk_usage(name).free < 1.1 * max(PARTITIONS) * SIDE**2 * CHANNELS * SAMPLES * 8:
            raise OSError(f"{name} has under 7 GB free. Name another folder with TMPDIR.")
        for partitions in PARTITIONS:
            pool.submit(write_scan, scan, SIDE, partitions).result()
            own = costs(slam(scan, out), recon(scan, out), runs=RUNS)
            pool.submit(check, out, scan, partitions).result()
            if not first:
                first = own
                continue
            size, baseline = f"{scan.stat().st_size / 1e9:.1f} GB", "that of 580 MB, scaled by the size"
            for task, index in ((f"`recon` of {size} of TWIX", 1), ("SLAM from its central encodes", 0)):
                (seconds, peak), (first_s, first_peak) = own[index], first[index]
                yield Row(task, seconds, partitions * first_s, baseline, 1)
                yield Row("Its peak memory", peak, partitions * first_peak, baseline, 1, "GB")
