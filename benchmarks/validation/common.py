"""What the studies share: the chain without files, tables, and where data and pictures are."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from benchmarks import harness
from gadgets.chain.config import Config
from gadgets.chain.flow import Chain
from gadgets.chain.inputs import Inputs
from gadgets.chain.run import Run
from recon_core.model.spectra import Spectra
from recon_core.model.volume import Volume
from recon_core.phantoms.simulation import Simulation

ROOT = Path(__file__).resolve().parents[2]
DATA = ROOT.parent / "shared" / "data"
PICTURES = ROOT / "docs" / "img"


def reconstruct(
    scan: Simulation, method: str, settings: Mapping[str, Any] | None = None, **inputs: Volume | None
) -> Spectra:
    """The scan's readouts through the chain that `recon` and `serve` use."""
    chain = Chain(Config().choosing(method).setting(settings or {}), Run(scan.header, Inputs(**inputs)))
    for readout in scan.readouts():
        chain.push(readout)
    return chain.finish()


def print_table(title: str, columns: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """A Markdown table, a row at a time."""
    print(f"\n{title}\n")
    harness.print_table(columns, rows)
