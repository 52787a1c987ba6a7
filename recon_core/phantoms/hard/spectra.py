"""The hard phantom's signals at 3 T after a double spin echo, and how much of each a tissue has."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from recon_core.lcm.basis import GAUSS
from recon_core.lcm.broad import MACROMOLECULES
from recon_core.lcm.density import Sequence, lines
from recon_core.lcm.spins import METABOLITES

FREQUENCY_HZ, CENTRE_PPM = 123.25e6, 4.65
HZ_PER_PPM = FREQUENCY_HZ * 1e-6
SEQUENCE = Sequence("press", 0.03, 0.012)


@dataclass(frozen=True)
class Pool:
    """Metabolites in fixed proportions, which share one map. The values are typical, and of no one study."""

    parts: dict[str, float]
    t2_s: float
    levels_mm: tuple[float, float, float, float]  # in grey matter, white matter, CSF and the lesion


POOLS = {
    "tNAA": Pool({"NAA": 0.88, "NAAG": 0.12}, 0.27, (11.5, 10.5, 0, 3.5)),
    "tCr": Pool({"Cr": 0.52, "PCr": 0.48}, 0.16, (9.0, 6.3, 0, 5.0)),
    "tCho": Pool({"GPC": 0.67, "PCho": 0.33}, 0.22, (1.4, 1.9, 0, 3.6)),
    "mI": Pool({"mI": 1.0}, 0.19, (6.3, 5.2, 0, 7.5)),
    "Glx": Pool({"Glu": 0.78, "Gln": 0.22}, 0.15, (14.0, 8.0, 0, 8.0)),
    "Lac": Pool({"Lac": 1.0}, 0.22, (0.5, 0.4, 1.5, 5.0)),
    "minor": Pool(
        {"Asp": 0.24, "GSH": 0.22, "Tau": 0.18, "PE": 0.17, "GABA": 0.15, "sIns": 0.04},
        0.16,
        (9.0, 6.5, 0, 6.5),
    ),
}


@dataclass(frozen=True, eq=False)
class Multiplets:
    """Many lines that decay alike, at any times."""

    ppm: np.ndarray
    amplitude: np.ndarray
    t2_s: float

    def __call__(self, times_s: np.ndarray) -> np.ndarray:
        import finufft

        rates = 2 * np.pi * (self.ppm - CENTRE_PPM) * HZ_PER_PPM
        flat_s = np.ascontiguousarray(np.ravel(times_s), float)
        fid = finufft.nufft1d3(rates, self.amplitude.astype(complex), flat_s, eps=1e-9, isign=1, nthreads=1)
        return (fid * np.exp(-flat_s / self.t2_s)).reshape(np.shape(times_s))


@dataclass(frozen=True, eq=False)
class Humps:
    """Gaussian lines: rows of shift and width in ppm, and protons."""

    rows: np.ndarray

    def __call__(self, times_s: np.ndarray) -> np.ndarray:
        ppm, width_ppm, protons = self.rows.T
        turns = np.asarray(times_s)[..., None] * HZ_PER_PPM
        decay = np.minimum(GAUSS * (width_ppm * turns) ** 2, 30)
        return np.exp(2j * np.pi * (ppm - CENTRE_PPM) * turns - decay) @ protons


@cache
def pool_signal(name: str, coupled: bool) -> Multiplets | None:
    """Of 1 mM. Without `coupled` only the singlets are left, and None stands for a pool that has none."""
    found = [
        (ppm, share * amplitude)
        for part, share in POOLS[name].parts.items()
        for spins in METABOLITES[part]
        if coupled or not spins.j_hz
        for ppm, amplitude in [lines(spins, SEQUENCE, HZ_PER_PPM)]
    ]
    if not found:
        return None
    ppm, amplitude = map(np.concatenate, zip(*found, strict=True))
    return Multiplets(ppm, amplitude, POOLS[name].t2_s)


def macromolecule_signal(rng: np.random.Generator) -> Humps:
    """The fit's generic lines, each moved, widened and scaled at random, so that the fit cannot know them."""
    ppm, width_ppm, share = np.array(MACROMOLECULES).T
    moves = rng.normal(size=(3, len(ppm)))
    rows = ppm + 0.01 * moves[0], width_ppm * np.exp(0.15 * moves[1]), 3 * share * np.exp(0.25 * moves[2])
    return Humps(np.column_stack(rows))
