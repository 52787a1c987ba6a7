"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from recon_core.errors import InputError

Scan = Annotated[Path, Argument(metavar="SCAN", help="A raw-data or spectroscopy file.", show_default=False)]
Folder = Annotated[Path, Option("--output", "-o", metavar="DIR", help="The folder for the results.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace earlier results.")]
Anonymize = Annotated[bool, Option("--anonymize", help="Clear identity from every output and message.")]
Measurement = Annotated[
    int | None, Option(metavar="N", help="Which measurement of the file, from 1. Default: the last.")
]
Frequency = Annotated[
    str | None, Option(metavar="F", help="The transmitter frequency, where the file lacks it.")
]
Nucleus = Annotated[str | None, Option(metavar="N", help="Such as 1H or 31P, where the file lacks it.")]
Dwell = Annotated[
    str | None, Option(metavar="D", help="The time between stored samples, where the file lacks it.")
]
Method = Annotated[
    str | None,
    Option(
        metavar="M",
        help="csi, slam, slam-star, slim, rapid, spice, tikhonov or sparse. "
        "Default: slam-star with a mask, else csi.",
    ),
]
Masks = Annotated[
    list[Path] | None, Option(metavar="F", help="A NIfTI label image. Repeat it for binary masks.")
]
Sens = Annotated[
    Path | None, Option(metavar="F", help="Complex coil sensitivities as NIfTI, or water. Turns on SENSE.")
]
B0 = Annotated[Path | None, Option(metavar="F", help="A field map in Hz as NIfTI.")]
Anatomy = Annotated[Path | None, Option(metavar="F", help="An anatomical image: NIfTI or a DICOM series.")]
Fit = Annotated[
    str | None,
    Option(metavar="PRESET", help="Fit with a preset, such as brain-1h or cardiac-31p, or FILE.toml."),
]
Ecc = Annotated[
    bool | None,
    Option(
        "--ecc/--no-ecc",
        help="Correct eddy currents, or not. Default: unless the scanner has.",
        show_default=False,
    ),
]
ConfigFile = Annotated[Path | None, Option(metavar="CHAIN.toml", help="A chain config.")]
Settings = Annotated[
    list[str] | None, Option("--set", metavar="GADGET.KEY=VALUE", help="One setting. Repeatable.")
]


def as_settings(assignments: list[str] | None) -> dict[str, str]:
    result = {}
    for assignment in assignments or ():
        key, equals, value = assignment.partition("=")
        if not equals:
            raise InputError(f"--set {assignment[:40]} has no value. Write it as GADGET.KEY=VALUE.")
        result[key.strip()] = value.strip().strip("\"'")
    return result


def as_number(text: str | None, flag: str) -> float | None:
    """A number that may have a decimal comma."""
    from readers.text import number

    return None if text is None else number(text, flag)
