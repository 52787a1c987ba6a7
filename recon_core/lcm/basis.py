"""The signals of which a spectrum is a sum. At time zero, a metabolite's is 1 for each of its protons."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal

import numpy as np

from recon_core.fitting.band import decays
from recon_core.lcm.density import Sequence, lines
from recon_core.lcm.spins import METABOLITES

Kind = Literal["metabolite", "macromolecule", "lipid", "correction"]
GAUSS = np.pi**2 / (4 * np.log(2))  # exp(−GAUSS·(width·t)²) is a line of that full width at half height


@dataclass(frozen=True, eq=False)
class Lines:
    """Σ amplitude · exp(2πi·f·t), each with a Gaussian width if it is broad."""

    ppm: np.ndarray
    amplitude: np.ndarray
    width_ppm: np.ndarray | None = None

    def sample(
        self, points: int, dwell_s: float, start_s: float, hz_per_ppm: float, at_ppm: float
    ) -> np.ndarray:
        """As a receiver at `at_ppm` would, from `start_s` on."""
        rates = 2j * np.pi * (self.ppm - at_ppm) * hz_per_ppm
        each = decays(rates, points, dwell_s)
        if self.width_ppm is not None:
            times_s = start_s + np.arange(points) * dwell_s
            each = each * np.exp(-np.minimum(GAUSS * np.outer(self.width_ppm * hz_per_ppm, times_s) ** 2, 30))
        return (self.amplitude * np.exp(rates * start_s)).astype(each.dtype) @ each


@dataclass(frozen=True, eq=False)
class Sampled:
    """A FID from a file. At another field its time is scaled, which keeps its shifts."""

    fid: np.ndarray
    dwell_s: float
    hz_per_ppm: float
    centre_ppm: float

    def sample(
        self, points: int, dwell_s: float, start_s: float, hz_per_ppm: float, at_ppm: float
    ) -> np.ndarray:
        from scipy.interpolate import make_interp_spline

        own_s = np.arange(len(self.fid)) * self.dwell_s
        slow = self.fid * np.exp(2j * np.pi * (self.centre_ppm - at_ppm) * self.hz_per_ppm * own_s)
        times_s = (start_s + np.arange(points) * dwell_s) * hz_per_ppm / self.hz_per_ppm
        # Some programs halve the first sample, so it is continued from the next.
        return np.where(times_s <= own_s[-1], make_interp_spline(own_s[1:], slow[1:], 5)(times_s), 0)


@dataclass(frozen=True, eq=False)
class Element:
    name: str
    kind: Kind
    signal: Lines | Sampled


@dataclass(frozen=True, eq=False)
class Basis:
    """The widths are those that its metabolites have already, and `duration_s` is how long they are known."""

    elements: tuple[Element, ...]
    lorentz_hz: float = 0.0
    gauss_hz: float = 0.0
    duration_s: float = np.inf
    macromolecule_doubt: float = 0.0  # the least by which theirs may be off from place to place, as a share

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(element.name for element in self.elements)

    def having(self, *elements: Element) -> "Basis":
        return replace(self, elements=(*self.elements, *elements))

    def without(self, *kinds: Kind) -> "Basis":
        return replace(self, elements=tuple(own for own in self.elements if own.kind not in kinds))


@lru_cache(16)
def simulated_basis(sequence: Sequence, hz_per_ppm: float) -> Basis:
    elements = []
    for name, parts in METABOLITES.items():
        ppm, amplitude = map(
            np.concatenate, zip(*(lines(own, sequence, hz_per_ppm) for own in parts), strict=True)
        )
        elements.append(Element(name, "metabolite", Lines(ppm, amplitude)))
    return Basis(tuple(elements))
