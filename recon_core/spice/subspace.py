"""The temporal subspace from the training data: Lam's Eq. 5, min ‖d − ΩF(B ∘ ρ)‖² + λ‖ρ‖*."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline

from recon_core.errors import InputError
from recon_core.fourier.encoding import GridEncoding
from recon_core.model.geometry import Shape, as_shape
from recon_core.model.kspace import KSpace
from recon_core.spectral.eddy import phasor
from recon_core.spice.coils import leading_channels
from recon_core.spice.samples import Band, band_kernel

ITERATIONS = 40
MOST_RANK = 16  # that is chosen without being asked for
MOST_ROWS = 40_000  # voxels times virtual channels, which bounds the work of each iteration
FLOOR = 2e-3  # of the largest singular value: below it lie errors of the model, whatever the noise


@dataclass(frozen=True, eq=False)
class Subspace:
    """Orthonormal `functions` (rank, times), all singular values, and the level that noise reaches."""

    functions: np.ndarray
    times_s: np.ndarray
    centre_hz: float
    singular_values: np.ndarray
    threshold: float

    def covers(self, times_s: np.ndarray) -> np.ndarray:
        step = self.times_s[1] - self.times_s[0]
        return (times_s >= self.times_s[0] - step) & (times_s <= self.times_s[-1] + step / 2)

    def at(self, times_s: np.ndarray) -> np.ndarray:
        """(rank, times), by a spline about the middle of the band. Zero outside the training data's times."""
        slow = self.functions * np.exp(-2j * np.pi * self.centre_hz * self.times_s)
        values = make_interp_spline(self.times_s, slow, k=5, axis=1)(times_s)
        return values * np.exp(2j * np.pi * self.centre_hz * times_s) * self.covers(times_s)


def _coarse_field(b0_hz: np.ndarray, shape: Shape, k: np.ndarray) -> tuple[np.ndarray, Shape]:
    """The field on a grid with twice the training data's resolution, or the map's if that is lower."""
    from scipy.ndimage import zoom

    extent = np.ceil(np.ptp(k, axis=0) + 1)
    coarse = as_shape(np.where(np.array(shape) > 1, np.clip(shape, extent, 2 * extent), 1))
    field = zoom(b0_hz.reshape(shape), np.divide(coarse, shape), order=1, mode="nearest", grid_mode=True)
    return field.ravel(), coarse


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
    energies, vectors = np.linalg.eigh((rows.conj().T @ rows).astype(complex))
    return np.sqrt(np.maximum(energies[::-1], 0)), vectors[:, ::-1].astype(np.complex64)


def estimate_subspace(
    fids: KSpace,
    shape: Shape,
    b0_hz: np.ndarray,
    sd: float,
    band_hz: Band | None,
    rank: int | None,
    progress: Callable[[str, int, int], None],
    ignored: np.ndarray | None = None,
) -> Subspace:
    """Solve Eq. 5 by accelerated singular-value thresholding, with λ at the largest singular value of noise.

    `fids` are phase-encoded, with noise `sd` in one readout, and `b0_hz` is (voxels,). Channels share the
    subspace, so the strongest virtual ones are further rows of the Casorati matrix and no coil map is needed.
    The `ignored` voxels, which hold what is left of lipid, are reconstructed but have no say in the subspace.
    """
    field, coarse = _coarse_field(b0_hz, shape, fids.encodes)
    mixing = leading_channels(fids.data.mT, 0.97, int(np.clip(MOST_ROWS // len(field), 1, 6)))
    root = np.sqrt(fids.repeats / fids.repeats.max()).astype(np.float32)[:, None]
    data = (mixing @ fids.data).transpose(1, 0, 2) * root
    band, encoding = _band_basis(fids.times, band_hz), GridEncoding(fids.encodes, coarse)
    if rank is not None and rank > (most := min(len(band), data.shape[0] * data.shape[1])):
        raise InputError(f"The training data hold at most {most} functions. Lower spice.rank.")
    turn = phasor(2 * np.pi * np.outer(field, fids.times))
    back, unturn = band.conj().T, turn.conj()

    def spread(samples: np.ndarray) -> np.ndarray:
        return encoding.adjoint(samples * root)

    probe, gain = np.random.default_rng(0).normal(size=(len(field), 1)).astype(np.complex64), 1.0
    for _ in range(12):
        probe = spread(encoding.forward(probe / np.linalg.norm(probe)) * root)
        gain = float(np.linalg.norm(probe))

    def descend(x: np.ndarray) -> np.ndarray:
        steps = [
            spread(own - encoding.forward((image @ band) * turn) * root) * unturn @ back
            for own, image in zip(data, x, strict=True)
        ]
        return x + np.array(steps) / np.float32(gain)

    edge = np.sqrt(data.shape[0] * data.shape[1]) + np.sqrt(len(band))
    threshold = sd / np.sqrt(fids.repeats.max()) * edge * np.sqrt(len(field)) / gain
    x = ahead = np.zeros((len(data), len(field), len(band)), np.complex64)
    iterations = ITERATIONS if np.ptp(field) > 0 else 1
    for iteration in range(iterations):
        rows = descend(ahead).reshape(-1, len(band))
        values, vectors = _singular(rows)
        threshold = max(threshold, FLOOR * values[0])
        level = max(threshold, 0.2 * values[0] * 0.8**iteration)  # a falling threshold converges sooner
        kept = vectors[:, values > level]
        shrink = (1 - level / values[values > level]).astype(np.float32)
        new = ((rows @ kept * shrink) @ kept.conj().T).reshape(x.shape)
        x, ahead = new, new + np.float32(iteration / (iteration + 3)) * (new - x)
        progress("Estimating the subspace", iteration + 1, iterations)
    if ignored is not None and ignored.any():
        heard = np.tile(_coarse_field(ignored.astype(float), shape, fids.encodes)[0] < 0.1, len(data))
        values, vectors = _singular(rows[heard])
    if not values[0] > 0:
        raise InputError("The training data hold no signal in the band. Check --reference and spice.low_ppm.")
    rank = rank or int(np.clip(np.sum(values > 1.05 * threshold), 1, MOST_RANK))
    functions = vectors[:, :rank].conj().T @ band
    return Subspace(functions, fids.times, sum(band_hz or (0,)) / 2, values, float(threshold))
