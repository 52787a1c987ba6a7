"""RAPID-SI (Bhaduri, Clement, Achten and Serrai, PLoS ONE 13:e0207015, 2018), and a joint form with B0.

Each k is seen for one partition of the FID only. The lines of an unencoded reference extend it to all times.
"""

import numpy as np

from recon_core.errors import InputError
from recon_core.fourier.encoding import K_TOLERANCE, GridEncoding, central_encodes
from recon_core.model.geometry import Shape
from recon_core.model.kspace import KSpace
from recon_core.parallel import serial_blas
from recon_core.rapid.columns import Columns
from recon_core.rapid.field import field_from_water
from recon_core.rapid.joint import JointSolver
from recon_core.rapid.model import Problem, RapidResult, combined, falloff, windows
from recon_core.rapid.poles import exponentials, find_rates

__all__ = ["RapidResult", "field_from_water", "joint", "published"]


@serial_blas()
def published(
    partitions: KSpace,
    reference: KSpace,
    shape: Shape,
    *,
    frequency_hz: float,
    centre_ppm: float,
    nucleus: str,
    points: int,
    order: int | None = None,
    filter: str = "none",
    sens: np.ndarray | None = None,
    readout_sd: float | None = None,
) -> RapidResult:
    """The paper's Eqs. 8 to 11: regularised amplitudes for each partition, then a Fourier transform.

    The reference's own amplitudes stand at k = 0. `sens` is (voxels, channels).
    """
    problem = Problem.of(partitions, reference, frequency_hz, centre_ppm, nucleus, readout_sd)
    if len(np.unique(np.round(partitions.k[:, 0], 4), axis=0)) < len(partitions.k):
        raise InputError(
            "Some k is sampled in two partitions, which needs the joint solve. Give --b0 or --water."
        )
    rates = find_rates(problem.fid, reference.times, problem.fid_sd, order)
    k, amplitudes, covariance, verdict = _amplitudes(problem, rates)
    weights = problem.filter(filter, k) / np.prod(shape)
    coefficients = GridEncoding(k, shape).adjoint(amplitudes * weights[:, None, None])
    basis = exponentials(rates, np.arange(points) * partitions.dwell_s)
    image, gain = combined(coefficients, basis, shape, sens)
    gain = gain * _rms(np.tensordot(weights**2, covariance, 1), basis)
    fit = basis @ np.linalg.lstsq(exponentials(rates, reference.times), problem.fid, rcond=1e-10)[0]
    return _result(problem, rates, image, gain, fit, verdict)


@serial_blas()
def joint(
    partitions: KSpace,
    reference: KSpace,
    shape: Shape,
    b0_hz: np.ndarray,
    *,
    frequency_hz: float,
    centre_ppm: float,
    nucleus: str,
    points: int,
    order: int | None = None,
    filter: str = "none",
    sens: np.ndarray | None = None,
    readout_sd: float | None = None,
    vectors: np.ndarray | None = None,
) -> RapidResult:
    """One solve over all samples with the field `b0_hz` (voxels,) in the model. The image is free of it.

    Channels are combined by `sens`, or else by the unit `vectors` of a water reference, or else by WSVD.
    """
    b0_hz = np.asarray(b0_hz, float).ravel()
    if len(b0_hz) != np.prod(shape) or not np.isfinite(b0_hz).all():
        raise InputError("The field map must have a finite value for every voxel. Check --b0.")
    problem = Problem.of(partitions, reference, frequency_hz, centre_ppm, nucleus, readout_sd)
    steps = central_encodes(shape)
    weights = problem.filter(filter, steps) / len(steps)
    solver = JointSolver(problem, Columns(problem.partitions, shape), b0_hz)
    lines = solver.lines(_outline(problem, shape), order)
    coefficients, model, covariance, fitted = solver.solve(lines)
    basis = exponentials(lines.rates, np.arange(points) * partitions.dwell_s)
    noise = _rms(covariance, basis)
    if filter != "none":
        encoding = GridEncoding(steps, shape)
        coefficients = encoding.adjoint(encoding.forward(coefficients) * weights[:, None, None])
        plain = _amplitudes(problem, lines.rates)  # how the noise is spread over k, but for the field
        variance = _rms(plain[2], basis) ** 2
        noise = noise * np.sqrt(problem.filter(filter, plain[0]) ** 2 @ variance / variance.sum())
    image, gain = combined(coefficients.swapaxes(1, 2), basis, shape, sens, vectors)
    seen = solver.reference_basis(lines.rates, lines.dephasing)
    fit = seen @ np.linalg.lstsq(seen, problem.fid, rcond=1e-10)[0]
    times_s = np.arange(points) * partitions.dwell_s
    return _result(
        problem,
        lines.rates,
        image,
        gain * noise,
        np.interp(times_s, reference.times, fit, right=0),
        problem.verdict(lines.rates, model, fitted),
    )


