"""Processes of their own that are forked from one with the imports done, which saves over a second each."""

import multiprocessing
import os
import runpy
import sys
from pathlib import Path

from mrsinode.inline.node import HEAVY

CHECKOUT = Path(__file__).resolve().parents[2]
PRELOADED = (
    *HEAVY,
    "ismrmrd",
    "pynetdicom",
    "distributed.cli.dask_worker",
    "gadgets.methods.slam.gadgets",
    "mrsinode.batch.surroundings",
    "mrsinode.offline.feeding",
    "mrsinode.results.result",
    "tests.support.mortal",
)


def forking():
    """A `multiprocessing` context."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(list(PRELOADED))
    return context


def _run_module(module, arguments, environment, folder):
    """It sees neither the test's environment nor what the test has put on the import path."""
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    installed = [entry for entry in sys.path if Path(entry).is_relative_to(sys.prefix)]
    standard = [entry for entry in sys.path if Path(entry).is_relative_to(sys.base_prefix)]
    sys.path[:] = [os.getcwd(), str(CHECKOUT), *standard, *installed]
    sys.argv[1:] = arguments
    runpy.run_module(module, run_name="__main__", alter_sys=True)


class Forked:
    """`python -m MODULE ARGUMENTS`, with the `wait` and `kill` of a `Popen`."""

    def __init__(self, module, arguments, env=None, cwd=None):
        surroundings = dict(os.environ if env is None else env), cwd or os.getcwd()
        self._process = forking().Process(target=_run_module, args=(module, arguments, *surroundings))
        self._process.start()

    def wait(self, timeout=None):
        self._process.join(timeout)
        assert self._process.exitcode is not None, "it is still running"
        return self._process.exitcode

    def kill(self):
        self._process.kill()
