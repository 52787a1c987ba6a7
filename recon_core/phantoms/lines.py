"""Spectral lines of the brain (¹H), the heart and two acids (³¹P), and their signals in time.

Multiplets are first order and in phase, as at a very short echo time. Strong coupling is not modelled.
"""

from dataclasses import dataclass
from math import comb

import numpy as np


@dataclass(frozen=True)
class Line:
    """`spins` nuclei at `ppm`, split by `neighbours` equal couplings of `j_hz`."""

    ppm: float
    spins: float = 1.0
    neighbours: int = 0
    j_hz: float = 0.0


def _coupled(*ppm: float, spins: float = 1.0, j_hz: float = 7.0) -> tuple[Line, ...]:
    return tuple(Line(shift, spins, 2, j_hz) for shift in ppm)


LINES: dict[str, tuple[Line, ...]] = {
    "NAA": (Line(2.008, 3), *_coupled(2.486, 2.673, 4.382)),
    "Cr": (Line(3.027, 3), Line(3.913, 2)),
    "Cho": (Line(3.21, 9),),
    "mI": (*_coupled(3.522, 3.614, spins=2), *_coupled(3.269, 4.054)),
    "Lac": (Line(1.314, 3, 1, 6.93), Line(4.097, 1, 3, 6.93)),
    "Glx": (  # three parts glutamate to one of glutamine
        *_coupled(2.038, 2.120, 2.338, 2.352, 3.743, spins=0.75),
        *_coupled(2.109, 2.129, 2.432, 2.454, 3.753, spins=0.25),
    ),
    "lipid": (Line(1.30, 3), Line(0.90, 0.45), Line(2.05, 0.3), Line(2.25, 0.2), Line(5.30, 0.25)),
    "water": (Line(4.65, 2),),
    "PCr": (Line(0.0),),
    "gATP": (Line(-2.47, 1, 1, 15.0),),
    "aATP": (Line(-7.65, 1, 1, 16.0),),
    "bATP": (Line(-16.33, 1, 2, 15.0),),
    "Pi": (Line(4.9),),
    "PDE": (Line(2.69),),
    "DPG": (Line(5.2), Line(6.35)),
    "H3PO4": (Line(2.9),),
    "H3PO2": (Line(13.5, 1, 2, 548.0),),
}


@dataclass(frozen=True)
class Resonance:
    """The FID of unit concentration: Σ spins · exp(2πi·f·t − π·width·t), with f rising with the shift."""

    lines: tuple[Line, ...]
    width_hz: float
    frequency_hz: float
    centre_ppm: float

    def __call__(self, times_s: np.ndarray) -> np.ndarray:
        fid = np.zeros(np.shape(times_s), complex)
        for line in self.lines:
            centre_hz = (line.ppm - self.centre_ppm) * self.frequency_hz * 1e-6
            for n in range(line.neighbours + 1):
                share = comb(line.neighbours, n) / 2**line.neighbours
                hz = centre_hz + (n - line.neighbours / 2) * line.j_hz
                fid += line.spins * share * np.exp(2j * np.pi * hz * times_s)
        return fid * np.exp(-np.pi * self.width_hz * times_s)
