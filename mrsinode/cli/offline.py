"""The commands that work on one file: info, convert, recon and check."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import mrsinode
from mrsinode.cli import options as o
from mrsinode.cli.terminal import progress_display, say, show_warnings
from mrsinode.options import ANONYMIZE, CHECK, READING, RECON
from mrsinode.results.staging import require_free


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {entry}" for key, entry in value.items())
    if isinstance(value, list):
        return ", ".join(map(_shown, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.10g}" if isinstance(value, float) else str(value)


@o.offers(READING)
def info(
    scan: o.Scan, as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False, **options: Any
) -> None:
    """Describe a scan."""
    facts = mrsinode.info(scan, **options)
    if as_json:
        print(json.dumps(facts, indent=2))
        return
    warnings = facts.pop("warnings")
    for key, value in facts.items():
        if value not in (None, "", {}):
            say(f"{key:<20}{_shown(value)}")
    show_warnings(warnings)


@o.offers((ANONYMIZE, *READING))
def convert(
    scan: o.Scan,
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE.h5", help="HDF5, or a stream if it ends in .mrd.")
    ],
    overwrite: o.Overwrite = False,
    **options: Any,
) -> None:
    """Write a scan as MRD."""
    with progress_display() as progress:
        warnings = mrsinode.convert(scan, output, overwrite=overwrite, progress=progress, **options)
    show_warnings(warnings)
    say(f"Wrote {output}")


@o.offers(RECON)
def recon(scan: o.Scan, output: o.Folder, overwrite: o.Overwrite = False, **options: Any) -> None:
    """Reconstruct a scan to DICOM spectra, NIfTI-MRS and a report."""
    require_free(output, overwrite)
    with progress_display() as progress:
        result = mrsinode.recon(scan, progress=progress, **options)
        result.save(output, overwrite=overwrite)
    show_warnings(result.warnings)
    show_paths(output)


@o.offers(CHECK)
def check(
    scan: o.Scan,
    against: Annotated[Path, Option(metavar="EXPORT", help="The scanner's spectra or images of that scan.")],
    **options: Any,
) -> None:
    """Find the settings with which a raw scan lies where the scanner's own reconstruction does."""
    with progress_display() as progress:
        found = mrsinode.check(scan, against, progress=progress, **options)
    for line in found.text:
        say(line)


def show_paths(folder: Path) -> None:
    """Name what the summary lists, a folder of files as one."""
    outputs = json.loads((folder / "summary.json").read_bytes())["outputs"]
    for name in dict.fromkeys(name.partition("/")[0] for name in outputs):
        say(f"Wrote {folder / name}")
