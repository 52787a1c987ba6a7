"""The command that plays the scanner's part: replay."""

from pathlib import Path
from typing import Annotated

from typer import Option

import mrsinode
from mrsinode.cli import options as o
from mrsinode.cli.offline import show_paths
from mrsinode.cli.terminal import progress_display, say, show_warnings


def replay(
    scan: o.Scan,
    to: Annotated[str, Option(metavar="HOST:PORT", help="The MRD server.")],
    output: o.Folder,
    method: Annotated[
        str | None, Option(metavar="M", help="The server's config name. Default: the server chooses.")
    ] = None,
    realtime: Annotated[bool, Option("--realtime", help="Send at the scan's own pace.")] = False,
    mask: o.Masks = None,
    central: Annotated[
        str | None, Option(metavar="5x5", help="Keep this many encodes nearest the centre.")
    ] = None,
    reference: Annotated[Path | None, Option(metavar="F", help="A method's reference scan.")] = None,
    noise: Annotated[Path | None, Option(metavar="F", help="A noise scan in a file of its own.")] = None,
    water: Annotated[Path | None, Option(metavar="F", help="A water reference in a file of its own.")] = None,
    ecc: o.Ecc = None,
    fit: Annotated[
        str | None, Option(metavar="PRESET", help="Ask the server to fit with this preset.")
    ] = None,
    settings: o.Settings = None,
    timeout: Annotated[str, Option(metavar="S", help="Give up after this many silent seconds.")] = "300",
    overwrite: o.Overwrite = False,
    measurement: o.Measurement = None,
    frequency_mhz: o.Frequency = None,
    nucleus: o.Nucleus = None,
    dwell_us: o.Dwell = None,
) -> None:
    """Stream a scan to an MRD server, and save what comes back."""
    from readers.text import number

    with progress_display() as progress:
        replayed = mrsinode.replay(
            scan,
            to,
            output,
            method=method,
            realtime=realtime,
            mask=mask or None,
            central=central,
            noise=noise,
            reference=reference,
            water=water,
            ecc=ecc,
            fit=fit,
            settings=o.as_settings(settings),
            timeout_s=number(timeout, "--timeout"),
            overwrite=overwrite,
            measurement=measurement,
            frequency_mhz=o.as_number(frequency_mhz, "--frequency-mhz"),
            nucleus=nucleus,
            dwell_us=o.as_number(dwell_us, "--dwell-us"),
            progress=progress,
        )
    show_warnings(replayed.warnings)
    say(f"The last result came {replayed.latency_s:.2f} s after the last readout")
    show_paths(output)
