"""SPICE on the paper's 2D protocol, from file to files, against its acquisition time."""

import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.harness import Row, process_cost

MRSINODE = [sys.executable, "-m", "mrsinode"]


def protocol(preset: str, task: str, acquisition_s: float, target: float, limit_gb: float) -> Iterator[Row]:
    with TemporaryDirectory() as folder:
        scan = Path(folder) / "scan"
        subprocess.run([*MRSINODE, "simulate", preset, "-o", scan], check=True, stdout=subprocess.DEVNULL)
        os.sync()  # or writing the scan out would run beside the timing
        maps = [word for name in ("b0", "anatomy") for word in (f"--{name}", scan / f"{name}.nii.gz")]
        command = ["recon", scan / "scan.h5", "--method", "spice", *maps, "-o", Path(folder) / "out"]
        seconds, memory_gb = process_cost([*MRSINODE, *command])
    yield Row(task, seconds, acquisition_s, "the scan", target)
    yield Row(f"{task}: memory", memory_gb, limit_gb, "the limit", 1, "GB")


def measure() -> Iterator[Row]:
    return protocol("spice-2d", "SPICE, 80 × 80, 128 echoes, 12 channels", 600.0, 10, 1.5)
