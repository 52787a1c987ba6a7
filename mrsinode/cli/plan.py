"""The command that plans a scan: fslam."""

from pathlib import Path
from typing import Annotated

from typer import Option

import mrsinode
from mrsinode.cli import options as o
from mrsinode.cli.terminal import say, show_warnings
from mrsinode.results.staging import require_free
from recon_core.errors import InputError


def fslam(
    mask: Annotated[list[Path], Option(metavar="F", help="A NIfTI label image. Repeat it for binary masks.")],
    encodes: Annotated[str, Option(metavar="4x4x4", help="How many encodes along each axis.")],
    target: Annotated[list[str], Option(metavar="LABEL", help="A label or its name. Repeatable.")],
    output: o.Folder,
    like: Annotated[Path | None, Option(metavar="SCAN", help="A scan with the same grid.")] = None,
    matrix: Annotated[str | None, Option(metavar="8x16x8", help="Or a matrix over the mask's box.")] = None,
    fov_mm: Annotated[str | None, Option(metavar="240x240x200", help="With --matrix, the FOV.")] = None,
    nucleus: Annotated[
        str | None, Option(metavar="N", help="Such as 1H or 31P, where the file lacks it.")
    ] = None,
    tr_ms: Annotated[str | None, Option(metavar="T", help="The repetition time, for scan times.")] = None,
    method: Annotated[str, Option(metavar="M", help="The reconstruction: slam, or slim (SLOOP).")] = "slam",
    weight: Annotated[
        list[str] | None, Option(metavar="LABEL=W", help="A compartment's variance. Default: 1. Repeatable.")
    ] = None,
    sens: Annotated[Path | None, Option(metavar="F", help="Weight leakage by these sensitivities.")] = None,
    trade_off: Annotated[str | None, Option(metavar="B", help="The weight of noise. Default: 0.1.")] = None,
    max_noise: Annotated[
        str | None, Option(metavar="R", help="The most noise SD, over the central encodes'. Default: 1.1.")
    ] = None,
    max_k: Annotated[str | None, Option(metavar="K", help="The bound on |k| in cycles per FOV.")] = None,
    free: Annotated[bool, Option("--free", help="Move every encode on its own.")] = False,
    averages: Annotated[int | None, Option(metavar="N", help="Repeats of every encode. Default: 1.")] = None,
    readouts: Annotated[int | None, Option(metavar="N", help="Or share N readouts out at best.")] = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Plan fractional phase encodes that keep other tissue out of the target's spectrum."""
    from mrsinode.planning.search import FILES, Goal
    from readers.text import number

    require_free(output, overwrite, FILES)
    weights: dict[str | int, float] = {}
    for assignment in weight or ():
        label, equals, value = assignment.rpartition("=")
        if not equals:
            raise InputError(f"--weight {assignment[:40]} has no value. Write it as LABEL=W.")
        weights[label] = number(value, "--weight")
    plan = mrsinode.fslam(
        mask,
        encodes=encodes,
        target=target,
        like=like,
        matrix=matrix,
        fov_mm=fov_mm,
        nucleus=nucleus,
        tr_ms=o.as_number(tr_ms, "--tr-ms"),
        method=method.lower(),
        weights=weights,
        sens=sens,
        trade_off=Goal.trade_off if trade_off is None else number(trade_off, "--trade-off"),
        max_noise=Goal.max_noise if max_noise is None else number(max_noise, "--max-noise"),
        max_k=o.as_number(max_k, "--max-k"),
        free=free,
        averages=averages,
        readouts=readouts,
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
