"""`mrsinode sequence` as a whole command, with its water reference, checks and report."""

import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.harness import Row, process_cost

LIMITS_S = {"4x4": 2.0, "32x32": 10.0}


def measure() -> Iterator[Row]:
    with TemporaryDirectory() as folder:
        for matrix, limit_s in LIMITS_S.items():
            for kind in ("fid", "press", "slaser"):
                command = [sys.executable, "-m", "mrsinode", "sequence", kind, "--matrix", matrix]
                command += ["--overwrite", "-o", str(Path(folder) / "csi.seq")]
                whole = min(process_cost(command)[0] for _ in range(3))
                yield Row(f"sequence {kind}, {matrix}, whole command", whole, limit_s, "the limit", 1)
