"""`batch`: a whole study."""

from functools import partial
from inspect import Parameter, signature
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

import mrsinode
from mrsinode.cli import offline
from mrsinode.cli import options as o
from mrsinode.cli.terminal import complain, say


def batch(
    study: Annotated[Path, Argument(metavar="STUDY", help="A table with id and scan, or a folder of scans.")],
    output: o.Folder,
    jobs: Annotated[
        int | None, Option("--jobs", "-j", metavar="N", help="Scans at once. Default: one a core, up to 4.")
    ] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")] = None,
    **defaults: Any,
) -> None:
    """Reconstruct a whole study. Options of recon are defaults for every scan."""
    defaults["mask"] = defaults["mask"] or None
    defaults["settings"] = o.as_settings(defaults["settings"])
    for key in ("frequency_mhz", "dwell_us"):
        defaults[key] = o.as_number(defaults[key], "--" + key.replace("_", "-"))
    result = mrsinode.recon_study(
        study,
        output,
        jobs=jobs,
        scheduler=scheduler,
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


def _parameters() -> list[Parameter]:
    """Its own, then every option of `recon`."""
    own = list(signature(batch).parameters.values())[:-1]
    shared = signature(offline.recon).parameters
    return own + [parameter for name, parameter in shared.items() if name not in ("scan", "output")]


batch.__signature__ = signature(batch).replace(parameters=_parameters())  # type: ignore[attr-defined]
