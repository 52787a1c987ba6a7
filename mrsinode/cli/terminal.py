"""What the command line shows: messages, and progress on long work."""

import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from time import monotonic
from typing import Any, TextIO

QUIET_S = 1.0  # work that ends sooner shows no progress
LOG_EVERY_S = 5.0


def say(text: str, stream: TextIO | None = None) -> None:
    """Print one line. Control characters, which may come from a file, are shown as spaces."""
    stream = stream or sys.stdout
    encoding = stream.encoding or "utf-8"
    line = re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text).encode(encoding, "replace").decode(encoding)
    print(line, file=stream, flush=True)


def complain(kind: str, text: str) -> None:
    say(f"mrsinode: {kind}: {text}", sys.stderr)


def show_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        complain("warning", warning)


@contextmanager
def progress_display() -> Iterator[Callable[[str, int, int], None]]:
    """A bar on a terminal, and otherwise a line every few seconds."""
    due = monotonic() + (QUIET_S if sys.stderr.isatty() else LOG_EVERY_S)
    bar: Any = None

    def show(what: str, done: int, total: int) -> None:
        nonlocal due, bar
        if monotonic() < due:
            return
        if not sys.stderr.isatty():
            due = monotonic() + LOG_EVERY_S
            say(f"{what}: {done} of {total}" if total > 1 else what, sys.stderr)
            return
        if bar is None:
            from rich.console import Console
            from rich.progress import Progress

            bar = stack.enter_context(Progress(console=Console(stderr=True), transient=True))
            bar.add_task(what)
        due = monotonic() + 0.1
        bar.update(bar.task_ids[0], description=what, completed=done, total=total)

    with ExitStack() as stack:
        yield show
