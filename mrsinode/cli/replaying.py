"""The command that plays the scanner's part: replay."""

from typing import Annotated, Any

from typer import Option

import mrsinode
from mrsinode.cli import options as o
from mrsinode.cli.offline import show_paths
from mrsinode.cli.terminal import progress_display, say, show_warnings
from mrsinode.options import REPLAY


@o.offers(REPLAY)
def replay(
    scan: o.Scan,
    to: Annotated[str, Option(metavar="HOST:PORT", help="The MRD server.")],
    output: o.Folder,
    realtime: Annotated[bool, Option("--realtime", help="Send at the scan's own pace.")] = False,
    timeout: Annotated[str, Option(metavar="S", help="Give up after this many silent seconds.")] = "300",
    overwrite: o.Overwrite = False,
    **options: Any,
) -> None:
    """Stream a scan to an MRD server, and save what comes back."""
    from readers.text import number

    options |= {"realtime": realtime, "timeout_s": number(timeout, "--timeout"), "overwrite": overwrite}
    with progress_display() as progress:
        replayed = mrsinode.replay(scan, to, output, progress=progress, **options)
    show_warnings(replayed.warnings)
    say(f"The last result came {replayed.latency_s:.2f} s after the last readout")
    show_paths(output)
