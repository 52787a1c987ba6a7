"""Prior knowledge for AMARES. docs/prior-knowledge.md explains each field."""

from dataclasses import asdict, dataclass
from math import comb
from typing import Any, Literal

import numpy as np


@dataclass(frozen=True)
class Peak:
    """Equal first-order multiplets at `ppm`, with one amplitude, one shift and one width."""

    name: str
    ppm: tuple[float, ...]
    multiplicity: int = 1
    j_hz: float = 0.0
    protons: float = 1.0
    report: bool = True
    part_of: str | None = None
    anchor: float = 0.0
    phase: Literal["common", "signed", "free"] = "common"
    phase_deg: float = 0.0
    shift_range_ppm: float = 0.0
    shift_with: str | None = None
    width_hz: tuple[float, float] | None = None
    width_with: str | None = None
    extra_width_hz: float = 0.0
    width_sd_hz: float | None = None
    amplitude_with: str | None = None
    ratio: float = 1.0
    amplitude_sd: float | None = None

    @property
    def centre_ppm(self) -> float:
        return sum(self.ppm) / len(self.ppm)

    def lines(self, hz_per_ppm: float) -> tuple[np.ndarray, np.ndarray]:
        """Each line's distance from the centre in Hz, and its share of the amplitude."""
        n = self.multiplicity - 1
        centres = (np.array(self.ppm) - self.centre_ppm) * hz_per_ppm
        shares = np.tile([comb(n, k) for k in range(n + 1)], len(self.ppm))
        return np.add.outer(centres, (np.arange(n + 1) - n / 2) * self.j_hz).ravel(), shares / shares.sum()


@dataclass(frozen=True)
class Prior:
    """The peaks, of which at least one is an anchor, and what they share."""

    nucleus: str
    peaks: tuple[Peak, ...]
    lineshape: Literal["lorentzian", "voigt"] = "lorentzian"
    search_ppm: float = 0.5
    dead_time_ms: tuple[float, float] = (0.0, 0.0)
    range_ppm: tuple[float, float] | None = None
    water_ppm: tuple[float, float] | None = None
    baseline_ms: float = 0.0

    @property
    def names(self) -> tuple[str, ...]:
        """The peaks that are reported."""
        return tuple(peak.name for peak in self.peaks if peak.report and not peak.part_of)

    def constants(self) -> dict[str, Any]:
        """Everything that the fit assumes, fit for JSON. A peak's defaults are left out."""
        usual = asdict(Peak("", ()))
        peaks = {peak.name: _plain(asdict(peak), usual | {"name": peak.name}) for peak in self.peaks}
        return _plain(vars(self), {}) | {"peaks": peaks}


def _plain(fields: dict[str, Any], usual: dict[str, Any]) -> dict[str, Any]:
    """The fields that differ from the usual ones, or else from None, with lists for tuples."""
    kept = {key: value for key, value in fields.items() if value != usual.get(key)}
    return {key: list(value) if isinstance(value, tuple) else value for key, value in kept.items()}
