"""The demo from start to finish."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from mrsinode.demo.comparison import Comparison
from mrsinode.demo.page import first_page
from mrsinode.demo.reconstructions import PRESET, reconstructions
from mrsinode.demo.scan import demo_scan
from mrsinode.offline.simulation import write_simulation
from mrsinode.report.words import METHODS
from mrsinode.results.staging import require_free, staged_folder

SHOWN = ("slim", "csi")  # the methods whose results are in the table and on the first page


@dataclass(frozen=True, eq=False)
class Outcome:
    comparison: Comparison
    warnings: list[str]  # all those of the methods that are shown
    reports: dict[str, str]  # titles by folder


def run_demo(output: Path, overwrite: bool, say: Callable[[str], None]) -> Outcome:
    require_free(output, overwrite, ("scan.h5", "index.html", *SHOWN, "slam-star"))
    with staged_folder(output, overwrite) as stage:
        say("Simulating a scan of a synthetic head with a tumour. No person was scanned.")
        scan = demo_scan()
        write_simulation(scan, stage)
        plans, runs = reconstructions(scan.grid.shape), {}
        for plan in plans:
            say(f"Reconstructing {plan.central} encodes by {plan.title}, and fitting with {PRESET}")
            result = plan.run(stage)
            result.save(stage / plan.method)
            runs[plan.method] = result._run
        comparison = Comparison.of(scan, runs["slim"], runs["csi"])
        warnings = [f"{METHODS[name]}: {warning}" for name in SHOWN for warning in runs[name].warnings]
        page = first_page(scan, plans, runs, comparison, warnings)
        (stage / "index.html").write_text(page, "utf-8", newline="\n")
    return Outcome(comparison, warnings, {plan.method: plan.title for plan in plans})
