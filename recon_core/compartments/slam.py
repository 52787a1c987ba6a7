"""SLAM and SLAM* (Zhang et al., J Magn Reson 237:125, 2013) and SLIM (Tyler et al., NMR Biomed 36:e4950).

All three give a matrix R (times, compartments, signals) that turns signals into compartment means. It has
one time unless the inhomogeneity A⁻¹ varies in time. Signals are encodes, or (encode, coil) pairs with
sensitivities.
"""

from dataclasses import dataclass

import numpy as np

from recon_core.errors import InputError
from recon_core.fourier.unfolding import Unfolding, row_noise, truncated_inverse
from recon_core.limits import require_memory
from recon_core.model.geometry import Shape, voxel_positions
from recon_core.parallel import chunks, serial_blas
from recon_core.spectral.eddy import phasor

DIRECT_TERMS = 1e8  # points × encodes, up to which the encoding is summed term by term
GRIDDED_ENCODES = 64  # for each coil, from which a non-uniform FFT may take over
BLOCK_VALUES = 4_000_000  # phasors that are held at once: 32 MB
BLOCK_TIMES = 32  # time points that are copied at once
NOISE_KNOTS = 33  # times at which the noise is propagated, when R varies
WEIGHTINGS = {"repeats": 1.0, "noise": 0.5, "none": 0.0}  # the power of an encode's repeats


@dataclass(frozen=True, eq=False)
class Sources:
    """Points that emit their compartment's signal: voxel centres for SLAM, the mask's own for SLIM."""

    u: np.ndarray  # (points, 3)
    volume: np.ndarray  # (points,) in voxels of the scan's grid
    member: np.ndarray  # (points,) the index of each point's compartment
    count: int

    @classmethod
    def on_grid(cls, member: np.ndarray, shape: Shape, count: int) -> "Sources":
        return cls(voxel_positions(shape), np.ones(len(member)), member, count)

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.member, self.volume, self.count)

    def averaging(self) -> np.ndarray:
        """b⁺: the matrix (compartments, points) that takes compartment means."""
        inside = self.member == np.arange(self.count)[:, None]
        return inside * self.volume / np.maximum(self.sizes, 1e-30)[:, None]


@dataclass(frozen=True, eq=False)
class Solution:
    matrix: np.ndarray  # R
    condition: float  # of the compartments' encoding, with columns of equal norm
    conditions: np.ndarray | None = None  # the same at each time point
    sampled: np.ndarray | None = None  # R at the `noise_knots`, if `matrix` has only its first time

    @serial_blas()  # the products are thin, and BLAS's threads wait long for a busy core
    def apply(self, data: np.ndarray) -> np.ndarray:
        """Signals (signals, channels, time) to (compartments, channels, time)."""
        if len(self.matrix) == 1:
            return (self.matrix[0] @ data.reshape(len(data), -1)).reshape(-1, *data.shape[1:])
        result = np.empty((self.matrix.shape[1], *data.shape[1:]), np.complex64)
        for times in chunks(data.shape[-1], 2 * BLOCK_TIMES):
            block = np.ascontiguousarray(data[..., times].transpose(2, 0, 1))
            result[..., times] = (self.matrix[times] @ block).transpose(1, 2, 0)
        return result

    def noise_gain(self, repeats: np.ndarray) -> np.ndarray:
        """Each compartment's SD over the SD of one readout (Eqs. C3 and C4), at the first time point."""
        return row_noise(self.matrix[0], repeats)

    def at_knots(self) -> np.ndarray:
        """R at the `noise_knots`."""
        return self.matrix[noise_knots(len(self.matrix))] if self.sampled is None else self.sampled

    def noise_gains(self, repeats: np.ndarray) -> np.ndarray:
        """The same at the `noise_knots`: (compartments, knots). A constant R has one knot."""
        matrices = self.at_knots()
        return row_noise(np.concatenate(list(matrices)), repeats).reshape(len(matrices), -1).T


