"""The command that plans a scan: fslam."""

import shlex
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import mrsinode
from mrsinode.cli import options as o
from mrsinode.cli.sequencing import show_sequence
from mrsinode.cli.terminal import say, show_warnings
from mrsinode.options import INPUT, PLANNING
from mrsinode.results.staging import require_free
from recon_core.errors import InputError


@o.offers(PLANNING)
def fslam(
    mask: Annotated[list[Path], Option(metavar="F", help=INPUT["mask"].help)],
    encodes: Annotated[str, Option(metavar="4x4x4", help="How many encodes along each axis.")],
    target: Annotated[list[str], Option(metavar="LABEL", help="A label or its name. Repeatable.")],
    output: o.Folder,
    method: Annotated[str, Option(metavar="M", help="The reconstruction: slam, or slim (SLOOP).")] = "slam",
    weight: Annotated[
        list[str] | None, Option(metavar="LABEL=W", help="A compartment's variance. Default: 1. Repeatable.")
    ] = None,
    sequence: Annotated[
        str | None, Option(metavar="KIND", help="Also write its Pulseq sequence: fid, press or slaser.")
    ] = None,
    scanner: Annotated[
        Path | None, Option(metavar="FILE.toml", help="The scanner's limits, for --sequence.")
    ] = None,
    overwrite: o.Overwrite = False,
    **options: Any,
) -> None:
    """Plan fractional phase encodes that keep other tissue out of the target's spectrum."""
    from mrsinode.planning.search import FILES
    from readers.text import number

    require_free(output, overwrite, FILES)
    if scanner and not sequence:
        raise InputError("--scanner is for --sequence. Add that, with fid, press or slaser.")
    weights: dict[str | int, float] = {}
    for assignment in weight or ():
        label, equals, value = assignment.rpartition("=")
        if not equals:
            raise InputError(f"--weight {assignment[:40]} has no value. Write it as LABEL=W.")
        weights[label] = number(value, "--weight")
    given = {name: value for name, value in options.items() if value is not None}
    plan = mrsinode.fslam(
        mask, encodes=encodes, target=target, method=method.lower(), weights=weights, **given
    )
    made = plan.sequence(sequence, scanner=scanner) if sequence else None
    plan.save(output, overwrite=overwrite, sequence=made)
    show_warnings([*plan.warnings, *(made.warnings if made else ())])
    for own in plan.figures["targets"]:
        say(
            f"{own['name']}: leakage {own['leakage_ratio']:.2f} and noise {own['noise_ratio']:.2f} "
            f"times those of the central encodes; recovers {own['recovery']:.2f} of its signal "
            f"(central: {own['central_recovery']:.2f})"
        )
    say(f"Table:  {(output / 'encodes.txt').absolute()}")
    say(f"Report: {(output / 'report.html').absolute()}")
    if made:
        show_sequence(made, output / made.name)
    else:
        table, file = (shlex.quote(str(output / name)) for name in ("encodes.json", "plan.seq"))
        say(f"To play it: mrsinode sequence fid --encodes {table} -o {file}")
