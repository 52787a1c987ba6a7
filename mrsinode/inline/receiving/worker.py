"""The process that does the jobs: it shares no interpreter lock with a scan, and its crash ends none.

It reads a job from each line of its input and answers each with a line. It ends with its input.
"""

import json
import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from time import monotonic

import psutil

from recon_core.parallel import ONE_THREAD

NICENESS = 5
JOB_S, WATCH_S = 180.0, 1.0
DONE, DISK = "done", "disk"  # answers; any other is the kind of an error


class Worker:
    """For one thread, but any may `stop` it."""

    def __init__(self, output: Path) -> None:
        self.output = output
        self._process: subprocess.Popen[str] | None = None
        self._lock = threading.Lock()
        self.in_hand: tuple[int, bool, float] | None = (
            None  # the process, whether it proposes, and since when
        )

    def start(self) -> "subprocess.Popen[str]":
        """If it is not running. It takes a second or two to be ready."""
        if self._process and self._process.poll() is not None:
            self.stop()
        with self._lock:
            self._process = self._process or subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(self.output.absolute())],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,  # a library's warnings may quote a patient
                text=True,
                env=os.environ | ONE_THREAD | {"PYTHONPATH": _package_path()},
                creationflags=getattr(subprocess, "BELOW_NORMAL_PRIORITY_CLASS", 0),
            )
            return self._process

    def do(self, work: str, anatomy: str) -> str:
        """The answer, or "" if the process ended or took too long."""
        process = self.start()
        self.in_hand, answered = (process.pid, bool(anatomy), monotonic()), threading.Event()
        threading.Thread(target=_watch, args=(process, answered), name="watchdog", daemon=True).start()
        try:
            assert process.stdin and process.stdout
            print(json.dumps([work, anatomy]), file=process.stdin, flush=True)
            answer = process.stdout.readline().strip()
        except (OSError, ValueError):
            answer = ""
        answered.set()
        self.in_hand = None
        if not answer:
            self.stop()
        return answer

    def stop(self) -> None:
        with self._lock:
            process, self._process = self._process, None
        if process:
            process.kill()
            with suppress(OSError), process:
                pass


def processor_s(pid: int) -> float:
    """The time that a process has had on the cores. 0 if it is gone."""
    with suppress(psutil.Error):
        times = psutil.Process(pid).cpu_times()
        return float(times.user + times.system)
    return 0.0


def _watch(process: "subprocess.Popen[str]", answered: threading.Event) -> None:
    """End a job that has worked or stood still for `JOB_S`. On a busy machine, that takes longer."""
    spent_s, before_s = 0.0, processor_s(process.pid)
    while not answered.wait(WATCH_S):
        now_s = processor_s(process.pid)
        spent_s += now_s - before_s if now_s > before_s else WATCH_S
        before_s = now_s
        if spent_s >= JOB_S:
            process.kill()
            return


def _package_path() -> str:
    """So that it runs this copy of mrsinode, however the node found it."""
    return os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)


def main(output: Path) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # a terminal's Ctrl-C is for the node
    if hasattr(os, "nice"):
        os.nice(NICENESS)
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # what a decoder prints is no answer
    from mrsinode.inline.receiving.jobs import do

    for line in sys.stdin:
        try:
            do(output, *json.loads(line))
            answer = DONE
        except Exception as error:
            answer = DISK if isinstance(error, OSError) else type(error).__name__
        print(answer, file=answers, flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
