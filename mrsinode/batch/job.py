"""What a worker does with one scan."""

import hashlib
import json
import os
import pickle
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gadgets.chain.inputs import AUTOMATIC
from mrsinode.batch.entries import FILES, SCANS
from mrsinode.inputs import Given
from mrsinode.results.checksums import describe_input
from mrsinode.results.staging import SUMMARY, require_free
from readers.masks.files import companions
from readers.masks.nrrd import detached
from readers.scans import open_scan
from recon_core import VERSION
from recon_core.errors import InputError


@dataclass(frozen=True)
class Job:
    id: str
    options: dict[str, Any]
    folder: Path
    fingerprint: str  # of the results in the folder
    replace: bool


@dataclass(frozen=True)
class Outcome:
    """`status` is done, unchanged or failed. `refused` tells bad input from any other failure."""

    id: str
    status: str
    message: str = ""
    fingerprint: str = ""
    refused: bool = False


def _files(role: str, path: Path, given: Given) -> list[Path]:
    """The file with its companions: the rest of a scan's set, or a volume's sidecars."""
    if role in SCANS:
        with open_scan(path, given.reading if role == "scan" else given.side_reading) as source:
            return source.files + ([source.sequence] if source.sequence else [])
    if path.is_dir():
        return sorted(file for file in path.rglob("*") if file.is_file())
    stem = Path(path.name.lower().removesuffix(".gz")).stem
    names = {stem + suffix for suffix in (".json", ".hdr", ".img")}
    files = [path, *sorted(file for file in path.parent.iterdir() if file.name.lower() in names)]
    others = companions(path) if role in AUTOMATIC else detached(path)
    return files + [file for file in others if file not in files]


def fingerprint(options: dict[str, Any]) -> str:
    """Of the version, the options and the content of every input, wherever it lies."""
    given = Given(options)
    files = [(role, file) for role, path in given.named(*FILES) for file in _files(role, path, given)]
    files += given.priors(given.config())
    rest = {key: key in (*FILES, "seq") or value for key, value in options.items() if value is not None}
    rest |= {name: "auto" for name in AUTOMATIC if given.automatic(name)}
    content = [VERSION, rest, [describe_input(role, path) for role, path in files]]
    return hashlib.sha256(json.dumps(content, sort_keys=True, default=str).encode()).hexdigest()


def _sealed(mark: str, folder: Path) -> str:
    """The fingerprint, tied to the results now in the folder. Empty if any of them is missing."""
    try:
        summary = (folder / SUMMARY).read_bytes()
        sizes = [(folder / name).stat().st_size for name in json.loads(summary)["outputs"]]
        return mark and hashlib.sha256(f"{mark}{sizes}".encode() + summary).hexdigest()
    except (OSError, ValueError, KeyError, TypeError):
        return ""


def run_job(job: Job) -> Outcome:
    try:
        mark = fingerprint(job.options)
    except Exception:  # recon meets the same fault, and words it with regard to anonymity
        mark = ""
    if job.fingerprint and job.fingerprint == _sealed(mark, job.folder):
        return Outcome(job.id, "unchanged", fingerprint=job.fingerprint)
    from mrsinode.offline.reconstruction import recon

    try:
        if job.folder.is_symlink():
            raise InputError(f"{job.folder} is a link, which may lead out of the study. Remove it.")
        require_free(job.folder, job.replace)
        recon(**job.options).save(job.folder, overwrite=job.replace)
    except InputError as error:
        return Outcome(job.id, "failed", str(error), refused=True)
    except Exception as error:
        detail = "" if job.options["anonymize"] else f": {error}"
        return Outcome(job.id, "failed", type(error).__name__ + detail)
    return Outcome(job.id, "done", fingerprint=_sealed(mark, job.folder))


def serve() -> None:
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a gadget prints must not mix with the replies
    try:
        while True:
            pickle.dump(run_job(pickle.load(sys.stdin.buffer)), replies)
            replies.flush()
    except (EOFError, KeyboardInterrupt, BrokenPipeError):
        return
