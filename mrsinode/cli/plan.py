"""The command that plans a scan: fslam."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import mrsinode
from mrsinode.cli import options as o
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
    overwrite: o.Overwrite = False,
    **options: Any,
) -> None:
    """Plan fractional phase encodes that keep other tissue out of the target's spectrum."""
    from mrsinode.planning.search import FILES
    from readers.text import number

    require_free(output, overwrite, FILES)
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
    plan.save(output, overwrite=overwrite)
    show_warnings(plan.warnings)
    for own in plan.figures["targets"]:
        say(
            f"{own['name']}: leakage {own['leakage_ratio']:.2f} and noise {own['noise_ratio']:.2f} "
            "times those of the central encodes"
        )
    say(f"Table:  {(output / 'encodes.txt').absolute()}")
    say(f"Report: {(output / 'report.html').absolute()}")
