"""What the benchmarks share.

Each module's `measure()` yields rows, and `python -m benchmarks` prints them.
"""

import os
import subprocess
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from time import perf_counter


@dataclass(frozen=True)
class Row:
    """Our figure beside a baseline from the same run. The target is met when baseline/ours reaches it."""

    task: str
    ours: float
    baseline: float
    baseline_name: str
    target: float | None = None
    unit: str = "s"

    def cells(self) -> list[str]:
        ratio = self.baseline / self.ours
        verdict = (
            "" if self.target is None else f"{self.target:g}" + ("" if ratio >= self.target else " (missed)")
        )
        baseline = f"{self.baseline:.3g} {self.unit}, {self.baseline_name}"
        return [self.task, f"{self.ours:.3g} {self.unit}", baseline, f"{ratio:.3g}", verdict]


def best_of(work: Callable[[], object], repeats: int = 3) -> float:
    """The shortest wall time in seconds."""
    times = []
    for _ in range(repeats):
        started = perf_counter()
        work()
        times.append(perf_counter() - started)
    return min(times)


def process_cost(command: Sequence[object]) -> tuple[float, float]:
    """The wall time in seconds and the peak memory in GB of one command."""
    started = perf_counter()
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return perf_counter() - started, usage.ru_maxrss * 1024 / 1e9


def print_table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Markdown, a row at a time."""
    print(f"|{'|'.join(columns)}|\n|{'-|' * len(columns)}")
    for row in rows:
        print(f"|{'|'.join(map(str, row))}|", flush=True)
