"""A server in a process of its own, which is killed with SIGKILL at a chosen point."""

import os
import signal
import threading
from contextlib import contextmanager, suppress
from pkgutil import resolve_name

import mrsinode.results.result
from tests.support.forked import forking
from tests.support.node import running_node


def _serve(pipe, folder, settings, target, thread, calls):
    mrsinode.results.result.recon_page = lambda *_: ""
    if target:
        owner, _, name = target.rpartition(".")
        owner = resolve_name(owner)
        original, left = getattr(owner, name), [calls]

        def fatal(*arguments, **options):
            left[0] -= threading.current_thread().name == thread
            if not left[0]:
                os.kill(os.getpid(), signal.SIGKILL)
            return original(*arguments, **options)

        setattr(owner, name, fatal)
    with running_node(folder, **settings) as port:
        pipe.send(port)
        pipe.recv()


def _port(pipe):
    with suppress(EOFError):  # it may die of what it found at its start
        return pipe.recv()


@contextmanager
def mortal_node(folder, target="", thread="mrd-session", calls=1, **settings):
    """Gives the port. It dies as that thread enters the method `target` for the `calls`th time."""
    context = forking()
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs, folder, settings, target, thread, calls))
    process.start()
    theirs.close()
    try:
        yield _port(ours)
        if not target:
            ours.send("stop")
        process.join(60)
        assert process.exitcode == (-signal.SIGKILL if target else 0), target
    finally:
        process.kill()
