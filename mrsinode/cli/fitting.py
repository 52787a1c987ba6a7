"""The commands about fitting: fit and prior."""

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import mrsinode
from mrsinode.cli import options as o
from mrsinode.cli.offline import show_paths
from mrsinode.cli.terminal import progress_display, say, show_warnings
from mrsinode.options import FITTING
from mrsinode.results.staging import require_free, staged_file


@o.offers(FITTING)
def fit(
    spectra: Annotated[
        Path,
        Argument(metavar="SPECTRA", help="An image-space file, a result folder or a two-column text FID."),
    ],
    output: o.Folder,
    preset: Annotated[
        str | None,
        Option(
            "--fit",
            "--preset",
            metavar="PRESET",
            help="A preset or FILE.toml. For 1H: brain-1h, or brain-lcm with --basis.",
        ),
    ] = None,
    conjugate: Annotated[bool, Option("--conjugate", help="Mirror the spectrum of a text FID.")] = False,
    overwrite: o.Overwrite = False,
    **options: Any,
) -> None:
    """Fit spectra that are already reconstructed."""
    require_free(output, overwrite)
    with progress_display() as progress:
        result = mrsinode.fit(spectra, preset, conjugate=conjugate, progress=progress, **options)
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
            stage.write_text(prior_text(preset), "utf-8", newline="\n")
        say(f"Wrote {output}")
