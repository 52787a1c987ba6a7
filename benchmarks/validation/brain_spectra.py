"""Short-echo brain spectra that brain-lcm's own model does not contain."""

from dataclasses import dataclass, replace

import numpy as np

from recon_core.lcm.basis import Lines
from recon_core.lcm.broad import MACROMOLECULES, gaussians
from recon_core.lcm.density import Sequence, lines
from recon_core.lcm.spins import METABOLITES, Spins

FREQUENCY_HZ, DWELL_S, POINTS, CENTRE_PPM = 123.25e6, 5e-4, 1024, 4.65
HZ_PER_PPM, TIMES = FREQUENCY_HZ * 1e-6, np.arange(POINTS) * DWELL_S
PRESS = Sequence("press", 0.03, 0.012)
HEALTHY = {
    "NAA": 10.5, "NAAG": 1.2, "Cr": 4.2, "PCr": 3.8, "GPC": 1.1, "PCho": 0.5, "mI": 6.0, "Glu": 9.5,
    "Gln": 2.5, "Lac": 0.4, "Ala": 0.3, "Asc": 1.0, "Asp": 2.0, "GABA": 1.3, "Glc": 1.2, "Gly": 0.6,
    "GSH": 1.7, "PE": 1.5, "sIns": 0.3, "Tau": 1.6,
}  # fmt: skip
TUMOUR = HEALTHY | {
    "NAA": 1.0, "NAAG": 0.2, "Cr": 1.6, "PCr": 1.4, "GPC": 2.0, "PCho": 2.0, "mI": 4.0, "Glu": 4.0,
    "Gln": 5.0, "Lac": 9.0, "Ala": 1.5, "Gly": 2.0,
}  # fmt: skip
T2_S = {"NAA": 0.28, "NAAG": 0.22, "Cr": 0.16, "PCr": 0.15, "GPC": 0.23, "PCho": 0.23}
SAMPLING = POINTS, DWELL_S, 0.0, HZ_PER_PPM, CENTRE_PPM


@dataclass(frozen=True, eq=False)
class Brain:
    fid: np.ndarray  # without noise
    levels: dict[str, float]
    height: float  # of the tallest peak in the spectrum

    def noisy(self, snr: float, rng: np.random.Generator, count: int = 1) -> np.ndarray:
        """`snr` is the tallest metabolite peak over the SD of the real spectrum."""
        noise = rng.normal(size=(count, POINTS, 2)).view(complex)[..., 0]
        return self.fid + noise * self.height / snr / np.sqrt(POINTS)


def _disturbed(spins: Spins, rng: np.random.Generator, error: float) -> Spins:
    """Protons that share a shift keep sharing it."""
    moved = {ppm: ppm + error * rng.normal() * (0.004 if spins.j_hz else 0.001) for ppm in spins.ppm}
    couplings = {j: j * (1 + error * 0.03 * rng.normal()) for j in spins.j_hz.values()}
    j_hz = {pair: couplings[j] for pair, j in spins.j_hz.items()}
    return replace(spins, ppm=tuple(moved[ppm] for ppm in spins.ppm), j_hz=j_hz)


def brain(
    seed: int, tumour: bool = False, error: float = 1.0, lipid: float = 0.0, water: float = 0.0
) -> Brain:
    """Each seed has its own levels, T2, macromolecules, shim, eddy currents, frequency and phase.

    `error` scales what the basis gets wrong: shifts, couplings, TE1 and the macromolecules' shape. `lipid` is
    the height of scalp lipid of any phase, and `water` that of residual water, over the tallest peak.
    """
    rng, fid = np.random.default_rng(seed), np.zeros(POINTS, complex)
    levels = {name: level * rng.lognormal(0, 0.15) for name, level in (TUMOUR if tumour else HEALTHY).items()}
    sequence = replace(PRESS, first_echo_s=PRESS.first_echo_s + error * rng.uniform(-2e-3, 2e-3))
    for name, parts in METABOLITES.items():
        decay = np.exp(-TIMES / (T2_S.get(name, 0.18) * rng.lognormal(0, 0.1)))
        for spins in parts:
            ppm, sizes = lines(_disturbed(spins, rng, error), sequence, HZ_PER_PPM)
            fid += levels[name] * decay * Lines(ppm, sizes).sample(*SAMPLING)
    field_hz = rng.uniform(1.2, 3.5) * (
        rng.normal(size=400) + rng.uniform(-0.6, 0.6) * rng.exponential(size=400)
    )
    shape = np.exp(2j * np.pi * np.outer(TIMES, np.sort(field_hz).reshape(40, 10).mean(axis=1))).mean(axis=1)
    shape *= np.exp(-np.pi * 1.5 * TIMES + 0.3j * error * rng.normal() * (1 - np.exp(-TIMES / 0.05)))
    height = float(np.abs(np.fft.fft(fid * shape)).max())
    broad = [
        (
            ppm + 0.01 * error * rng.normal(),
            width * rng.lognormal(0, 0.15 * error),
            3 * share * rng.lognormal(0, 0.25 * error),
        )
        for ppm, width, share in MACROMOLECULES
    ]
    fid += 5 * rng.lognormal(0, 0.15) * gaussians("", "macromolecule", *broad).signal.sample(*SAMPLING)
    if tumour:
        chain = (1.29, 0.11, 2.0), (0.9, 0.12, 0.6), (2.03, 0.13, 0.2), (2.25, 0.13, 0.12), (2.8, 0.15, 0.04)
        fid += 90 * rng.lognormal(0, 0.3) * gaussians("", "lipid", *chain).signal.sample(*SAMPLING)
    fid *= shape
    for tall, ppm, width_hz in ((lipid, rng.uniform(1.0, 1.6), 25), (water, 4.68, 8), (water / 3, 4.6, 20)):
        line = np.exp((2j * np.pi * (ppm - CENTRE_PPM) * HZ_PER_PPM - np.pi * width_hz) * TIMES)
        fid += tall * height * np.exp(2j * np.pi * rng.random()) * line / np.abs(line).sum()
    turn = np.exp(2j * np.pi * (rng.random() + rng.uniform(-12, 12) * TIMES))
    return Brain(fid * turn, levels, height)
