"""`python -m benchmarks [NAME ...]` prints the table of docs/performance.md."""

import sys
from importlib import import_module
from pathlib import Path

from benchmarks.harness import print_table

if __name__ == "__main__":
    every = sorted(path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*.py"))
    modules = (import_module(f"benchmarks.bench_{name}") for name in sys.argv[1:] or every)
    rows = (row.cells() for module in modules for row in module.measure())
    print_table(["Task", "mrsinode", "Baseline", "Ratio", "Target"], rows)
