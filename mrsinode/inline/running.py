"""The sessions in progress, as somebody who watches the node sees them."""

import math
from dataclasses import dataclass
from time import monotonic

import numpy as np

from recon_core.model.header import Header
from recon_core.model.spectra import Spectra

WATCHED_S = 5.0  # how long snapshots go on after somebody last looked


@dataclass(frozen=True, eq=False)
class Running:
    name: str
    examination: str  # its folder's name, if it has one
    protocol: str
    header: Header | None
    readouts: int
    spectra: Spectra | None = None  # the latest snapshot
    encodes: np.ndarray | None = None  # the k (shots, 3) in that snapshot, unless k moves
    began: float = 0.0


class Audience:
    """Whether anybody is looking."""

    def __init__(self) -> None:
        self._looked_at = -math.inf

    def look(self) -> None:
        self._looked_at = monotonic()

    @property
    def is_present(self) -> bool:
        return monotonic() - self._looked_at < WATCHED_S
