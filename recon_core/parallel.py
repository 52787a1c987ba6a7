"""Spreading array work over the cores, for products too thin for BLAS to spread by itself."""

import multiprocessing
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")
# The environment of a process whose numerics keep to one core.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_lock, _limit, _users = threading.Lock(), ExitStack(), 0


def cores() -> int:
    """The cores that this process may use. `OMP_NUM_THREADS` lowers the number."""
    present = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    stated = os.environ.get("OMP_NUM_THREADS", "")
    return max(min(present, int(stated) if stated.isdigit() else 16), 1)


@cache
def _blas_libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set_threads(library: Any, threads: int) -> None:
    """threadpoolctl 3.8 ignores all other threads until the one that has set a number lets go."""
    library.set_num_threads(threads)
    if let_go := getattr(library, "clear_controlling_thread", None):
        let_go()


@contextmanager
def serial_blas() -> Iterator[None]:
    """The limit is the whole process's, so the last of several users lifts it."""
    global _users
    with _lock:
        if not _users:
            for library in _blas_libraries():  # not by the controller's `limit`, too slow for each readout
                if (threads := library.get_num_threads()) != 1:
                    _set_threads(library, 1)
                    _limit.callback(_set_threads, library, threads)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()


def in_threads(work: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """`work` on each item, with a thread for each core."""
    if min(len(items), cores()) < 2:
        return [work(item) for item in items]
    with serial_blas(), ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(work, items))


def in_processes(work: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """The results in order, for work that holds the interpreter. Starting the processes takes a second."""
    if min(len(items), cores()) < 2 or multiprocessing.current_process().daemon:  # which may have no children
        return map(work, items)
    from joblib import Parallel, delayed

    pool = Parallel(min(len(items), cores()), return_as="generator", max_nbytes=None, batch_size=1)
    return pool(map(delayed(work), items))


def chunks(count: int, size: int) -> list[slice]:
    """`range(count)` in pieces of `size`, or of one if that is less."""
    step = max(size, 1)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def shares(count: int, at_least: int = 1) -> list[slice]:
    """`range(count)` in one piece for each core, unless the pieces would be smaller than `at_least`."""
    pieces = max(min(cores(), count // max(at_least, 1)), 1)
    return [slice(count * n // pieces, count * (n + 1) // pieces) for n in range(pieces)]
