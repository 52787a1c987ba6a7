"""The temporal subspace from the training data: Lam's Eq. 5, min ‖d − ΩF(B ∘ ρ)‖² + λ‖ρ‖*."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline

from recon_core.errors import InputError
from recon_core.fourier.encoding import GridEncoding
from recon_core.model.geometry import Shape, as_shape
from recon_core.model.kspace import KSpace
from recon_core.parallel import chunks, in_threads
from recon_core.spectral.eddy import phasor
from recon_core.spice.coils import leading_channels
from recon_core.spice.samples import Band, band_kernel, resized
from recon_core.subspace.time import VaryingPhase, phase_factors

FOLLOWED = 20  # singular vectors, during the iterations
MOST_RANK = 16  # that is chosen without being asked for
MOST_ROWS = 40_000  # voxels times virtual channels, which bounds the work of each iteration
BLOCK, FEWEST_TIMES = 2**16, 16  # voxels times times in one step of the gradient, to stay within the cache
DAMAGE = 0.01  # the share of its energy in the damaged band, above which a signal has no say
FLOOR = 2e-3  # of the largest singular value: below it lie errors of the model, whatever the noise


@dataclass(frozen=True, eq=False)
class Subspace:
    """Orthonormal `functions` (rank, times), all singular values, and the level that noise reaches.

    `noise` over a function's singular value is the SD of that function's samples.
    """

    functions: np.ndarray
    times_s: np.ndarray
    centre_hz: float
    singular_values: np.ndarray
    threshold: float
    noise: float

    def covers(self, times_s: np.ndarray) -> np.ndarray:
        step = self.times_s[1] - self.times_s[0]
        return (times_s >= self.times_s[0] - step) & (times_s <= self.times_s[-1] + step / 2)

    def at(self, times_s: np.ndarray) -> np.ndarray:
        """(rank, times), by a spline about the middle of the band. Zero outside the training data's times."""
        slow = self.functions * np.exp(-2j * np.pi * self.centre_hz * self.times_s)
        values = make_interp_spline(self.times_s, slow, k=5, axis=1)(times_s)
        return values * np.exp(2j * np.pi * self.centre_hz * times_s) * self.covers(times_s)


def _coarse_grid(shape: Shape, k: np.ndarray) -> Shape:
    """With twice the training data's resolution, or the scan's if that is lower."""
    extent = np.ceil(np.ptp(k, axis=0) + 1)
    return as_shape(np.where(np.array(shape) > 1, np.clip(shape, extent, 2 * extent), 1))


def _band_basis(times_s: np.ndarray, band_hz: Band | None) -> np.ndarray:
    """Orthonormal rows that span the band's signals over these times: Slepian sequences."""
    if band_hz is None or (band_hz[1] - band_hz[0]) * (times_s[1] - times_s[0]) > 0.9:
        return np.eye(len(times_s), dtype=np.complex64)
    half = (band_hz[1] - band_hz[0]) / 2
    energies, vectors = np.linalg.eigh(band_kernel(times_s[:, None] - times_s, (-half, half)).real)
    rows = vectors[:, energies > 1e-5 * energies[-1]].T
    return (rows * np.exp(1j * np.pi * sum(band_hz) * times_s)).astype(np.complex64)


