"""What the benchmarks share.

Each module's `measure()` yields rows, and `python -m benchmarks` prints them.
"""

import os
import subprocess
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from statistics import median
from time import perf_counter

LATENCY_RUNS = 20


@dataclass(frozen=True)
class Row:
    """Our figure beside a baseline from the same run. The target is met when baseline/ours reaches it."""

    task: str
    ours: float
    baseline: float
    baseline_name: str
    target: float | None = None
    unit: str = "s"
    worst: float | None = None  # of several runs, whose median is `ours`
    worst_limit: float | None = None

    def cells(self) -> list[str]:
        ratio = self.baseline / self.ours
        verdict = (
            "" if self.target is None else f"{self.target:g}" + ("" if ratio >= self.target else " (missed)")
        )
        baseline = f"{self.baseline:.3g} {self.unit}, {self.baseline_name}"
        ours = f"{self.ours:.3g} {self.unit}"
        if self.worst is not None:
            ours += f", worst {self.worst:.3g} {self.unit}"
        if self.worst is not None and self.worst_limit is not None:
            limit = f"worst {self.worst_limit:g} {self.unit}" + " (missed)" * (self.worst > self.worst_limit)
            verdict = "; ".join(filter(None, (verdict, limit)))
        return [self.task, ours, baseline, f"{ratio:.3g}", verdict]


def latency_row(
    task: str,
    times: Sequence[float],
    baseline: float,
    baseline_name: str,
    target: float | None = None,
    worst_limit: float | None = None,
) -> Row:
    """The median of `LATENCY_RUNS` times, which the ratio is of, and the worst."""
    return Row(task, median(times), baseline, baseline_name, target, "s", max(times), worst_limit)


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
