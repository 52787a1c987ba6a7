"""What the basis does not explain, as a Gaussian process whose stiffness comes from the data.

It has three parts, each with its own variance: any signal that dies quickly, lipid of any phase from outside
the voxel, and the tails of water. The first has an SD that falls as 1/t², as a smoothing spline's does. Being
a signal from time zero on, it ties the imaginary part of the baseline to the real one.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from recon_core.lcm.window import PIVOT_PPM, Window

FINEST, KNEE, STEP = 4.0, 0.25, 0.125  # times, in cycles per ppm
FUNCTIONS = (20, 8, 4)  # kept of each part
LIPID_PPM, LIPID_WIDTHS_PPM = np.linspace(0.7, 1.8, 12), (0.15, 0.3)
WATER_PPM, WATER_WIDTHS_PPM = np.linspace(4.35, 5.0, 8), (0.05, 0.2)
UNBOUND = 1e-9  # the precision of the constant and the slope, for unit noise
VARIANCES = (1e-3, 1e12)  # of a part's leading function, over the noise's
ROUNDS = 5


def _real(functions: np.ndarray) -> np.ndarray:
    """Complex functions with complex weights, as twice as many real rows."""
    return np.concatenate([functions, 1j * functions]).view(float)


class Baseline:
    """`rows` (functions, 2·bins) have weights whose prior variances are those of their parts."""

    def __init__(self, window: Window) -> None:
        from_pivot = window.ppm - PIVOT_PPM
        free = np.linalg.qr(np.array([np.ones(len(from_pivot)), from_pivot], complex).T)[0].T
        times = np.arange(STEP, FINEST, STEP)[:, None]
        lipid, water = (
            window.lorentzians(np.tile(ppm, len(widths)), np.repeat(widths, len(ppm)), window.ppm)
            for ppm, widths in ((LIPID_PPM, LIPID_WIDTHS_PPM), (WATER_PPM, WATER_WIDTHS_PPM))
        )
        smooth = np.exp(-2j * np.pi * times * from_pivot) / (times + KNEE) ** 2
        parts = [_real(np.ascontiguousarray(free))]
        for functions, count in zip((smooth, lipid, water), FUNCTIONS, strict=True):
            _, sizes, vectors = np.linalg.svd(
                functions - functions @ free.conj().T @ free, full_matrices=False
            )
            parts.append(_real(vectors[:count] * (sizes[:count, None] / sizes[0])))
        self.rows = np.concatenate(parts)
        self.part = np.repeat(np.arange(len(parts)), [len(own) for own in parts])
        self.gram = self.rows @ self.rows.T

    def _precision(self, variances: np.ndarray) -> np.ndarray:
        return np.array([UNBOUND, *(1 / variances)])[self.part]

    def whitener(self, variances: np.ndarray) -> np.ndarray:
        """W, such that the best baseline under x is WᵀWx, and leaves the penalised misfit |x|² − |Wx|²."""
        factor = np.linalg.cholesky(self.gram + np.diag(self._precision(variances)))
        return solve_triangular(factor, np.eye(len(factor)), lower=True, check_finite=False) @ self.rows

    def likeliest(self, variances: np.ndarray, gram: np.ndarray, overlap: np.ndarray) -> np.ndarray:
        """The variances that maximise the evidence, by MacKay's rule (Neural Comput 4:415, 1992).

        `gram` and `overlap` are the rows' products with one another and with the data, after the model's own
        freedom has been taken out of both.
        """
        identity = np.eye(len(gram))
        for _ in range(ROUNDS):
            precision = self._precision(variances)
            factor = cho_factor(gram + np.diag(precision), check_finite=False)
            covariance = cho_solve(factor, identity, check_finite=False)
            determined = np.bincount(self.part, 1 - precision * covariance.diagonal())[1:]
            size = np.bincount(self.part, (covariance @ overlap) ** 2)[1:]
            variances = np.clip(size / np.maximum(determined, 1e-12), *VARIANCES)
        return variances
