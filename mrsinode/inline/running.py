"""The sessions in progress, as somebody who watches the node sees them."""

import math
from dataclasses import dataclass
from time import monotonic

import numpy as np

from recon_core.model.header import Header
from recon_core.model.spectra import Spectra

WATCHED_S = 5.0  # how long snapshots go on after somebody last looked
PAUSE_S = 0.02  # the silence after a readout which shows that no close is following it
SURE_SHARE = 0.5  # of its matrix, which even an elliptical scan in 3D acquires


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


class Pace:
    """Whether a scan leaves time for a snapshot, which must be over before its last readout comes."""

    def __init__(self) -> None:
        self.cost_s = 0.0  # of the latest snapshot
        self._began = self._latest = 0.0
        self._readouts = 0

    def count(self, now: float) -> None:
        self._began, self._latest = self._began if self._readouts else now, now
        self._readouts += 1

    def has_room(self, header: Header) -> bool:
        """Before the next readout, or before the least number that a scan of this matrix would have."""
        encodes = math.prod(header.encoded_matrix or header.matrix)
        if self._readouts < 2 or (encodes > 1 and self._readouts % encodes == 0):
            return False
        period_s = (self._latest - self._began) / (self._readouts - 1)
        return self.cost_s + PAUSE_S < max(1, SURE_SHARE * encodes - self._readouts) * period_s
