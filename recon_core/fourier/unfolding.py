"""The truncated inverse of phase and coil encoding (Zhang et al., J Magn Reson 237:125, Eqs. 2–3)."""

from contextlib import nullcontext

import numpy as np

from recon_core.errors import InputError
from recon_core.fourier.encoding import GridEncoding, grid_encoding_matrix, is_orthogonal
from recon_core.limits import require_memory
from recon_core.model.geometry import Shape
from recon_core.parallel import chunks, serial_blas

FLOOR = 1e-7  # singular values below this share of the largest are rounding error, and always dropped
SERIAL_ROWS = 1024  # up to which LAPACK's threads gain little, and lose tenfold beside a busy core
BLOCK_VALUES = 2_000_000  # in the channel images of the rows that are formed at once: 32 MB


def truncated_inverse(gram: np.ndarray, threshold: float) -> np.ndarray:
    """(AᴴA)⁺, or a stack of them, keeping singular values of A above `threshold` × the largest."""
    with serial_blas() if gram.shape[-1] <= SERIAL_ROWS else nullcontext():
        values, vectors = np.linalg.eigh(gram)
    keep = values > max(threshold, FLOOR) ** 2 * values[..., -1:]
    inverse = np.divide(1, values, out=np.zeros_like(values), where=keep)
    return (vectors * inverse[..., None, :]) @ vectors.conj().swapaxes(-1, -2)


def row_noise(matrix: np.ndarray, repeats: np.ndarray) -> np.ndarray:
    """The SD that each row of (rows, encodes × coils) gives, over the SD of one readout (Eqs. C3 and C4)."""
    per_signal = np.repeat(1 / repeats, matrix.shape[1] // len(repeats))
    return np.sqrt(np.abs(matrix).astype(float) ** 2 @ per_signal)


class Unfolding:
    """(W E)⁺ W for E[(n, coil), m] = exp(−2πi k_n·u_m) · sens[m, coil], with weights W on the encodes.

    Signals are ordered by encode, then coil. The Gram matrix is formed on the smaller side of E, and not
    at all for rows of the grid's DFT without sensitivities, or for the whole DFT with them. Those two
    cases are Fourier CSI, and W plays no part in them.
    """

    def __init__(
        self, k: np.ndarray, shape: Shape, sens: np.ndarray | None, weights: np.ndarray, threshold: float
    ) -> None:
        self.encoding = GridEncoding(k, shape)
        self.voxels = int(np.prod(shape))
        self.sens = np.ones((self.voxels, 1), np.complex64) if sens is None else sens
        self.support = np.flatnonzero(self.sens.any(axis=1))
        if not len(self.support):
            raise InputError("The sensitivities are zero in every voxel. Check that they are from this scan.")
        self.weights = np.ones(len(k))
        self.diagonal: np.ndarray | None = None  # E⁺ = diag · Eᴴ W²
        self.image_side: np.ndarray | None = None  # E⁺ = (Eᴴ W² E)⁺ · Eᴴ W²
        self.signal_side: np.ndarray | None = None  # E⁺ = Eᴴ · W (W E Eᴴ W)⁺ W
        if is_orthogonal(k, shape) and (sens is None or len(k) == self.voxels):
            power = self.voxels * (np.abs(self.sens).astype(float) ** 2).sum(axis=1)
            keep = power > max(threshold, FLOOR) ** 2 * power.max()
            self.diagonal = np.divide(1, power, out=np.zeros_like(power), where=keep)
            return
        rows, columns = len(k) * self.sens.shape[1], len(self.support)
        require_memory(
            80 * min(rows, columns) ** 2 + 32 * len(k) * self.voxels,
            f"Inverting {rows} signals for {columns} voxels",
            "Use fewer encodes (--central) or --method slam",
        )
        fourier = grid_encoding_matrix(k, shape)[:, self.support] * weights[:, None]
        coils = self.sens[self.support].astype(complex)
        if rows >= columns:
            self.weights = weights
            gram = (fourier.conj().T @ fourier) * (coils.conj() @ coils.T)
            self.image_side = truncated_inverse(gram, threshold)
        else:
            matrix = (fourier[:, None, :] * coils.T).reshape(rows, columns)
            per_row = np.repeat(weights, coils.shape[1])
            inverse = truncated_inverse(matrix @ matrix.conj().T, threshold)
            self.signal_side = per_row[:, None] * inverse * per_row

    def rows(self, combinations: np.ndarray) -> np.ndarray:
        """`combinations` (n, voxels) times the pseudo-inverse: (n, signals)."""
        left = combinations.astype(complex)
        if self.diagonal is not None:
            left *= self.diagonal
        if self.image_side is not None:
            left[:, self.support] = left[:, self.support] @ self.image_side
        encoded = self.encoding.forward(self.sens[:, :, None] * left.conj().T[:, None, :]).conj()
        result = (encoded * (self.weights**2)[:, None, None]).reshape(-1, len(left)).T
        return result if self.signal_side is None else result @ self.signal_side

    def matrix(self) -> np.ndarray:
        """The pseudo-inverse itself: (voxels, signals), in single precision."""
        signals = self.encoding.encodes * self.sens.shape[1]
        require_memory(8 * self.voxels * signals, "The unfolding matrix", "Use fewer encodes (--central)")
        result = np.empty((self.voxels, signals), np.complex64)
        for part in chunks(self.voxels, BLOCK_VALUES // self.sens.size):
            result[part] = self.rows(np.eye(part.stop - part.start, self.voxels, part.start))
        return result

    def image(self, data: np.ndarray) -> np.ndarray:
        """The pseudo-inverse times data (encodes, coils, time): (voxels, time)."""
        if self.signal_side is not None:
            data = (self.signal_side @ data.reshape(-1, data.shape[-1])).reshape(data.shape)
        image = np.zeros((self.voxels, data.shape[-1]), np.complex64)
        weights = (self.weights**2).astype(np.float32)[:, None]
        for coil in range(data.shape[1]):
            image += self.sens[:, coil, None].conj() * self.encoding.adjoint(data[:, coil] * weights)
        if self.diagonal is not None:
            image *= self.diagonal.astype(np.float32)[:, None]
        if self.image_side is not None:
            image[self.support] = self.image_side @ image[self.support]
        return image

    def noise_gain(self, repeats: np.ndarray) -> np.ndarray:
        """The SD of each voxel over the SD of one readout."""
        if self.diagonal is not None:
            return self.diagonal * np.linalg.norm(self.sens, axis=1) * np.sqrt(np.sum(1 / repeats))
        return row_noise(self.matrix(), repeats)
