"""Macromolecules from a metabolite-nulled spectrum, without its noise, water and leftover metabolites."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from recon_core.errors import InputError
from recon_core.lcm.basis import Basis, Element, Lines
from recon_core.lcm.broad import GENERIC, GENERIC_DOUBT
from recon_core.lcm.fit import Fitter
from recon_core.lcm.window import PIVOT_PPM

LEFTOVER_PPM = (2.008, 3.027, 3.21, 3.92)  # singlets whose T1 keeps them from being nulled with the rest
LINES_PPM, WIDTH_PPM = np.arange(0.65, 4.4, 0.05), 0.11
MOST_LEFTOVER = 1.0  # its height over the macromolecules', past which the spectrum is not a nulled one
LEAST_SNR = 4.0
RIDGE = 1e-4


@dataclass(frozen=True, eq=False)
class Measured:
    element: Element
    frequency_mhz: float
    echo_time_ms: float | None


def macromolecules_of(fid: np.ndarray, dwell_s: float, frequency_hz: float, centre_ppm: float) -> Element:
    """A first fit finds phase, frequency and leftovers. The rest is then matched by many narrow Gaussians."""
    leftovers = [
        Element(f"{sign} {ppm}", "metabolite", Lines(np.array([ppm]), np.array([sign])))
        for ppm in LEFTOVER_PPM
        for sign in (1.0, -1.0)
    ]
    basis = Basis((GENERIC, *leftovers), macromolecule_doubt=GENERIC_DOUBT)
    fitter = Fitter(basis, len(fid), dwell_s, frequency_hz, centre_ppm, landmarks=[GENERIC.name])
    if (found := fitter.fit(fid[None])[0]) is None or found.components[0].max() < LEAST_SNR * found.noise_sd:
        raise InputError("No macromolecules were found in the spectrum. Give a metabolite-nulled one.")
    if np.abs(found.components[1:].sum(axis=0)).max() > MOST_LEFTOVER * found.components[0].max():
        raise InputError("Metabolites outweigh the macromolecules here. Give a metabolite-nulled spectrum.")
    window, ones = fitter.window, np.ones(1)
    sampling = window.points, dwell_s, 0.0, window.hz_per_ppm, PIVOT_PPM
    lines = np.array([
        Lines(ppm * ones, ones, WIDTH_PPM * ones).sample(*sampling)
        for ppm in LINES_PPM
    ])  # fmt: skip
    lines[:, 0] /= 2
    design, rest = window.of_data(lines).real, found.components[0]
    ridge = np.sqrt(RIDGE) * np.linalg.norm(design[0]) * np.eye(len(design))
    weights = nnls(np.vstack([design.T, ridge]), np.concatenate([rest, np.zeros(len(design))]))[0]
    signal = Lines(LINES_PPM, weights / found.amplitude[0], np.full(len(weights), WIDTH_PPM))
    return Element("Mac", "macromolecule", signal)
