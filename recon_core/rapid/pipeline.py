"""From the partitions and the reference to an image: as published, or by the joint solve with B0.

Each k is seen for one partition of the FID only. The lines of an unencoded reference extend it to all times.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from recon_core.coils.wsvd import coil_vectors, combine, in_phase
from recon_core.errors import InputError
from recon_core.fourier.csi import kspace_filter
from recon_core.fourier.encoding import GridEncoding, central_encodes, is_undersampled
from recon_core.fourier.unfolding import Unfolding
from recon_core.fourier.voxels import FAINT_SENSITIVITY
from recon_core.model.geometry import Shape
from recon_core.model.kspace import KSpace
from recon_core.parallel import serial_blas
from recon_core.rapid.doubts import (
    MOST_DEPHASED,
    MOST_GROWTH,
    MOST_GROWTH_ADRIFT,
    MOST_LIPID,
    MOST_SCATTER,
    Doubts,
    joint_doubts,
    published_doubts,
)
from recon_core.rapid.field import field_from_water
from recon_core.rapid.joint import solve
from recon_core.rapid.model import Problem
from recon_core.rapid.noise import main_lines, map_covariance, variances
from recon_core.rapid.poles import best_amplitudes, exponentials, find_rates
from recon_core.rapid.prior import TISSUE
from recon_core.rapid.published import amplitudes_of
from recon_core.rapid.turns import Turns
from recon_core.rapid.verdict import Verdict, joint_verdict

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
    fit_gain: np.ndarray  # like `noise_gain`, of the white noise that would scatter fitted amplitudes as much
    doubts: Doubts

    @property
    def faded(self) -> bool:
        """Whether the partitions hold so little signal that a region's amplitudes suffer."""
        return self.doubts.scatter > MOST_SCATTER

    @property
    def doubtful(self) -> bool:
        """Whether there is any cause for a warning."""
        spoilt = self.doubts.lipid > MOST_LIPID or self.doubts.dephased > MOST_DEPHASED
        return self.poor_fit or self.broadened or self.faded or spoilt

    @property
    def broadened(self) -> bool:
        """Whether a field seems to have widened the lines. With a drift, a weaker sign is enough."""
        return self.doubts.growth > (MOST_GROWTH_ADRIFT if self.drift_hz else MOST_GROWTH)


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

    The reference's own amplitudes stand at k = 0. `sens` (voxels, channels) also unfolds skipped encodes.
    """
    problem = Problem.of(
        partitions, reference, frequency_hz, centre_ppm, nucleus, readout_sd, sens is not None
    )
    sens = _checked(sens, problem, shape)
    if len(np.unique(np.round(partitions.k[:, 0], 4), axis=0)) < len(partitions.k):
        raise InputError(
            "Some k is sampled in two partitions, which needs the joint solve. Give --b0 or --water."
        )
    rates = find_rates(problem.fid, reference.times, problem.fid_sd, order)
    k, amplitudes, covariance, judged = amplitudes_of(problem, rates)
    times_s, whole = np.arange(points) * partitions.dwell_s, exponentials(rates, reference.times)
    basis, weights = exponentials(rates, times_s), _filter(filter, k)
    main = main_lines(rates, problem.power(whole) * problem.is_narrow(rates), times_s)
    doubts = published_doubts(problem, rates, k, amplitudes, covariance)
    amplitudes, noise = amplitudes * weights[:, None, None], variances(covariance, basis, main) * weights**2
    if sens is not None and is_undersampled(partitions.k[:, 0]):
        matrix = Unfolding(k, shape, sens, np.ones(len(k)), FAINT_SENSITIVITY).matrix()
        image = matrix @ amplitudes.reshape(-1, len(rates)) @ basis.T
        gains = np.sqrt(np.repeat(noise, partitions.channels, axis=1) @ np.abs(matrix.T) ** 2)
    else:
        image, gain = _combined(
            GridEncoding(k, shape).adjoint(amplitudes / np.prod(shape)), basis, shape, sens
        )
        gains = np.outer(np.sqrt(noise.sum(axis=1)), gain / np.prod(shape))
    fit = basis @ best_amplitudes(whole, problem.fid)
    return _result(problem, rates, image, gains, fit, judged, doubts)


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
    eddy: Callable[[np.ndarray], np.ndarray] | None = None,
) -> RapidResult:
    """One solve over all samples with the fields in the model. The image is free of them.

    `b0_hz` is (voxels,), or (voxels, layers) through a slice. `eddy` gives radians (voxels, times) at the
    times. `sens` enters the model, and so unfolds skipped encodes. Without it, channels are combined by the
    unit `vectors` of a water reference, or else by WSVD.
    """
    b0_hz, voxels = np.asarray(b0_hz, float), int(np.prod(shape))
    if (
        not (b0_hz.size == voxels or (b0_hz.ndim == 2 and len(b0_hz) == voxels))
        or not np.isfinite(b0_hz).all()
    ):
        raise InputError("The field map must have a finite value for every voxel. Check --b0.")
    problem = Problem.of(
        partitions, reference, frequency_hz, centre_ppm, nucleus, readout_sd, sens is not None
    )
    sens, vectors = _checked(sens, problem, shape), _checked(vectors, problem, shape)
    unit, size = (None, None) if sens is None else _unit(sens)
    steps, turns = central_encodes(shape), Turns(b0_hz.reshape(voxels, -1), shape, eddy)
    encoding, weights = GridEncoding(steps, shape), _filter(filter, steps)[:, None, None] / voxels

    def filtered(maps: np.ndarray) -> np.ndarray:
        return encoding.adjoint(encoding.forward(maps) * weights)

    found = solve(problem, turns, unit, order)
    prior, times_s = found.system.prior, np.arange(points) * partitions.dwell_s
    lines, basis = prior.lines, prior.basis(times_s)
    main = main_lines(lines.rates, np.abs(lines.amplitudes) ** 2 * (lines.kinds == TISSUE), times_s)
    noise = variances(
        map_covariance(found.system, found.inverses, None if filter == "none" else filtered), basis, main
    )
    remainder, variance = found.mean.remainder(times_s)
    maps = filtered(np.concatenate([found.maps, found.mean.tissue[:, None]], axis=1))
    noise += variance * np.sum(np.abs(maps[:, -1]) ** 2, axis=1)
    image, gain = _combined(
        maps.swapaxes(1, 2), np.c_[basis, remainder], shape, size, vectors if sens is None else None
    )
    principal = found.maps[..., 0] if sens is not None else found.maps @ problem.coil.conj()
    fit = np.sum(found.seen.T @ principal * prior.basis(reference.times), axis=1)
    fit = np.interp(times_s, reference.times, fit, right=0)
    doubts = joint_doubts(problem, found, main)
    judged = joint_verdict(problem, found)
    return _result(problem, lines.rates, image, gain * np.sqrt(noise), fit, judged, doubts)


def _checked(maps: np.ndarray | None, problem: Problem, shape: Shape) -> np.ndarray | None:
    if maps is None:
        return None
    if maps.shape != (np.prod(shape), problem.partitions.channels):
        raise InputError("The coil maps do not match the scan's voxels and channels. Check their source.")
    if not (np.isfinite(maps).all() and maps.any()):
        raise InputError("The coil maps are zero or not finite. Check that they are from this scan.")
    return maps.astype(complex)


def _unit(sens: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The maps over their typical size, and that size (voxels, 1) wherever they are not zero."""
    norms = np.linalg.norm(sens, axis=1, keepdims=True)
    size = np.median(norms[norms > FAINT_SENSITIVITY * norms.max()])
    return sens / size, size * (norms > 1e-6 * norms.max())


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
    if sens is not None:
        power = np.sum(np.abs(sens.astype(complex)) ** 2, axis=1, keepdims=True)
        vectors = sens / np.where(power > 1e-12 * power.max(), power, np.inf)
    elif vectors is None:
        vectors = coil_vectors(coefficients @ np.linalg.qr(basis)[1].T)
        if vectors.shape[1] > 1:
            vectors = in_phase(vectors, (coefficients @ basis[0]).reshape(*shape, -1))
    return combine(vectors, coefficients) @ basis.T, np.linalg.norm(vectors, axis=1)


def _result(
    problem: Problem,
    rates: np.ndarray,
    image: np.ndarray,
    gains: np.ndarray,
    fit: np.ndarray,
    judged: Verdict,
    doubts: Doubts,
) -> RapidResult:
    frequency_hz = rates.imag / (2 * np.pi)
    image, fit = (image * problem.scale).astype(np.complex64), fit * problem.scale
    return RapidResult(image, gains[0], frequency_hz, -rates.real, fit, *judged, gains[1], doubts)
