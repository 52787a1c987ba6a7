"""The Lorentzian lines of a reference FID, as rates 2πi·f − d in 1/s."""

import numpy as np

from recon_core.errors import InputError
from recon_core.spectral.hsvd import hsvd

ORDER = 24  # of the HSVD, before spurious poles are removed
SIGNIFICANCE = 16.0  # noise variances that a line must explain and no other can
MIN_DAMPING_PER_S = 0.5
MAX_DAMPING_PER_S = 1500.0
NEIGHBOUR_HZ = 20.0
DEPHASED = 0.15  # the field's dephasing is divided out until it falls to this
RCOND = 1e-10  # of a basis's largest singular value: below it, lines count as the same


def exponentials(rates: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """ψ of Bhaduri's Eqs. 9 and 10, exp(rate·t): (..., lines) at times (...)."""
    return np.exp(np.multiply.outer(times_s, rates))


def best_amplitudes(basis: np.ndarray, fid: np.ndarray) -> np.ndarray:
    """A (lines, ...) of Bhaduri's Eq. 8, fid = ψ A, by least squares. `basis` is ψ (time, lines)."""
    return np.linalg.lstsq(basis, fid, rcond=RCOND)[0]


def find_rates(
    fid: np.ndarray, times_s: np.ndarray, sd: float, order: int | None, dephasing: np.ndarray | None = None
) -> np.ndarray:
    """HSVD, then least squares, without the poles that grow or that noise could have made.

    The model is fid = dephasing · Σ amplitude · exp(rate · t).
    """
    envelope = np.ones(len(fid)) if dephasing is None else dephasing
    faint = np.flatnonzero(np.abs(envelope) < DEPHASED)
    usable = max(faint[0], len(fid) // 4) if len(faint) else len(fid)
    divided = fid * envelope.conj() / np.maximum(np.abs(envelope), DEPHASED) ** 2
    found = hsvd(divided[:usable], times_s[1] - times_s[0], ORDER if order is None else order)
    rates = bounded(2j * np.pi * found.frequency_hz - found.damping_per_s)
    for _ in range(2):
        rates = _significant(rates, fid, times_s, envelope, sd)
        if not len(rates):
            raise InputError("The reference FID has no line above its noise. Check the reference scan.")
        rates = _refined(rates, fid, times_s, envelope)
    return rates[np.argsort(rates.imag)]


def merged(
    rates: np.ndarray,
    kept: np.ndarray,
    fid: np.ndarray,
    times_s: np.ndarray,
    sd: float,
    dephasing: np.ndarray,
    tolerance: float,
) -> np.ndarray:
    """Without the lines that only patch a neighbour's shape, except those marked in `kept`.

    A line goes if refitting the rest loses under `tolerance` of the energy around it.
    """

    def fit(trial: np.ndarray) -> tuple[np.ndarray, float]:
        basis = dephasing[:, None] * exponentials(trial, times_s)
        parts = basis * best_amplitudes(basis, fid)
        return parts, float(np.linalg.norm(fid - parts.sum(axis=1)) ** 2)

    parts, left = fit(rates)
    settled = kept.copy()
    while not settled.all():
        line = np.where(settled, np.inf, np.linalg.norm(parts, axis=0)).argmin()
        near = np.abs(rates.imag - rates[line].imag) < 2 * np.pi * NEIGHBOUR_HZ
        settled[line] = True
        if near.sum() > 1:
            trial, rest = rates.copy(), near & (np.arange(len(rates)) != line)
            local = parts[:, near].sum(axis=1)
            trial[rest] = _refined(rates[rest], fid - parts.sum(axis=1) + local, times_s, dephasing)
            trial = np.delete(trial, line)
            new = fit(trial)
            if new[1] - left < tolerance * np.linalg.norm(local) ** 2 + SIGNIFICANCE * sd**2:
                rates, (parts, left), settled = trial, new, np.delete(settled, line)
    return _refined(rates, fid, times_s, dephasing)


def bounded(rates: np.ndarray) -> np.ndarray:
    return np.clip(rates.real, -MAX_DAMPING_PER_S, -MIN_DAMPING_PER_S) + 1j * rates.imag


def _linearised(basis: np.ndarray, fid: np.ndarray, times_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The residual of the best amplitudes, and Kaufman's Jacobian (time, lines) of the fit by the rates."""
    inverse = np.linalg.pinv(basis, RCOND)
    amplitudes = inverse @ fid
    slopes = times_s[:, None] * basis * amplitudes
    return fid - basis @ amplitudes, slopes - basis @ (inverse @ slopes)


def _significant(
    rates: np.ndarray, fid: np.ndarray, times_s: np.ndarray, envelope: np.ndarray, sd: float
) -> np.ndarray:
    """Drop the line whose loss raises the residual least, until every loss would matter."""
    while len(rates):
        inverse = np.linalg.pinv(envelope[:, None] * exponentials(rates, times_s), RCOND)
        loss = np.abs(inverse @ fid) ** 2 / np.maximum(np.sum(np.abs(inverse) ** 2, axis=1), 1e-300)
        if loss.min() > SIGNIFICANCE * sd**2:
            break
        rates = np.delete(rates, loss.argmin())
    return rates


def _refined(rates: np.ndarray, fid: np.ndarray, times_s: np.ndarray, envelope: np.ndarray) -> np.ndarray:
    """Variable projection by Levenberg-Marquardt steps."""
    residual, slopes = _linearised(envelope[:, None] * exponentials(rates, times_s), fid, times_s)
    caution = 1e-3
    for _ in range(12):
        normal = slopes.conj().T @ slopes
        normal += np.diag(caution * np.diag(normal) + 1e-300)
        trial = bounded(rates + np.linalg.solve(normal, slopes.conj().T @ residual))
        new = _linearised(envelope[:, None] * exponentials(trial, times_s), fid, times_s)
        if np.linalg.norm(new[0]) < np.linalg.norm(residual):
            rates, (residual, slopes), caution = trial, new, caution / 5
        else:
            caution *= 10
    return rates
