"""What a search found."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from protocols.encode_table import EncodeTable
from recon_core.model.geometry import Grid
from recon_core.model.spectra import Compartments
from recon_core.planning.cost import Cost


@dataclass(frozen=True, eq=False)
class Outcome:
    """Planned encodes. `figures` compares them with the central integer encodes, as in `encodes.json`."""

    table: EncodeTable
    grid: Grid
    figures: dict[str, Any]
    settings: dict[str, Any]
    warnings: list[str]
    compartments: Compartments
    central: Cost
    planned: Cost
    inputs: list[tuple[str, Path]]

    @property
    def k(self) -> np.ndarray:
        """(encodes, 3) in cycles per FOV, in the order of acquisition."""
        return self.table.k

    @property
    def repeats(self) -> np.ndarray:
        return self.table.repeats
