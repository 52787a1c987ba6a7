"""HSVD: a signal as a sum of damped exponentials (Barkhuijsen, de Beer and van Ormondt, J Magn Reson 1987).

Only the leading singular vectors of the Hankel matrix are found, by Lanczos steps with FFT products.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, linalg

from recon_core.errors import InputError
from recon_core.parallel import serial_blas

STEPS_PER_COMPONENT = 3  # with fewer, noise turns into broad components that cancel one another
SPARE_STEPS = 8
RANK_TOLERANCE = 1e-12
MAX_GROWTH = 100.0  # the natural logarithm of a component's growth over the whole signal


@dataclass(frozen=True, eq=False)
class Components:
    """s(t) = Σ amplitude · exp((2πi · frequency_hz − damping_per_s) · t), with t = 0 at the first sample.

    Frequencies ascend. A negative damping is a growing component, with no meaning past the signal's end.
    """

    frequency_hz: np.ndarray
    damping_per_s: np.ndarray
    amplitude: np.ndarray

    def signal(self, times_s: np.ndarray, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The sum of the `chosen` components."""
        rates = 2j * np.pi * self.frequency_hz - self.damping_per_s
        return np.exp(np.multiply.outer(times_s, rates[chosen])) @ self.amplitude[chosen]


@serial_blas()  # BLAS threads slow such small products several times over
def hsvd(fid: np.ndarray, dwell_s: float, order: int) -> Components:
    """At most `order` components: fewer if the signal has a lower rank or under 2 · `order` samples."""
    fid = np.asarray(fid, complex)
    if fid.ndim != 1 or order < 1 or not 0 < dwell_s < np.inf:
        raise InputError("HSVD needs one signal, a positive dwell time and an order of 1 or more.")
    if not np.isfinite(fid).all():
        raise InputError("HSVD was given samples that are not finite. Check the data.")
    points, scale = len(fid), np.abs(fid).max(initial=0)
    if points < 2 or scale < np.finfo(float).tiny:
        return Components(np.zeros(0), np.zeros(0), np.zeros(0, complex))
    fid = fid / scale
    vectors = _leading(fid, min(order, points // 2))
    poles = np.linalg.eigvals(_solve(vectors[:-1], vectors[1:]))
    poles = poles[np.argsort(np.angle(poles))]
    growth = np.minimum(np.log(np.maximum(np.abs(poles), 1e-16)), MAX_GROWTH / points)
    rates = growth + 1j * np.angle(poles)
    peak = np.maximum(growth, 0) * (points - 1)  # columns peak at 1, so a growing one cannot mask the rest
    amplitude = _solve(np.exp(np.outer(np.arange(points), rates) - peak), fid) * np.exp(-peak)
    return Components(rates.imag / (2 * np.pi * dwell_s), -growth / dwell_s, amplitude * scale)


def remove_band(fids: np.ndarray, dwell_s: float, low_hz: float, high_hz: float, order: int) -> np.ndarray:
    """Signals (n, time) less their components from `low_hz` to `high_hz`, aliases included."""
    if fids.ndim != 2 or not low_hz < high_hz:
        raise InputError("HSVD needs signals as (n, time) and a band that runs from low to high.")
    result = fids.astype(np.result_type(fids.dtype, np.complex64))
    times = np.arange(fids.shape[1]) * dwell_s
    for fid, cleaned in zip(fids, result, strict=True):  # threads are slower: the products are too small
        found = hsvd(fid, dwell_s, order)
        inside = (found.frequency_hz - low_hz) % (1 / dwell_s) <= high_hz - low_hz
        cleaned -= found.signal(times, inside)
    return result


def _solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    return linalg.lstsq(matrix, right, cond=RANK_TOLERANCE, check_finite=False, lapack_driver="gelsy")[0]


def _leading(fid: np.ndarray, order: int) -> np.ndarray:
    """The leading left singular vectors (rows, order) of H[i, j] = fid[i + j].

    Golub-Kahan bidiagonalisation. `right` holds conjugates, so that both products are one correlation.
    """
    rows = len(fid) // 2 + 1
    columns = len(fid) + 1 - rows
    size = fft.next_fast_len(len(fid))
    spectrum = fft.fft(fid, size)
    steps = min(STEPS_PER_COMPONENT * order + SPARE_STEPS, columns)
    left, right = np.zeros((steps, rows), complex), np.zeros((steps + 1, columns), complex)
    random = np.random.default_rng(0)

    def correlate(vector: np.ndarray) -> np.ndarray:
        """Σ_j fid[i + j] · conj(vector[j])."""
        return np.fft.ifft(np.fft.fft(vector, size).conj() * spectrum)

    def extend(basis: np.ndarray, count: int, vector: np.ndarray) -> float:
        """Store the part that is new to the basis and return its norm. Without one, start afresh."""
        norm = _orthogonalise(vector, basis[:count])
        if norm > RANK_TOLERANCE / 100:
            basis[count] = vector / norm
            return norm
        if count < len(vector):
            extend(basis, count, random.standard_normal(2 * len(vector)).view(complex))
        return 0.0

    start = correlate(random.standard_normal(2 * rows).view(complex))[:columns]
    extend(right, 0, start)
    bidiagonal, beta = np.zeros((steps, steps + 1)), 0.0
    for n in range(steps):
        alpha = extend(left, n, correlate(right[n])[:rows] - beta * left[n - 1])
        beta = extend(right, n + 1, correlate(left[n])[:columns] - alpha * right[n])
        bidiagonal[n, n : n + 2] = alpha, beta
    rotation, values, _ = np.linalg.svd(bidiagonal, full_matrices=False)
    rank = min(order, int(np.sum(values > RANK_TOLERANCE * values[0])))
    return left.T @ rotation[:, :rank]


def _orthogonalise(vector: np.ndarray, basis: np.ndarray) -> float:
    """Remove the basis rows from the vector in place, again if most of it went. Return its norm."""
    for _ in range(3):
        overlap = (basis @ vector.conj()).conj()
        vector -= overlap @ basis
        energy = np.vdot(vector, vector).real
        if energy > np.vdot(overlap, overlap).real:
            break
    return float(energy**0.5)
