"""Bhaduri's Eq. 11, s = ψ A, solved for the amplitudes A of the reference's lines in each partition."""

import numpy as np

from recon_core.fourier.encoding import K_TOLERANCE
from recon_core.rapid.model import Problem, falloff, windows
from recon_core.rapid.poles import RCOND, exponentials
from recon_core.rapid.verdict import Verdict, verdict

FLAT_SHARES = np.r_[0, np.geomspace(1e-3, 1, 13)]  # of the power at k = 0, which a point source has at all k
GENEROSITY = 10.0  # over the likeliest of those, so that it is not shrunk where it is known to be


def amplitudes_of(problem: Problem, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, Verdict]:
    """Each k, A (channels, lines) there, its covariance for unit noise, and the verdict on the fit.

    The reference's own amplitudes stand at k = 0.
    """
    partitions, reference = problem.partitions, problem.reference
    whole = exponentials(rates, reference.times)
    power, k = problem.power(whole), partitions.k[:, 0]
    noise, parts = problem.sd**2 / partitions.repeats, []
    costs = np.zeros(len(FLAT_SHARES))
    for shots in windows(partitions):
        times_s = problem.times_s[shots[0]]
        basis, whitener = exponentials(rates, times_s), problem.whitener(rates, power, times_s)
        left, values, right = np.linalg.svd(whitener @ basis * np.sqrt(power), full_matrices=False)
        left = left.conj().T @ whitener
        parts.append((shots, basis, left, values, np.sqrt(power)[:, None] * right.conj().T))
        found = np.sum(np.abs(partitions.data[shots] @ left.T) ** 2, axis=1)
        expected = np.add.outer(FLAT_SHARES, falloff(k[shots]))[..., None] * values**2
        expected += partitions.channels * noise[shots, None]
        costs += np.sum(np.log(expected) + found / expected, axis=(1, 2))
    prior = falloff(k) + GENEROSITY * FLAT_SHARES[costs.argmin()]
    amplitudes = np.empty((len(k), partitions.channels, len(rates)), complex)
    covariance = np.empty((len(k), len(rates), len(rates)), complex)
    model, fitted = np.empty_like(partitions.data), 0.0
    for shots, basis, left, values, right in parts:
        gains = values / (values**2 + (noise / prior)[shots, None])
        inverse = (right * gains[:, None]) @ left
        amplitudes[shots] = partitions.data[shots] @ inverse.swapaxes(1, 2)
        covariance[shots] = inverse @ inverse.conj().swapaxes(1, 2) / partitions.repeats[shots, None, None]
        model[shots] = amplitudes[shots] @ basis.T
        fitted += float(np.sum(gains * values))
    outer, inverse = np.abs(k).max(axis=1) > K_TOLERANCE, np.linalg.pinv(whole, RCOND)
    return (
        np.vstack([k[outer], np.zeros(3)]),
        np.concatenate([amplitudes[outer], reference.data[:1] @ inverse.T]),
        np.concatenate([covariance[outer], [inverse @ inverse.conj().T / reference.repeats[0]]]),
        verdict(problem, rates, model, fitted, amplitudes),
    )
