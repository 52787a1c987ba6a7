"""Reconstructing a whole study.

`batch.json` records the folders that belong to it, and the fingerprint of what each holds.
"""

import json
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass
from inspect import signature
from pathlib import Path
from typing import Any

from mrsinode.batch.entries import STATE, TABLES, Entry, anchored
from mrsinode.batch.folder import read_folder
from mrsinode.batch.job import Job, Outcome
from mrsinode.batch.overview import write_overview
from mrsinode.batch.sheet import read_sheet
from mrsinode.batch.workers import run_locally, run_on_cluster
from mrsinode.offline.reconstruction import recon
from mrsinode.options import File
from mrsinode.results.hidden import clear_abandoned, clear_collection
from mrsinode.results.staging import MARKS, require_free, staged_file
from mrsinode.results.summary import write_json
from readers.scans import blaming
from recon_core.errors import InputError
from recon_core.parallel import cores

DEFAULT_JOBS = 4  # at most: each holds a scan in memory
FORMAT, FORMAT_VERSION = "mrsinode-batch", 1


@dataclass(frozen=True)
class Study:
    """What `recon_study` did.

    Attributes
    ----------
    outcomes
        One for each scan, in the order of the table. Its `status` is `done`, `unchanged` or `failed`,
        and it has the scan's `id` and a `message`.
    warnings
        Those about the study as a whole.
    """

    outcomes: list[Outcome]
    warnings: list[str]


def recon_study(
    study: File,
    folder: File,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    notify: Callable[[Outcome, int, int], None] = lambda outcome, done, total: None,
    warn: Callable[[str], None] = lambda warning: None,
    **defaults: Any,
) -> Study:
    """Reconstruct many scans, as `mrsinode batch` does. A scan that fails is an outcome, not an exception.

    Parameters
    ----------
    study
        A table of scans, or a folder of them.
    folder
        For the results. Scans that are unchanged since an earlier run into it are skipped.
    jobs
        How many local processes work at once.
    scheduler
        The address of a Dask scheduler, whose workers then do the work.
    overwrite
        Redo every scan.
    notify
        Called with (outcome, done, total) as each scan ends.
    warn
        Called with each warning as it arises.
    defaults
        Keywords of `recon`, which fill the table's empty cells.
    """
    study, folder = Path(study), Path(folder).absolute()
    signature(recon).bind(study, **defaults)
    if jobs is not None and (jobs < 1 or scheduler):
        raise InputError("--jobs counts local processes: give 1 or more, and leave it out with --scheduler.")
    if study.resolve() in [(folder / name).resolve() for name in TABLES]:
        raise InputError(f"{study} would be replaced by a result. Rename it, or choose another folder.")
    defaults = anchored(defaults, Path.cwd())
    entries, warnings = _entries(study, folder, defaults)
    clear_collection(folder)
    state = _read_state(folder, overwrite)
    if left := sum((folder / name).is_dir() for name in state.keys() - {entry.id for entry in entries}):
        warnings.append(f"Folders of scans that are no longer in the study stay as they were: {left}.")
    for warning in warnings:
        warn(warning)
    outcomes = {e.id: Outcome(e.id, "failed", e.problem, refused=True) for e in entries if e.problem}
    work = [_job(entry, folder, state, overwrite) for entry in entries if not entry.problem]
    _write_state(folder, state)
    for done, outcome in enumerate(outcomes.values(), start=1):
        notify(outcome, done, len(entries))
    processes = jobs or min(cores(), DEFAULT_JOBS)
    running = run_on_cluster(work, scheduler) if scheduler else run_locally(work, processes)
    with ExitStack() as stack:
        stack.callback(clear_collection, folder)  # an interruption ends the local workers
        stack.enter_context(closing(running))
        for outcome in running:
            outcomes[outcome.id] = outcome
            if outcome.status != "failed":
                state[outcome.id] = outcome.fingerprint
                _write_state(folder, state)
            else:  # its worker may have died
                clear_abandoned(folder)
                clear_abandoned(folder / outcome.id)
            notify(outcome, len(outcomes), len(entries))
    early = len(warnings)
    warnings += clear_collection(folder, any_machine=True)
    warnings += [
        f"The folder {entry.id} still holds earlier results, which may name the patient."
        for entry in entries
        if outcomes[entry.id].status == "failed"
        and (entry.options.get("anonymize") or defaults.get("anonymize"))
        and any((folder / entry.id / name).exists() for name in MARKS)
    ]
    write_overview(folder, entries, outcomes, warnings)
    for warning in warnings[early:]:
        warn(warning)
    return Study([outcomes[entry.id] for entry in entries], warnings)


def _entries(study: Path, folder: Path, defaults: dict[str, Any]) -> tuple[list[Entry], list[str]]:
    with blaming(study):
        found = (read_folder(study, folder, defaults), []) if study.is_dir() else read_sheet(study, defaults)
        if not found[0]:
            raise InputError("There are no scans in it. Check the path.")
    return found


def _job(entry: Entry, folder: Path, state: dict[str, str], overwrite: bool) -> Job:
    """`state` claims the entry's folder for the study, if that is free or is to be replaced."""
    options, target = dict(entry.options), folder / entry.id
    if options.pop("overwrite", False) or overwrite or not any((target / name).exists() for name in MARKS):
        state[entry.id] = ""
    return Job(entry.id, options, target, state.get(entry.id, ""), entry.id in state)


def _read_state(folder: Path, overwrite: bool) -> dict[str, str]:
    """Fingerprints by id; an empty one marks a scan that is not finished."""
    path = folder / STATE
    require_free(folder, overwrite or path.is_file(), TABLES)
    if not path.is_file():
        return {}
    try:
        content = json.loads(path.read_bytes())
        if (content["format"], content["format_version"]) == (FORMAT, FORMAT_VERSION):
            return dict(content["scans"])
    except (ValueError, KeyError, TypeError):
        pass
    if overwrite:
        return {}
    raise InputError(f"{path} is damaged or from a later mrsinode. Add --overwrite to redo every scan.")


def _write_state(folder: Path, scans: Mapping[str, str]) -> None:
    with staged_file(folder / STATE, True) as stage:
        write_json(stage, {"format": FORMAT, "format_version": FORMAT_VERSION, "scans": dict(scans)})
