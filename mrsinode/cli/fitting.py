"""The commands about fitting: fit and prior."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import mrsinode
from mrsinode.cli import options as o
from mrsinode.cli.offline import show_paths
from mrsinode.cli.terminal import progress_display, say, show_warnings
from mrsinode.results.staging import require_free, staged_file


def fit(
    spectra: Annotated[
        Path,
        Argument(metavar="SPECTRA", help="An image-space file, a result folder or a two-column text FID."),
    ],
    output: o.Folder,
    preset: Annotated[
        str | None,
        Option("--fit", "--preset", metavar="PRESET", help="A preset or FILE.toml. For 1H: brain-1h."),
    ] = None,
    water: Annotated[Path | None, Option(metavar="F", help="A water reference, for concentrations.")] = None,
    anatomy: o.Anatomy = None,
    ecc: o.Ecc = None,
    conjugate: Annotated[bool, Option("--conjugate", help="Mirror the spectrum of a text FID.")] = False,
    config: o.ConfigFile = None,
    settings: o.Settings = None,
    overwrite: o.Overwrite = False,
    frequency_mhz: o.Frequency = None,
    nucleus: o.Nucleus = None,
    dwell_us: o.Dwell = None,
) -> None:
    """Fit spectra that are already reconstructed."""
    require_free(output, overwrite)
    with progress_display() as progress:
        result = mrsinode.fit(
            spectra,
            preset,
            water=water,
            anatomy=anatomy,
            ecc=ecc,
            conjugate=conjugate,
            config=config,
            settings=o.as_settings(settings),
            frequency_mhz=o.as_number(frequency_mhz, "--frequency-mhz"),
            nucleus=nucleus,
            dwell_us=o.as_number(dwell_us, "--dwell-us"),
            progress=progress,
        )
        result.save(output, overwrite=overwrite)
    show_warnings(result.warnings)
    show_paths(output)


def prior(
    preset: Annotated[str | None, Argument(metavar="PRESET", help="Without it, list the presets.")] = None,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="FILE.toml", help="Copy it here.")
    ] = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Print or copy a preset's prior knowledge, to edit it."""
    from gadgets.quantify.settings import presets, prior_text

    if preset is None:
        print(*presets(), sep="\n")
    elif output is None:
        sys.stdout.buffer.write(prior_text(preset).encode())
    else:
        with staged_file(output, overwrite) as stage:
            stage.write_text(prior_text(preset), "utf-8")
        say(f"Wrote {output}")
