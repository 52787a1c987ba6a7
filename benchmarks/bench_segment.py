"""`segment` on a real head at 1 mm, beside its limit, and beside deepbet if `DEEPBET_PYTHON` has it."""

import os
import resource
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.harness import Row, process_cost
from benchmarks.validation.common import DATA
from protocols.nifti import write_volume
from readers.volumes import read_anatomy
from recon_core.segmentation.lattice import resampled

LIMIT_S = 5.0
SHAPE = (256, 256, 176)
DEEPBET = "import sys, deepbet; deepbet.run_bet([sys.argv[1]], mask_paths=[sys.argv[2]], no_gpu=True)"


def cost(command: list[object]) -> tuple[float, ...]:
    """The least wall time, peak memory and CPU time of three runs."""
    runs = []
    for _ in range(3):
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        runs.append((*process_cost(command), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before))
    return tuple(np.min(runs, axis=0))


def measure() -> Iterator[Row]:
    head = read_anatomy(DATA / "anatomy/head-t1")
    with TemporaryDirectory() as folder:
        image, mask = Path(folder, "t1.nii.gz"), Path(folder, "mask.nii.gz")
        affine = head.affine @ np.diag([*np.divide(head.data.shape, SHAPE), 1])
        write_volume(image, resampled(head.data, SHAPE).astype(np.int16), affine)
        command = [sys.executable, "-m", "mrsinode", "segment", image, "-o", mask, "--overwrite"]
        wall, memory, cpu = cost(command)
        yield Row("`segment`, 256 × 256 × 176", wall, LIMIT_S, "the limit", 1)
        yield Row("Its CPU time", cpu, LIMIT_S, "the limit", 1)
        yield Row("With `--tissues`", cost([*command, "--tissues"])[0], LIMIT_S, "the limit", 1)
        if python := os.environ.get("DEEPBET_PYTHON"):
            peer = cost([python, "-c", DEEPBET, image, mask])
            yield Row("`segment`, CPU time", cpu, peer[2], "deepbet")
            yield Row("`segment`, peak memory", memory, peer[1], "deepbet", unit="GB")