def _amplitudes(
    problem: Problem, rates: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[float, bool, float]]:
    """Each k, its amplitudes (channels, lines) and their covariance for unit noise.

    Then the verdict on the fit.
    """
    partitions, reference = problem.partitions, problem.reference
    whole = exponentials(rates, reference.times)
    power, k = problem.power(whole), partitions.k[:, 0]
    amplitudes = np.empty((len(k), partitions.channels, len(rates)), complex)
    covariance = np.empty((len(k), len(rates), len(rates)), complex)
    model, fitted = np.empty_like(partitions.data), 0.0
    for shots in windows(partitions):
        times_s = problem.times_s[shots[0]]
        basis, whitener = exponentials(rates, times_s), problem.whitener(rates, power, times_s)
        left, values, right = np.linalg.svd(whitener @ basis * np.sqrt(power), full_matrices=False)
        ridge = problem.sd**2 / (partitions.repeats[shots] * falloff(k[shots]))
        gains = values / (values**2 + ridge[:, None])
        inverse = (np.sqrt(power)[:, None] * right.conj().T * gains[:, None]) @ (left.conj().T @ whitener)
        amplitudes[shots] = partitions.data[shots] @ inverse.swapaxes(1, 2)
        covariance[shots] = inverse @ inverse.conj().swapaxes(1, 2) / partitions.repeats[shots, None, None]
        model[shots] = amplitudes[shots] @ basis.T
        fitted += float(np.sum(gains * values))
    outer, inverse = np.abs(k).max(axis=1) > K_TOLERANCE, np.linalg.pinv(whole, 1e-10)
    return (
        np.vstack([k[outer], np.zeros(3)]),
        np.concatenate([amplitudes[outer], reference.data[:1] @ inverse.T]),
        np.concatenate([covariance[outer], [inverse @ inverse.conj().T / reference.repeats[0]]]),
        problem.verdict(rates, model, fitted, amplitudes),
    )


def _outline(problem: Problem, shape: Shape) -> np.ndarray:
    """A rough density (voxels,) from the start of each partition, which weighs the field at first."""
    k = problem.partitions.k[:, 0]
    start = problem.partitions.data[..., 0] @ problem.coil.conj()
    return np.abs(GridEncoding(k, shape).adjoint(start * falloff(k / 2))) ** 2 + 1e-30


def _rms(covariance: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The rms SD of basis · c over time, for covariances (..., lines, lines) of c."""
    return np.sqrt(np.abs(np.sum(covariance * (basis.T @ basis.conj()), axis=(-2, -1))) / len(basis))


def _result(
    problem: Problem,
    rates: np.ndarray,
    image: np.ndarray,
    gain: np.ndarray,
    fit: np.ndarray,
    verdict: tuple[float, bool, float],
) -> RapidResult:
    return RapidResult(
        (image * problem.scale).astype(np.complex64),
        gain,
        rates.imag / (2 * np.pi),
        -rates.real,
        fit * problem.scale,
        *verdict,
        problem.faded(rates),
    )