def _singular(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The singular values in falling order, and the right vectors as columns."""
    parts = np.ascontiguousarray(rows, np.complex64).view(np.float32)
    real = (parts.T @ parts).astype(float)  # which BLAS knows to be symmetric, unlike the complex product
    gram = real[::2, ::2] + real[1::2, 1::2] + 1j * (real[::2, 1::2] - real[1::2, ::2])
    energies, vectors = np.linalg.eigh(gram)
    return np.sqrt(np.maximum(energies[::-1], 0)), vectors[:, ::-1].astype(np.complex64)


def _outside(band: np.ndarray, times_s: np.ndarray, part_hz: Band | None) -> np.ndarray:
    """Orthonormal columns that mix the rows of `band` into signals with next to nothing in `part_hz`."""
    if part_hz is None:
        return np.eye(len(band), dtype=np.complex64)
    energies, vectors = np.linalg.eigh(
        band @ band_kernel(times_s - times_s[:, None], part_hz) @ band.conj().T
    )
    outside = energies < DAMAGE * energies[-1]
    return (vectors[:, outside] if outside.any() else vectors).astype(np.complex64)


def _power_step(rows: np.ndarray, followed: np.ndarray, band: np.ndarray) -> np.ndarray:
    """Orthonormal rows in the band, nearer the leading vectors. These change slowly, so it saves an SVD."""
    images = rows @ followed.conj().T
    images = images @ _singular(images)[1]
    return np.linalg.qr((images.conj().T @ rows @ band.conj().T).T)[0].T @ band


def _largest_gain(normal: Callable[[np.ndarray], np.ndarray], size: int) -> float:
    probe = np.random.default_rng(0).normal(size=(size, 1)).astype(np.complex64)
    for _ in range(12):
        probe = normal(probe / np.linalg.norm(probe))
    return float(np.linalg.norm(probe))


class _Descent:
    """Gradient steps on the misfit of `data` (channels, encodes, time), whose weights have this `root`."""

    def __init__(
        self,
        data: np.ndarray,
        root: np.ndarray,
        encoding: GridEncoding,
        field: np.ndarray,
        courses: np.ndarray,
    ) -> None:
        self.data, self.root, self.encoding = data, root, encoding
        self.gain = _largest_gain(lambda x: encoding.adjoint(encoding.forward(x) * root**2), len(field))
        parts = chunks(data.shape[2], max(BLOCK // len(field), FEWEST_TIMES))
        self.turns = [(part, phasor(field @ courses[:, part])) for part in parts]
        self.images = np.empty((len(data), len(field), data.shape[2]), np.complex64)

    def _correct(self, job: tuple[slice, np.ndarray]) -> None:
        (part, turn), encoding = job, self.encoding
        unturn, pull = turn.conj(), self.root / np.float32(self.gain)
        for own, image in zip(self.data[..., part], self.images[..., part], strict=True):
            step = encoding.adjoint((own - encoding.forward(image * turn) * self.root) * pull)
            image += np.multiply(step, unturn, out=step)

    def __call__(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """A step from the images `left` (rows, n) times `right` (n, time). It overwrites the one before."""
        rows = np.matmul(left, right, out=self.images.reshape(len(left), -1))
        in_threads(self._correct, self.turns)
        return rows


def estimate_subspace(
    fids: KSpace,
    shape: Shape,
    b0_hz: np.ndarray,
    sd: float,
    band_hz: Band | None,
    rank: int | None,
    progress: Callable[[str, int, int], None],
    ignored: np.ndarray | None = None,
    varying: VaryingPhase | None = None,
    iterations: int = 25,
    damaged_hz: Band | None = None,
) -> Subspace:
    """Solve Eq. 5 by accelerated singular-value thresholding, with λ at the largest singular value of noise.

    `fids` are phase-encoded, with noise `sd` in one readout, and `b0_hz` is (voxels,). Channels share the
    subspace, so the strongest virtual ones are further rows of the Casorati matrix and no coil map is needed.
    The `ignored` voxels, which hold what is left of lipid, are reconstructed but have no say in the subspace.
    Nor has the band `damaged_hz`: there each function gets what goes with its pattern in space.
    """
    coarse, (field, courses) = _coarse_grid(shape, fids.encodes), phase_factors(b0_hz, varying, fids.times)
    field = resized(field, shape, coarse)
    mixing = leading_channels(fids.data.mT, 0.97, int(np.clip(MOST_ROWS // len(field), 1, 6)))
    root = np.sqrt(fids.repeats / fids.repeats.max()).astype(np.float32)[:, None]
    data = (mixing @ fids.data).transpose(1, 0, 2) * root
    band, encoding = _band_basis(fids.times, band_hz), GridEncoding(fids.encodes, coarse)
    if rank is not None and rank > (most := min(len(band), data.shape[0] * data.shape[1])):
        raise InputError(f"The training data hold at most {most} functions. Lower spice.rank.")
    back, descend = band.conj().T, _Descent(data, root, encoding, field, courses)
    edge = np.sqrt(data.shape[0] * data.shape[1]) + np.sqrt(len(band))
    noise = float(sd / np.sqrt(fids.repeats.max()) * np.sqrt(len(field)) / descend.gain)
    threshold = noise * edge
    left, right = np.zeros((len(data) * len(field), 0), np.complex64), band[:0]
    rows = descend(left, right)
    values, vectors = _singular(rows @ back)
    threshold = max(threshold, FLOOR * values[0])
    followed = vectors[:, : max(FOLLOWED, rank or 0)].conj().T @ band
    iterations = iterations if np.ptp(field, axis=0).any() else 0
    for iteration in range(iterations):
        followed = _power_step(rows, followed, band)
        shares = rows @ followed.conj().T
        sizes, turned = _singular(shares)
        threshold = max(threshold, FLOOR * sizes[0])
        level = max(threshold, 0.2 * sizes[0] * 0.8**iteration)  # a falling threshold converges sooner
        kept = turned[:, sizes > level]
        new = shares @ kept * (1 - level / sizes[sizes > level]).astype(np.float32), kept.conj().T @ followed
        speed = np.float32(iteration / (iteration + 3))
        rows = descend(np.hstack([(1 + speed) * new[0], -speed * left]), np.vstack([new[1], right]))
        left, right = new
        progress("Estimating the subspace", iteration + 1, iterations)
    if ignored is not None and ignored.any():
        heard = np.tile(resized(ignored.astype(float), shape, coarse) < 0.1, len(data))
        rows = rows[heard]
    rows = rows @ back
    intact = _outside(band, fids.times, damaged_hz)
    values, vectors = _singular(rows if damaged_hz is None else rows @ intact)
    if not values[0] > 0:
        raise InputError("The training data hold no signal in the band. Check --reference and spice.low_ppm.")
    rank = rank or int(np.clip(np.sum(values > 1.05 * threshold), 1, MOST_RANK))
    patterns = rows @ (intact @ vectors[:, :rank])
    functions = np.linalg.qr((patterns.conj().T @ rows).T)[0].T @ band
    return Subspace(functions, fids.times, sum(band_hz or (0,)) / 2, values, float(threshold), noise)
