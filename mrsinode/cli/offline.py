"""The commands that work on one file: info, convert, recon and check."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import mrsinode
from mrsinode.cli import options as o
from mrsinode.cli.terminal import progress_display, say, show_warnings
from mrsinode.results.staging import require_free


def _reading(
    measurement: int | None, frequency_mhz: str | None, nucleus: str | None, dwell_us: str | None
) -> dict[str, Any]:
    return {
        "measurement": measurement,
        "frequency_mhz": o.as_number(frequency_mhz, "--frequency-mhz"),
        "nucleus": nucleus,
        "dwell_us": o.as_number(dwell_us, "--dwell-us"),
    }


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {entry}" for key, entry in value.items())
    if isinstance(value, list):
        return ", ".join(map(_shown, value))
    return (
        f"{value:.10g}"
        if isinstance(value, float)
        else {True: "yes", False: "no"}[value]
        if isinstance(value, bool)
        else str(value)
    )


def info(
    scan: o.Scan,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
    measurement: o.Measurement = None,
    frequency_mhz: o.Frequency = None,
    nucleus: o.Nucleus = None,
    dwell_us: o.Dwell = None,
) -> None:
    """Describe a scan."""
    facts = mrsinode.info(scan, **_reading(measurement, frequency_mhz, nucleus, dwell_us))
    if as_json:
        print(json.dumps(facts, indent=2))
        return
    warnings = facts.pop("warnings")
    for key, value in facts.items():
        if value not in (None, "", {}):
            say(f"{key:<20}{_shown(value)}")
    show_warnings(warnings)


def convert(
    scan: o.Scan,
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE.h5", help="HDF5, or a stream if it ends in .mrd.")
    ],
    anonymize: o.Anonymize = False,
    overwrite: o.Overwrite = False,
    measurement: o.Measurement = None,
    frequency_mhz: o.Frequency = None,
    nucleus: o.Nucleus = None,
    dwell_us: o.Dwell = None,
) -> None:
    """Write a scan as MRD."""
    reading = _reading(measurement, frequency_mhz, nucleus, dwell_us)
    with progress_display() as progress:
        warnings = mrsinode.convert(
            scan, output, overwrite=overwrite, anonymize=anonymize, progress=progress, **reading
        )
    show_warnings(warnings)
    say(f"Wrote {output}")


def recon(
    scan: o.Scan,
    output: o.Folder,
    method: o.Method = None,
    mask: o.Masks = None,
    central: Annotated[
        str | None, Option(metavar="5x5", help="Keep this many encodes nearest the centre.")
    ] = None,
    noise: Annotated[Path | None, Option(metavar="F", help="A noise scan in a file of its own.")] = None,
    water: Annotated[Path | None, Option(metavar="F", help="A water reference in a file of its own.")] = None,
    reference: Annotated[
        Path | None, Option(metavar="F", help="A method's reference or training scan.")
    ] = None,
    sens: o.Sens = None,
    b0: o.B0 = None,
    t2star: Annotated[Path | None, Option(metavar="F", help="A T2* map in ms as NIfTI, for sparse.")] = None,
    anatomy: o.Anatomy = None,
    profile: Annotated[
        Path | None, Option(metavar="F", help="A receive profile as NIfTI, to correct for.")
    ] = None,
    encodes: Annotated[
        Path | None, Option(metavar="F", help="The encodes.json that the sequence played.")
    ] = None,
    trajectory: Annotated[Path | None, Option(metavar="F", help="k for a scan that records none.")] = None,
    ecc: o.Ecc = None,
    fit: o.Fit = None,
    config: o.ConfigFile = None,
    settings: o.Settings = None,
    anonymize: o.Anonymize = False,
    overwrite: o.Overwrite = False,
    measurement: o.Measurement = None,
    frequency_mhz: o.Frequency = None,
    nucleus: o.Nucleus = None,
    dwell_us: o.Dwell = None,
) -> None:
    """Reconstruct a scan to DICOM spectra, NIfTI-MRS and a report."""
    require_free(output, overwrite)
    with progress_display() as progress:
        result = mrsinode.recon(
            scan,
            method=method,
            mask=mask or None,
            central=central,
            noise=noise,
            water=water,
            reference=reference,
            sens=sens,
            b0=b0,
            t2star=t2star,
            anatomy=anatomy,
            profile=profile,
            encodes=encodes,
            trajectory=trajectory,
            ecc=ecc,
            fit=fit,
            anonymize=anonymize,
            config=config,
            settings=o.as_settings(settings),
            progress=progress,
            **_reading(measurement, frequency_mhz, nucleus, dwell_us),
        )
        result.save(output, overwrite=overwrite)
    show_warnings(result.warnings)
    show_paths(output)


def check(
    scan: o.Scan,
    against: Annotated[Path, Option(metavar="EXPORT", help="The scanner's spectra or images of that scan.")],
    config: o.ConfigFile = None,
    settings: o.Settings = None,
    measurement: o.Measurement = None,
    frequency_mhz: o.Frequency = None,
    nucleus: o.Nucleus = None,
    dwell_us: o.Dwell = None,
) -> None:
    """Find the settings with which a raw scan lies where the scanner's own reconstruction does."""
    reading = _reading(measurement, frequency_mhz, nucleus, dwell_us)
    with progress_display() as progress:
        found = mrsinode.check(
            scan, against, config=config, settings=o.as_settings(settings), progress=progress, **reading
        )
    for line in found.text:
        say(line)


def show_paths(folder: Path) -> None:
    """Name what the summary lists, a folder of files as one."""
    outputs = json.loads((folder / "summary.json").read_bytes())["outputs"]
    for name in dict.fromkeys(name.partition("/")[0] for name in outputs):
        say(f"Wrote {folder / name}")
