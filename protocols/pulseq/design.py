"""A sequence as it is asked for."""

from dataclasses import dataclass

import numpy as np

from protocols.pulseq.conventions import SIGNS
from protocols.pulseq.limits import Limits
from recon_core.model.geometry import Shape

REFOCUSED_AXES = {"fid": (), "press": (0, 1), "slaser": (0, 0, 1, 1)}  # the excitation selects z
PHASE = np.array([0, 1, 0])


@dataclass(frozen=True, eq=False)
class Encodes:
    """Rows of k in cycles per FOV along read, phase and slice, in the order of play, and their repeats."""

    k: np.ndarray
    repeats: np.ndarray

    @property
    def readouts(self) -> int:
        return int(self.repeats.sum())


@dataclass(frozen=True, eq=False)
class Design:
    """A time that is None is left to `schedule`, which knows the least that can be played."""

    kind: str
    limits: Limits
    matrix: Shape
    fov_mm: np.ndarray
    voi_mm: np.ndarray
    selective: bool  # whether the excitation is
    flip_deg: float
    samples: int
    dwell_ns: int
    signal: Encodes  # with blips, where each readout starts
    water: Encodes | None
    blipped_lines: np.ndarray | None  # RAPID-SI's k along phase, (shots, partitions)
    references: int
    suppression_hz: float  # 0 for none
    dummies: int | None
    noise: int
    te_ms: float | None
    tr_ms: float | None
    usual_tr_ms: float
    water_tr_ms: float | None
    triggered: bool
    trigger_delay_ms: float | None

    def moments(self, k: np.ndarray) -> np.ndarray:
        """The gradient areas in 1/m along Pulseq's x, y and z that encode k."""
        return np.asarray(k) * SIGNS / (self.fov_mm * 1e-3)

    @property
    def partitions(self) -> int:
        """RAPID-SI's R, or 1."""
        return 1 if self.blipped_lines is None else self.blipped_lines.shape[1]

    def blips(self, k: np.ndarray) -> tuple[int, ...]:
        """The steps along phase during the signal's readout that starts at k."""
        if (lines := self.blipped_lines) is None:
            return ()
        return tuple(np.diff(lines[lines[:, 0] == k[1]][0]).tolist())

    @property
    def reach(self) -> np.ndarray:
        """The largest encoding area along each axis, blips included."""
        sets = [
            self.signal.k,
            *([np.outer(self.blipped_lines, PHASE)] if self.blipped_lines is not None else []),
        ]
        return np.abs(self.moments(np.vstack([*sets, *([self.water.k] if self.water else [])]))).max(axis=0)
