"""What a local worker inherits and a Dask worker does not: the current folder, and where gadgets are."""

import os
import site
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from importlib import invalidate_caches
from pathlib import Path

from mrsinode.batch.job import Job, Outcome, run_job
from mrsinode.inputs import read_config


@dataclass(frozen=True)
class Surroundings:
    folder: str = os.curdir
    imports: tuple[str, ...] = ()

    @classmethod
    def here(cls) -> "Surroundings":
        """Without this Python's own libraries, which may not suit the worker's."""
        own = (sys.prefix, sys.base_prefix, site.getuserbase())
        paths = (Path(entry).absolute() for entry in sys.path)
        return cls(os.getcwd(), tuple(str(path) for path in paths if not any(map(path.is_relative_to, own))))


_turn, _undo, _current, _users = threading.Condition(), ExitStack(), Surroundings(), 0


@contextmanager
def _within(wanted: Surroundings) -> Iterator[None]:
    """They are the whole process's, so threads share them or take turns, and the last puts them back."""
    global _current, _users
    with _turn:
        _turn.wait_for(lambda: not _users or _current == wanted)
        if not _users:
            with suppress(OSError):  # the worker need not see that folder
                home = os.getcwd()
                os.chdir(wanted.folder)
                _undo.callback(os.chdir, home)
            added = [entry for entry in wanted.imports if entry not in sys.path]
            _undo.callback(_forget, added, set(sys.modules))
            sys.path += added
            invalidate_caches()
        _current, _users = wanted, _users + 1
    try:
        yield
    finally:
        with _turn:
            _users -= 1
            if not _users:
                _turn.notify_all()
                with suppress(OSError):
                    _undo.close()


def _forget(added: list[str], before: set[str]) -> None:
    """A worker outlives the study, and the next may have another gadget of the same name."""
    sys.path[:] = [entry for entry in sys.path if entry not in added]
    packages: dict[str, dict[str, Path]] = {}
    for name, module in sys.modules.copy().items():
        if (package := name.partition(".")[0]) not in before:
            file = getattr(module, "__file__", None)
            packages.setdefault(package, {})[name] = Path(file if isinstance(file, str) else "")
    for package, modules in packages.items():
        homes = [Path(entry, name) for entry in added for name in (package, f"{package}.py")]
        files = [file for file in modules.values() if file.name]
        # Compiled modules cannot be loaded twice.
        if files and all(file.suffix == ".py" and any(map(file.is_relative_to, homes)) for file in files):
            for name in modules:
                del sys.modules[name]


def _is_usable(config: str) -> bool:
    try:
        read_config(config)
    except Exception:  # the job reports it
        return False
    return True


def run_within(job: Job, client: Surroundings) -> Outcome:
    """Run a job as the client would. Only a config can hold a relative path or name a user's gadget."""
    if not (config := job.options.get("config")):
        return run_job(job)
    for surroundings in (client, Surroundings()):  # its files may be in the worker's own folder only
        with _within(surroundings):
            if _is_usable(config):
                return run_job(job)
    with _within(client):
        outcome = run_job(job)
    hint = f"The Dask worker on {socket.gethostname()} must see the config's files and gadgets too."
    return replace(outcome, message=f"{outcome.message} {hint}") if outcome.refused else outcome
