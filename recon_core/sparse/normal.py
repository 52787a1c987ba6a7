"""The encoding of Bhave's Eq. 1 one frequency at a time: its adjoint, and its normal operator on the support.

A shot that starts τ late sees the frequency F with the phase exp(2πi·F·τ). That phase cancels in the normal
operator, which is thus the same for every bin, unless the bin stands for different F in brain and lipid.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, linalg

from recon_core.model.geometry import Shape
from recon_core.model.kspace import KSpace
from recon_core.parallel import chunks, cores, in_threads, shares
from recon_core.spectral.eddy import phasor
from recon_core.spectral.prediction import true_frequencies

BLOCK_VALUES = 1 << 21  # in one thread's batch of non-uniform FFTs: 32 MB
LIPID_RIDGE = 1e-3  # fixes what the path leaves unsampled, against a mean diagonal of one


@dataclass(frozen=True, eq=False)
class Encoding:
    """Spectra on `voxels`, of which the first `brain` are brain and the rest lipid, to a series' spectra.

    Shots count by their repeats, scaled so that the normal operator's diagonal is Σ|sens|².
    """

    series: KSpace
    shape: Shape
    voxels: np.ndarray  # flat indices
    brain: int
    sens: np.ndarray  # (voxels, channels) complex64
    centres_hz: tuple[float, float]  # of the brain's band and the lipid's

    @cached_property
    def weights(self) -> np.ndarray:
        return self.series.repeats / self.series.repeats.sum()

    @cached_property
    def delays_s(self) -> np.ndarray:
        return self.series.start_s - self.series.start_s.min()

    @cached_property
    def hz(self) -> np.ndarray:
        return true_frequencies(self.series.points, self.series.dwell_s, self.centres_hz[0])

    @cached_property
    def folds(self) -> np.ndarray:
        """By how many bandwidths each bin's frequency in lipid exceeds that in brain, where it matters."""
        if self.brain == len(self.voxels) or not self.delays_s.any():
            return np.zeros(self.series.points, int)
        lipid_hz = true_frequencies(self.series.points, self.series.dwell_s, self.centres_hz[1])
        return np.round((lipid_hz - self.hz) * self.series.dwell_s).astype(int)

    def _gridded(self, values: np.ndarray, times: int, precision: float) -> np.ndarray:
        """Σ values·exp(2πi k·m/N) for (sets, shots), at the `times`·N whole m around zero on each axis."""
        import finufft

        axes = [axis for axis, n in enumerate(self.shape) if n > 1]
        modes = tuple(times * self.shape[axis] for axis in axes)
        plan = finufft.Plan(1, modes, len(values), precision, 1, nthreads=1, upsampfac=2.0)
        angles = (2 * np.pi * self.series.k[:, 0] / self.shape + np.pi) % (2 * np.pi) - np.pi
        plan.setpts(*(angles[:, axis].copy() for axis in axes))
        return plan.execute(np.ascontiguousarray(values)).reshape(len(values), -1)

    def kernel(self, fold: int) -> np.ndarray:
        """The response at each offset between voxels, in FFT order on a grid twice the size."""
        weights = self.weights * np.exp(2j * np.pi * fold * self.delays_s / self.series.dwell_s)
        doubled = [2 * n if n > 1 else 1 for n in self.shape]
        return fft.ifftshift(self._gridded(weights[None], 2, 1e-9).reshape(doubled))

    def adjoint(self, spectra: np.ndarray) -> np.ndarray:
        """Weighted (shots, channels, bins) to (voxels, bins)."""
        shots, channels, bins = spectra.shape
        offset = [(n // 2 - (n - 1) / 2) / n for n in self.shape]
        factor = (self.weights * np.exp(2j * np.pi * self.series.k[:, 0] @ offset)).astype(np.complex64)
        result = np.empty((len(self.voxels), bins), np.complex64)
        step = int(np.clip(BLOCK_VALUES // (channels * max(shots, int(np.prod(self.shape)))), 1, 16))

        def fill(job: tuple[np.ndarray, np.ndarray, slice]) -> None:
            columns, hz, rows = job
            ramp = phasor(-2 * np.pi * np.outer(hz, self.delays_s)) * factor
            values = np.multiply(spectra[..., columns].T, ramp[:, None], dtype=complex, order="C")
            images = self._gridded(values.reshape(-1, shots), 1, 1e-5)[:, self.voxels[rows]]
            images = images.reshape(len(columns), channels, -1)
            result[rows, columns] = np.einsum("fcv,vc->vf", images, self.sens[rows].conj())

        for chosen, hz, rows in (
            (np.arange(bins), self.hz, slice(None)),
            (np.flatnonzero(self.folds), self.hz + self.folds / self.series.dwell_s, slice(self.brain, None)),
        ):
            blocks = [chosen[part] for part in chunks(len(chosen), step)]
            in_threads(fill, [(block, hz[block], rows) for block in blocks])
        return result

    def groups(self) -> list[tuple[int, np.ndarray | slice]]:
        """Each fold with its bins."""
        if len(folds := np.unique(self.folds).tolist()) == 1:
            return [(folds[0], slice(None))]
        return [(fold, np.flatnonzero(self.folds == fold)) for fold in folds]

    def matrix(self, fold: int) -> np.ndarray:
        """The normal operator of the bins with this fold: (voxels, voxels)."""
        kernel, b = self.kernel(0).astype(np.complex64), self.brain
        centred = fft.fftshift(kernel).ravel()
        place = np.ravel_multi_index(np.unravel_index(self.voxels, self.shape), kernel.shape).astype(np.int32)
        middle = np.int32(np.ravel_multi_index([n // 2 for n in kernel.shape], kernel.shape))
        offsets = place[:, None] + middle - place
        matrix = centred[offsets]
        if fold:
            matrix[:b, b:] = fft.fftshift(self.kernel(fold)).ravel()[offsets[:b, b:]]
            matrix[b:, :b] = matrix[:b, b:].conj().T
        matrix *= self.sens.conj() @ self.sens.T
        return matrix


class Toeplitz:
    """The normal operator by zero-padded FFTs, for supports too large for a matrix."""

    def __init__(self, encoding: Encoding) -> None:
        self.encoding, self.size = encoding, len(encoding.voxels)
        self.diagonal = np.sum(np.abs(encoding.sens) ** 2, axis=1)
        folds = {0, *encoding.folds.tolist(), *(-encoding.folds).tolist()}
        self.filters = {fold: fft.fftn(encoding.kernel(fold)).astype(np.complex64) for fold in folds}
        self.place = np.unravel_index(encoding.voxels, encoding.shape)

    def reduce(self, rhs: np.ndarray) -> np.ndarray:
        """The right-hand side for the voxels that are iterated on: here, all."""
        return rhs

    def complete(self, spectra: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        """The spectra of all voxels from those that are iterated on."""
        return spectra

    def __call__(self, spectra: np.ndarray) -> np.ndarray:
        result, b = np.zeros_like(spectra), self.encoding.brain
        brain, lipid, everything = slice(b), slice(b, None), slice(None)

        def fill(part: slice) -> None:
            for column in range(part.start, part.stop):
                fold = int(self.encoding.folds[column])
                pairs = [(brain, brain, 0), (brain, lipid, fold), (lipid, brain, -fold), (lipid, lipid, 0)]
                for to, source, own in pairs if fold else [(everything, everything, 0)]:
                    result[to, column] += self._convolved(spectra[source, column], source, to, own)

        in_threads(fill, shares(spectra.shape[1]))
        result[b:] += np.float32(LIPID_RIDGE) * spectra[b:]
        return result

    def _convolved(self, values: np.ndarray, source: slice, to: slice, fold: int) -> np.ndarray:
        sens, response = self.encoding.sens, self.filters[fold]
        axes = [axis + 1 for axis, n in enumerate(response.shape) if n > 1]
        images = np.zeros((sens.shape[1], *response.shape), np.complex64)
        x, y, z = self.place
        images[:, x[source], y[source], z[source]] = sens[source].T * values
        waves = fft.fftn(images, axes=axes, overwrite_x=True)
        images = fft.ifftn(waves * response, axes=axes, overwrite_x=True)
        return np.sum(images[:, x[to], y[to], z[to]] * sens[to].T.conj(), axis=0)


class Dense:
    """The normal operator as a matrix on the brain alone.

    Lipid is free at every frequency, so it is eliminated exactly (a Schur complement) and cannot slow the
    iterations, however strong it is.
    """

    def __init__(self, encoding: Encoding) -> None:
        self.encoding, self.size = encoding, encoding.brain
        self.diagonal = np.sum(np.abs(encoding.sens[: self.size]) ** 2, axis=1)
        self.parts = [(bins, *self._eliminated(encoding.matrix(fold))) for fold, bins in encoding.groups()]

    def _eliminated(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """With the lipid block C·Cᴴ: C, the coupling K = C⁻¹·G_lb, and G_bb − Kᴴ·K."""
        b = self.size
        if b == len(matrix):
            return matrix[b:, b:], matrix[b:], matrix
        block = matrix[b:, b:].astype(complex)
        ridge = max(LIPID_RIDGE, 2e-7 * float(np.abs(block).sum(axis=1).max()))  # above the rounding
        factor = linalg.cholesky(block + ridge * np.eye(len(block)), lower=True)
        coupling = linalg.solve_triangular(factor, matrix[b:, :b], lower=True).astype(np.complex64)
        return factor, coupling, matrix[:b, :b] - coupling.conj().T @ coupling

    def _lipid(self, factor: np.ndarray, values: np.ndarray, trans: str = "N") -> np.ndarray:
        return linalg.solve_triangular(factor, values, trans, lower=True) if len(factor) else values

    def reduce(self, rhs: np.ndarray) -> np.ndarray:
        """The right-hand side for the brain."""
        result = rhs[: self.size].copy()
        for bins, factor, coupling, _ in self.parts:
            result[:, bins] -= coupling.conj().T @ self._lipid(factor, rhs[self.size :, bins])
        return result

    def complete(self, spectra: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        """The brain's spectra, followed by the lipid's that fit best with them."""
        lipid = np.empty_like(rhs[self.size :])
        for bins, factor, coupling, _ in self.parts:
            left = self._lipid(factor, rhs[self.size :, bins]) - coupling @ spectra[:, bins]
            lipid[:, bins] = self._lipid(factor, left, "C")
        return np.concatenate([spectra, lipid])

    def __call__(self, spectra: np.ndarray) -> np.ndarray:
        result = np.empty_like(spectra)
        for bins, _, _, matrix in self.parts:
            result[:, bins] = matrix @ spectra[:, bins]
        return result


Normal = Dense | Toeplitz


def dense_bytes(voxels: int) -> float:
    """The most memory that `Dense` holds."""
    return 48.0 * voxels**2


def toeplitz_bytes(shape: Shape, channels: int) -> float:
    return 8.0 * np.prod([2.0 * n if n > 1 else 1 for n in shape]) * (3 * channels * cores() + 24)
