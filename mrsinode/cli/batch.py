"""`batch`: a whole study."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

import mrsinode
from mrsinode.cli import options as o
from mrsinode.cli.terminal import complain, say
from mrsinode.options import RECON


@o.offers(RECON)
def batch(
    study: Annotated[Path, Argument(metavar="STUDY", help="A table with id and scan, or a folder of scans.")],
    output: o.Folder,
    jobs: Annotated[
        int | None, Option("--jobs", "-j", metavar="N", help="Scans at once. Default: one a core, up to 4.")
    ] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")] = None,
    overwrite: o.Overwrite = False,
    **defaults: Any,
) -> None:
    """Reconstruct a whole study. Options of recon are defaults for every scan."""
    result = mrsinode.recon_study(
        study,
        output,
        jobs=jobs,
        scheduler=scheduler,
        overwrite=overwrite,
        notify=_show,
        warn=partial(complain, "warning"),
        **defaults,
    )
    say(f"Wrote {output / 'results.csv'}")
    say(f"Wrote {output / 'index.html'}")
    if failed := [outcome for outcome in result.outcomes if outcome.status == "failed"]:
        names = ", ".join(outcome.id for outcome in failed)
        complain("error", f"{len(failed)} of {len(result.outcomes)} scans failed: {names}")
        raise Exit(2 if all(outcome.refused for outcome in failed) else 1)


def _show(outcome: Any, done: int, total: int) -> None:
    say(f"[{done}/{total}] {outcome.id}: {outcome.status}".replace(": unchanged", ": unchanged, skipped"))
    if outcome.message:
        complain("error", f"{outcome.id}: {outcome.message}")
