"""From the partitions and the reference to an image: as published, or by the joint solve with B0.

Each k is seen for one partition of the FID only. The lines of an unencoded reference extend it to all times.
"""

from dataclasses import dataclass

import numpy as np

from recon_core.coils.wsvd import coil_vectors, combine, in_phase
from recon_core.errors import InputError
from recon_core.fourier.csi import kspace_filter
from recon_core.fourier.encoding import K_TOLERANCE, GridEncoding, central_encodes
from recon_core.model.geometry import Shape
from recon_core.model.kspace import KSpace
from recon_core.parallel import serial_blas
from recon_core.rapid.columns import Columns
from recon_core.rapid.field import field_from_water
from recon_core.rapid.joint import JointSolver
from recon_core.rapid.model import Problem, falloff, windows
from recon_core.rapid.poles import RCOND, best_amplitudes, exponentials, find_rates
from recon_core.rapid.verdict import Verdict, faded, verdict

__all__ = ["RapidResult", "field_from_water", "joint", "published"]


@dataclass(frozen=True, eq=False)
class RapidResult:
    image: np.ndarray  # (voxels, points), from t = 0
    noise_gain: np.ndarray  # (voxels,): the rms SD of an output sample over the SD of a raw one
    frequency_hz: np.ndarray  # (lines,)
    damping_per_s: np.ndarray  # (lines,)
    reference_model: np.ndarray  # (points,): the fit to the reference's principal coil combination
    misfit: float  # the rms residual over the noise
    poor_fit: bool
    drift_hz: float  # the rms frequency error that the residual shows beyond noise
    faded: bool  # whether the late partitions have lost so much to decay that the maps suffer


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
    """Bhaduri's Eqs. 8 to 11: regularised amplitudes for each partition, then a Fourier transform.

    The reference's own amplitudes stand at k = 0. `sens` is (voxels, channels).
    """
    problem = Problem.of(partitions, reference, frequency_hz, centre_ppm, nucleus, readout_sd)
    if len(np.unique(np.round(partitions.k[:, 0], 4), axis=0)) < len(partitions.k):
        raise InputError(
            "Some k is sampled in two partitions, which needs the joint solve. Give --b0 or --water."
        )
    rates = find_rates(problem.fid, reference.times, problem.fid_sd, order)
    k, amplitudes, covariance, judged = _amplitudes(problem, rates)
    weights = _filter(filter, k) / np.prod(shape)
    coefficients = GridEncoding(k, shape).adjoint(amplitudes * weights[:, None, None])
    basis = exponentials(rates, np.arange(points) * partitions.dwell_s)
    image, gain = _combined(coefficients, basis, shape, sens)
    gain = gain * _rms(np.tensordot(weights**2, covariance, 1), basis)
    fit = basis @ best_amplitudes(exponentials(rates, reference.times), problem.fid)
    return _result(problem, rates, image, gain, fit, judged)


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
    weights = _filter(filter, steps) / len(steps)
    solver = JointSolver(problem, Columns(problem.partitions, shape), b0_hz)
    lines = solver.lines(_outline(problem, shape), order)
    coefficients, model, covariance, fitted = solver.solve(lines)
    times_s = np.arange(points) * partitions.dwell_s
    basis = exponentials(lines.rates, times_s)
    noise = _rms(covariance, basis)
    if filter != "none":
        encoding = GridEncoding(steps, shape)
        coefficients = encoding.adjoint(encoding.forward(coefficients) * weights[:, None, None])
        plain = _amplitudes(problem, lines.rates)  # how the noise is spread over k, but for the field
        variance = _rms(plain[2], basis) ** 2
        noise = noise * np.sqrt(_filter(filter, plain[0]) ** 2 @ variance / variance.sum())
    image, gain = _combined(coefficients.swapaxes(1, 2), basis, shape, sens, vectors)
    seen = solver.reference_basis(lines.rates, lines.dephasing)
    fit = np.interp(times_s, reference.times, seen @ best_amplitudes(seen, problem.fid), right=0)
    judged = verdict(problem, lines.rates, model, fitted)
    return _result(problem, lines.rates, image, gain * noise, fit, judged)


def _amplitudes(problem: Problem, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, Verdict]:
    """Eq. 11, s = ψ A, solved for A: each k, A (channels, lines) there, and its covariance for unit noise."""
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
    outer, inverse = np.abs(k).max(axis=1) > K_TOLERANCE, np.linalg.pinv(whole, RCOND)
    return (
        np.vstack([k[outer], np.zeros(3)]),
        np.concatenate([amplitudes[outer], reference.data[:1] @ inverse.T]),
        np.concatenate([covariance[outer], [inverse @ inverse.conj().T / reference.repeats[0]]]),
        verdict(problem, rates, model, fitted, amplitudes),
    )


def _outline(problem: Problem, shape: Shape) -> np.ndarray:
    """A rough density (voxels,) from the start of each partition, which weighs the field at first."""
    k = problem.partitions.k[:, 0]
    start = problem.partitions.data[..., 0] @ problem.coil.conj()
    return np.abs(GridEncoding(k, shape).adjoint(start * falloff(k / 2))) ** 2 + 1e-30


def _rms(covariance: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The rms SD of basis · c over time, for covariances (..., lines, lines) of c."""
    return np.sqrt(np.abs(np.sum(covariance * (basis.T @ basis.conj()), axis=(-2, -1))) / len(basis))


def _filter(name: str, k: np.ndarray) -> np.ndarray:
    """The weight of each k (encodes, 3)."""
    if name not in ("none", "hamming", "hann"):
        raise InputError(f"RAPID-SI has no filter {name!r}. Choose none, hamming or hann.")
    return kspace_filter(name, KSpace.phase_encoded(np.zeros((len(k), 1, 1)), k, 1.0))


def _combined(
    coefficients: np.ndarray,
    basis: np.ndarray,
    shape: Shape,
    sens: np.ndarray | None,
    vectors: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The image of coefficients (voxels, channels, lines) on a basis (time, lines), and each voxel's gain."""
    for given in (sens, vectors):
        if given is not None and given.shape != coefficients.shape[:2]:
            raise InputError("The coil maps do not match the scan's voxels and channels. Check their source.")
    if sens is not None:
        power = np.sum(np.abs(sens.astype(complex)) ** 2, axis=1, keepdims=True)
        vectors = sens / np.where(power > 1e-12 * power.max(), power, np.inf)
    elif vectors is None:
        vectors = coil_vectors(coefficients @ np.linalg.qr(basis)[1].T)
        if vectors.shape[1] > 1:
            vectors = in_phase(vectors, (coefficients @ basis[0]).reshape(*shape, -1))
    return combine(vectors, coefficients) @ basis.T, np.linalg.norm(vectors, axis=1)


def _result(
    problem: Problem, rates: np.ndarray, image: np.ndarray, gain: np.ndarray, fit: np.ndarray, judged: Verdict
) -> RapidResult:
    frequency_hz = rates.imag / (2 * np.pi)
    image, fit = (image * problem.scale).astype(np.complex64), fit * problem.scale
    return RapidResult(image, gain, frequency_hz, -rates.real, fit, *judged, faded(problem, rates))
