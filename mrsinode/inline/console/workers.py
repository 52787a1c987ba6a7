"""Processes for the console's heavy work, so that it takes neither the node's interpreter nor its cores."""

import asyncio
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing import resource_tracker
from time import monotonic
from typing import Any, TypeVar

import psutil
from joblib.externals import loky

from mrsinode.inline.console.waits import Busy
from recon_core.errors import InputError
from recon_core.parallel import ONE_THREAD

IDLE_S = 900  # after which a process ends, and gives its memory back
MAX_WAITING = 16
Value = TypeVar("Value")


class UnavailableError(InputError):
    """The page asks again by itself after this one."""

    def __init__(self) -> None:
        super().__init__("The console is busy or stopping. Try again.")


def _begin(stands_back: bool) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the node's to handle
    if not stands_back:
        return
    with suppress(psutil.Error):
        psutil.Process().nice(getattr(psutil, "IDLE_PRIORITY_CLASS", 19))
    with suppress(AttributeError, OSError):  # on Linux, any other work then displaces it at once
        os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))


@contextmanager
def _without_interrupts() -> Iterator[None]:
    """A process that is started within inherits that, so Ctrl-C cannot hit it before `_begin`."""
    if sys.platform == "win32":
        yield
        return
    resource_tracker.ensure_running()  # first, as starting it lifts the block
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


class Worker:
    """One process of the lowest priority, started at its first job. Use it from one event loop."""

    stands_back = True

    def __init__(self) -> None:
        self._pool: loky.ProcessPoolExecutor | None = None
        self._jobs: list[tuple[Callable[..., Any], float]] = []  # unfinished, each with when it was asked for
        self._closed = False

    async def run(self, job: Callable[..., Value], *arguments: Any) -> Value:
        if self._closed or len(self._jobs) >= MAX_WAITING:
            raise UnavailableError
        if self._pool is None:
            self._pool = loky.ProcessPoolExecutor(
                1, timeout=IDLE_S, initializer=_begin, initargs=(self.stands_back,), env=ONE_THREAD
            )
        self._jobs.append(asked := (job, monotonic()))
        try:
            with _without_interrupts():
                future = self._pool.submit(job, *arguments)
            return await asyncio.wrap_future(future)
        except (loky.BrokenProcessPool, loky.process_executor.ShutdownExecutorError):
            self._pool = None
            if self._closed:
                raise UnavailableError from None
            raise InputError("The work was cut off, perhaps for want of memory. Try again.") from None
        finally:
            self._jobs.remove(asked)

    def busy(self, words: Callable[[Callable[..., Any]], str]) -> list[Busy]:
        """Its process, if that has work. `words` names a job."""
        if not (self._pool and self._jobs):
            return []
        jobs, since = tuple(words(job) for job, _ in self._jobs), self._jobs[0][1]
        return [Busy(pid, jobs, since) for pid in list(self._pool._processes or ())]  # it has no public list

    def close(self) -> None:
        self._closed = True
        if pool := self._pool:
            pool.shutdown(kill_workers=True)
