"""Putting another program's basis on our scale and axis, by one of its singlets."""

from collections.abc import Mapping

import numpy as np

from recon_core.errors import InputError
from recon_core.lcm.basis import GAUSS, Basis, Element, Kind, Sampled

SINGLETS = {"Cr": (3.027, 3), "PCr": (3.029, 3), "NAA": (2.008, 3), "GPC": (3.212, 9), "PCho": (3.208, 9)}
SEARCH_PPM, FITTED_PPM = 0.25, 0.2
PURITY = 0.95  # the share of the signal near the singlet that one Voigt line must explain
ENDED = 1e-4  # of the first samples, below which the rest is zero filling


def _singlet(
    fid: np.ndarray, dwell_s: float, hz: float, hz_per_ppm: float
) -> tuple[complex, np.ndarray, float]:
    """The amplitude of the Voigt line near `hz`; its frequency, Lorentzian width and Gaussian width squared;
    and the share of the signal there that it explains."""
    from scipy.optimize import least_squares

    times, axis, spectrum = np.arange(len(fid)) * dwell_s, np.fft.fftfreq(len(fid), dwell_s), np.fft.fft(fid)
    if not (searched := np.abs(axis - hz) < SEARCH_PPM * hz_per_ppm).any():
        return 0j, np.zeros(3), 0.0
    peak = axis[searched][np.abs(spectrum[searched]).argmax()]
    near = np.abs(axis - peak) < FITTED_PPM * hz_per_ppm
    if near.sum() < 6 or not (size := np.linalg.norm(spectrum[near])):
        return 0j, np.zeros(3), 0.0

    def solved(x: np.ndarray) -> tuple[complex, np.ndarray]:
        line = np.fft.fft(np.exp(np.pi * (2j * x[0] - x[1]) * times - GAUSS * x[2] * times**2))[near]
        design = np.column_stack([line, np.vander(axis[near] - peak, 2)])
        weights = np.linalg.lstsq(design, spectrum[near])[0]
        return weights[0], ((design @ weights - spectrum[near]) / size).view(float)

    found = least_squares(lambda x: solved(x)[1], [peak, 1.0, 1.0], bounds=([-np.inf, 0, 0], np.inf))
    return solved(found.x)[0], found.x, 1 - 2 * found.cost


def calibrated(
    fids: Mapping[str, np.ndarray],
    kinds: Mapping[str, Kind],
    dwell_s: float,
    hz_per_ppm: float,
    centre_ppm: float,
) -> Basis:
    """The FIDs are of equal concentrations, in any unit and either sense of frequency."""
    if (name := next((name for name in SINGLETS if name in fids), None)) is None:
        raise InputError(f"The basis has none of {', '.join(SINGLETS)}, by which to scale it. Add one.")
    (ppm, protons), size = SINGLETS[name], np.abs(fids[name])
    # The end of a FID that was cut off is a step; that of one which has died away does not matter.
    kept = int(np.flatnonzero(size >= ENDED * size.max())[-1]) + 1
    is_cut = size[max(kept - 20, 0) : kept].max() > 10 * ENDED * size.max()
    points, hz = kept if is_cut else len(size), (ppm - centre_ppm) * hz_per_ppm
    trials = {
        mirrored: _singlet(
            (np.conj if mirrored else np.asarray)(fids[name][:points]), dwell_s, hz, hz_per_ppm
        )
        for mirrored in (False, True)
    }
    mirrored = max(trials, key=lambda sense: abs(trials[sense][0]) * (trials[sense][2] > PURITY))
    amplitude, (found_hz, lorentz_hz, gauss2), purity = trials[mirrored]
    if purity < PURITY or abs(found_hz - hz) > SEARCH_PPM * hz_per_ppm or abs(amplitude) < 0.2 * size.max():
        raise InputError(f"The basis has no singlet of {name} near {ppm} ppm. Check how it was made.")
    centre_ppm += (hz - found_hz) / hz_per_ppm
    elements = [
        Element(
            own,
            kinds[own],
            Sampled(
                (fid.conj() if mirrored else fid)[:points] * protons / amplitude,
                dwell_s,
                hz_per_ppm,
                centre_ppm,
            ),
        )
        for own, fid in fids.items()
    ]
    return Basis(
        tuple(elements), lorentz_hz, float(np.sqrt(gauss2)), (points - 1) * dwell_s if is_cut else np.inf
    )