def noise_knots(points: int) -> np.ndarray:
    """Evenly spaced samples, from the first to the last."""
    return np.linspace(0, points - 1, min(NOISE_KNOTS, points)).round().astype(int)


def row_weights(repeats: np.ndarray, weighting: str) -> np.ndarray:
    """The weight of each encode's mean. `repeats` is Tyler's R_m: the same as solving for summed repeats."""
    return (repeats / repeats.max()) ** WEIGHTINGS[weighting]


def require_signals(signals: int, compartments: int) -> None:
    if signals < compartments:
        single = " With a single voxel, leave out --mask and --method." * (signals == 1)
        raise InputError(
            f"There are fewer signals ({signals}) than compartments ({compartments}, with label 0). "
            f"Keep more encodes (--central), merge labels, or add --sens.{single}"
        )


def compartment_encoding(
    k: np.ndarray, sources: Sources, sens: np.ndarray | None, inhomogeneity: np.ndarray | None
) -> np.ndarray:
    """E A⁻¹ b for every time point: (times, compartments, signals).

    `inhomogeneity` (points, times) is the diagonal of A⁻¹. Each compartment costs one matrix product
    for all times together.
    """
    coils = 1 if sens is None else sens.shape[1]
    times = 1 if inhomogeneity is None else inhomogeneity.shape[1]
    require_memory(
        32 * times * sources.count * len(k) * coils, "The time-varying model", "Use fewer encodes (--central)"
    )
    if times == 1 and len(k) >= GRIDDED_ENCODES * coils and len(k) * len(sources.u) > DIRECT_TERMS:
        return _gridded_encoding(k, sources, sens, inhomogeneity)
    result = np.zeros((times, sources.count, len(k) * coils), np.complex64)
    step = max(16, BLOCK_VALUES // (len(k) * (coils if times > 1 else 1)))
    for compartment in range(sources.count):
        members = np.flatnonzero(sources.member == compartment)
        for points in np.array_split(members, len(members) // step + 1):
            fourier = phasor(-2 * np.pi * (sources.u[points] @ k.T))
            weights = sources.volume[points, None].astype(np.float32)
            if inhomogeneity is not None:
                weights = weights * inhomogeneity[points]
            if sens is None:
                result[:, compartment] += weights.T @ fourier
            elif times == 1:
                result[0, compartment] += (fourier.T @ (weights * sens[points])).ravel()
            else:
                by_coil = fourier[:, :, None] * sens[points, None]
                result[:, compartment] += weights.T @ by_coil.reshape(len(points), -1)
    return result


def _gridded_encoding(
    k: np.ndarray, sources: Sources, sens: np.ndarray | None, inhomogeneity: np.ndarray | None
) -> np.ndarray:
    """The same sums at one time by a non-uniform FFT, for many points and many encodes."""
    import finufft

    weights = sources.volume[:, None] * (1 if sens is None else sens)
    weights = weights * (1 if inhomogeneity is None else inhomogeneity)
    result = np.zeros((1, sources.count, len(k), weights.shape[1]), np.complex64)
    for compartment in np.unique(sources.member):
        own = sources.member == compartment
        points, strengths = (2 * np.pi * sources.u[own].T).copy(), weights[own].T.astype(complex, order="C")
        sums = finufft.nufft3d3(*points, strengths, *k.T.copy(), isign=-1, eps=1e-7, nthreads=1)
        result[0, compartment] = sums.T
    return result.reshape(1, sources.count, -1)


def _unit_gram(encoding: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """GᴴG in double precision, through `unit_diagonal`."""
    gram = np.empty((len(encoding), encoding.shape[1], encoding.shape[1]), complex)
    for times in chunks(len(encoding), BLOCK_TIMES):
        block = encoding[times].astype(complex)
        gram[times] = block.conj() @ block.swapaxes(1, 2)
    return unit_diagonal(gram)


def unit_diagonal(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gram matrices (times, n, n) scaled to a unit diagonal, and the reciprocal column norms that did it."""
    norms = np.sqrt(np.abs(np.einsum("tcc->tc", gram)))
    scale = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 1e-6 * norms.max())
    return gram * scale[:, :, None] * scale[:, None, :], scale


def scaled_inverse(gram: np.ndarray, scale: np.ndarray, threshold: float) -> np.ndarray:
    """The truncated inverse of the Gram matrices from which `unit_diagonal` made `gram` and `scale`."""
    return truncated_inverse(gram, threshold) * scale[:, :, None] * scale[:, None, :]


def reciprocal(factor: np.ndarray) -> np.ndarray:
    """1/factor, and zero where the factor is."""
    return np.divide(1, factor, out=np.zeros_like(factor), where=factor != 0)


def _conditions(grams: np.ndarray) -> np.ndarray:
    """At each time, among the compartments that give a signal at the first."""
    seen = grams[0].diagonal().real > 0.5
    if not seen.any():
        return np.full(len(grams), np.inf)
    values = np.linalg.eigvalsh(grams[:, seen][:, :, seen])
    return np.sqrt(np.maximum(values[:, -1], 1) / np.maximum(values[:, 0], 1e-16))


def solve_slam(
    k: np.ndarray,
    weights: np.ndarray,
    sources: Sources,
    sens: np.ndarray | None = None,
    inhomogeneity: np.ndarray | None = None,
    threshold: float = 0.02,
) -> Solution:
    """SLAM, R = (E A⁻¹ b)⁺: Zhang's Eq. 11, or Eq. 6 without A. SLIM, if the sources are the mask's points.

    `k` (encodes, 3) is in cycles per FOV, with `weights` (encodes,). `sens` is (points, coils), and
    `inhomogeneity` (points, times) the diagonal of A⁻¹. `threshold` is a share of the largest singular value.

    The columns are brought to equal norm before the SVD is truncated. Otherwise a compartment would
    be cut off for being small, and not for being hard to tell from the others.
    """
    encoding = compartment_encoding(k, sources, sens, inhomogeneity)
    per_signal = np.repeat(weights, encoding.shape[2] // len(k)).astype(np.float32)
    encoding *= per_signal
    gram, scale = _unit_gram(encoding)
    inverse = scaled_inverse(gram, scale, threshold)
    np.conjugate(encoding, out=encoding)
    matrix = (inverse if len(encoding) == 1 else inverse.astype(np.complex64)) @ encoding
    matrix *= per_signal
    conditions = _conditions(gram)
    return Solution(matrix.astype(np.complex64, copy=False), float(conditions[0]), conditions)


def solve_slam_star(
    k: np.ndarray,
    weights: np.ndarray,
    sources: Sources,
    shape: Shape,
    sens: np.ndarray | None = None,
    inhomogeneity: np.ndarray | None = None,
    threshold: float = 0.02,
) -> Solution:
    """SLAM*, R = b⁺ A E⁺: Zhang's Eq. 12, or Eq. 7 without A. The arguments are those of `solve_slam`.

    E⁺ unfolds onto the voxels of `shape`, and b⁺ averages them. E is inverted once, whatever A does in time.
    """
    unfolding = Unfolding(k, shape, sens, weights, threshold)
    averaging = sources.averaging()
    if inhomogeneity is None:
        matrix = unfolding.rows(averaging)[None]
    elif inhomogeneity.shape[1] == 1:
        matrix = unfolding.rows(averaging * reciprocal(inhomogeneity[:, 0]))[None]
    else:
        correction, inverse = reciprocal(inhomogeneity), unfolding.matrix()
        members = [sources.member == c for c in range(sources.count)]
        matrix = np.stack([correction[m].T @ inverse[m] / np.float32(max(m.sum(), 1)) for m in members], 1)
    condition = float(_conditions(_unit_gram(compartment_encoding(k, sources, sens, None))[0])[0])
    return Solution(matrix.astype(np.complex64, copy=False), condition)
