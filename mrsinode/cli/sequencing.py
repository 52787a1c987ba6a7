"""The command that writes a Pulseq sequence."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import mrsinode
from mrsinode.cli import options as o
from mrsinode.cli.terminal import say, show_warnings
from mrsinode.sequencing.options import SEQUENCE

if TYPE_CHECKING:
    from mrsinode.sequencing.sequence import PulseSequence


@o.offers(SEQUENCE)
def sequence(
    kind: Annotated[str, Argument(metavar="KIND", help="fid, press or slaser.", show_default=False)],
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE.seq", help="The sequence. Its report goes beside it.")
    ],
    overwrite: o.Overwrite = False,
    **options: Any,
) -> None:
    """Write a Pulseq sequence that plays an encode table or a matrix."""
    from mrsinode.sequencing.sequence import free_names

    free_names(output, overwrite)
    made = mrsinode.sequence(kind, **options)
    made.save(output, overwrite=overwrite)
    show_warnings(made.warnings)
    show_sequence(made, output)


def show_sequence(made: "PulseSequence", file: Path) -> None:
    from mrsinode.sequencing.report import SAFETY, UNTRIED, clock

    say(f"TE {made.te_ms:g} ms, TR {made.tr_ms:.10g} ms, scan time {clock(made.scan_time_s)}")
    say(f"{UNTRIED}. {SAFETY}")
    say(f"Sequence: {file.absolute()}")
    say(f"Report:   {file.with_suffix('.html').absolute()}")
