"""Where jobs run: in local processes, or on a Dask cluster. Either way, a worker may die."""

import errno
import os
import pickle
import sys
from collections import deque
from collections.abc import Generator, Sequence
from contextlib import suppress
from queue import Empty, SimpleQueue
from subprocess import PIPE, Popen
from threading import Thread
from time import monotonic
from typing import Any

from mrsinode.batch.job import Job, Outcome
from mrsinode.batch.surroundings import Surroundings, run_within
from recon_core.errors import InputError
from recon_core.parallel import cores

DIED = "Its worker died, perhaps for lack of memory. Run again with fewer scans at once."
CONNECT_S = 10
NO_WORKERS_S = 120


def _is_hangup(error: Exception) -> bool:
    """Windows answers a write to a dead process with EINVAL."""
    return isinstance(error, EOFError) or getattr(error, "errno", None) in (errno.EPIPE, errno.EINVAL)


def run_locally(jobs: Sequence[Job], count: int) -> Generator[Outcome, None, None]:
    """Each process has its own pipe, so its death costs only the scan in hand."""
    count = min(count, len(jobs))
    waiting, outcomes, started = deque(jobs), SimpleQueue[Outcome](), list[Any]()
    environment = os.environ | {
        "OMP_NUM_THREADS": str(max(cores() // max(count, 1), 1)),
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
    }
    command = [sys.executable, "-P", "-c", "from mrsinode.batch.job import serve; serve()"]

    def feed() -> None:
        worker: Any = None
        with suppress(IndexError):
            while job := waiting.popleft():
                try:
                    if worker is None or worker.poll() is not None:
                        started.append(worker := Popen(command, stdin=PIPE, stdout=PIPE, env=environment))
                    worker.stdin.write(pickle.dumps(job))
                    worker.stdin.flush()
                    outcomes.put(pickle.load(worker.stdout))
                except Exception as error:
                    if worker is not None:  # its locks must be free before anyone clears up after it
                        worker.kill()
                        worker.wait()
                    worker = None
                    outcomes.put(Outcome(job.id, "failed", DIED if _is_hangup(error) else repr(error)))

    for _ in range(count):
        Thread(target=feed, daemon=True).start()
    try:
        for _ in jobs:
            yield outcomes.get()
    finally:
        waiting.clear()
        for worker in started:
            worker.terminate()
            worker.wait()
            for pipe in (worker.stdin, worker.stdout):
                with suppress(OSError):
                    pipe.close()


def run_on_cluster(jobs: Sequence[Job], address: str) -> Generator[Outcome, None, None]:
    """The scheduler hands a dead worker's scans to the others."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install it with: pip install 'mrsinode[dask]'") from None
    try:
        client = Client(address, timeout=CONNECT_S, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(f"No Dask scheduler answers at {address}. Check it: tcp://HOST:PORT.") from None
    with client:
        finished, here = SimpleQueue[Any](), Surroundings.here()
        pending = {client.submit(run_within, job, here, pure=False): job.id for job in jobs}
        for future in pending:
            future.add_done_callback(finished.put)
        staffed = monotonic()
        while pending and monotonic() - staffed < NO_WORKERS_S:
            try:
                future = finished.get(timeout=2)
            except Empty:
                try:
                    staffed = monotonic() if client.nthreads() else staffed
                except Exception:  # the scheduler is gone
                    break
                continue
            name, staffed = pending.pop(future), monotonic()
            try:
                outcome = future.result()
            except Exception as error:
                killed = type(error).__name__ == "KilledWorker"
                outcome = Outcome(name, "failed", DIED if killed else f"The cluster failed: {error!r}")
            yield outcome
        for name in pending.values():
            yield Outcome(name, "failed", "The cluster has no workers. Start some, and run again.")
