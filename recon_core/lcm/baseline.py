"""What the basis does not explain, as a Gaussian process whose stiffness comes from the data.

It has four parts, each with its own variance: any signal that dies quickly, lipid of any phase from outside
the voxel, the tails of water, and what the macromolecules differ by from those of the basis. The first has an
SD that falls as 1/t², as a smoothing spline's does. Being a signal from time zero on, it ties the imaginary
part of the baseline to the real one.
"""

import numpy as np

from recon_core.lcm.basis import Lines
from recon_core.lcm.broad import GENERIC
from recon_core.lcm.positive import root_of_inverse
from recon_core.lcm.window import PIVOT_PPM, Window

FINEST, KNEE, STEP = 2.5, 0.25, 0.125  # times, in cycles per ppm
FUNCTIONS = (12, 12, 3)  # kept of each complex part
BUMPS_PPM, BUMP_WIDTH_PPM = np.arange(0.82, 4.1, 0.1), 0.13
LEAST_BUMP = 0.3  # beside the height of the macromolecules there, of which the tallest is 1
LIPID, MACROMOLECULES = 1, 3  # their places among the variances
LIPID_PPM, LIPID_WIDTHS_PPM = np.linspace(0.7, 1.8, 23), (0.15, 0.3)
WATER_PPM, WATER_WIDTHS_PPM = np.linspace(4.35, 5.0, 8), (0.05, 0.2)
UNBOUND = 1e-9  # the precision of the constant and the slope, for unit noise
VARIANCES = (1e-3, 1e12)  # of a part's leading function, over the noise's
LOOSE = np.array([1, 10, 1e-2, 1e-2])  # the first variances, over the spectrum's energy
IDLE = 0.05  # a function's prior energy over the noise's, below which it is left out
ROUNDS = 4


def _real(functions: np.ndarray) -> np.ndarray:
    """Complex functions with complex weights, as twice as many real rows."""
    return np.concatenate([functions, 1j * functions]).view(float)


def _bumps(window: Window, start_s: float) -> np.ndarray:
    """Lines in phase with the metabolites, each as tall there as macromolecules of unit norm."""
    sampling = window.coarse, window.coarse_s, start_s, window.hz_per_ppm, PIVOT_PPM
    bumps = (Lines(np.array([ppm]), np.ones(1), np.array([BUMP_WIDTH_PPM])) for ppm in BUMPS_PPM)
    fids = np.array([signal.sample(*sampling) for signal in (GENERIC.signal, *bumps)], complex)
    fids[:, 0] /= 2
    usual, *spectra = window.of_model(fids)
    at_once = GENERIC.signal.sample(window.coarse, window.coarse_s, 0, window.hz_per_ppm, PIVOT_PPM)
    shape = (window.of_model(at_once) - window.factor * at_once[0] / 2).real
    heights = np.hypot(np.interp(BUMPS_PPM, window.ppm, shape), LEAST_BUMP * shape.max())
    peak = window.factor / (window.coarse_s * window.hz_per_ppm * BUMP_WIDTH_PPM) * np.sqrt(np.log(2) / np.pi)
    return np.array(spectra) * heights[:, None] / (peak * np.linalg.norm(usual))


class Baseline:
    """`rows` (functions, 2·bins) have weights whose prior variances are those of their parts."""

    def __init__(self, window: Window, start_s: float) -> None:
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
        parts.append(_bumps(window, start_s).view(float))
        self.rows = np.concatenate(parts)
        self.part = np.repeat(np.arange(len(parts)), [len(own) for own in parts])
        self._loose: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self.gram = self.rows @ self.rows.T

    def _precision(self, variances: np.ndarray) -> np.ndarray:
        return np.array([UNBOUND, *(1 / variances)])[self.part]

    def loose(self, energy: float) -> tuple[np.ndarray, np.ndarray]:
        """Variances to start a spectrum with, and their whitener."""
        if (decade := round(np.log10(energy + 1))) not in self._loose:
            self._loose[decade] = (variances := LOOSE * 10.0**decade), self.whitener(variances)
        return self._loose[decade]

    def whitener(self, variances: np.ndarray) -> np.ndarray:
        """W, such that the best baseline under x is WᵀWx, and leaves the penalised misfit |x|² − |Wx|²."""
        precision = self._precision(variances)
        kept = np.flatnonzero(self.gram.diagonal() > IDLE * precision)
        return root_of_inverse(self.gram[kept][:, kept] + np.diag(precision[kept])).T @ self.rows[kept]

    def macromolecules(self, variances: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Their part of the best baseline, from the residual that this leaves."""
        rows = self.rows[self.part == MACROMOLECULES + 1]
        return variances[MACROMOLECULES] * (rows @ residual) @ rows

    def likeliest(
        self, variances: np.ndarray, bounds: np.ndarray, gram: np.ndarray, overlap: np.ndarray
    ) -> np.ndarray:
        """The variances that maximise the evidence, by MacKay's rule (Neural Comput 4:415, 1992).

        `gram` and `overlap` are the rows' products with one another and with the data, after the model's own
        freedom has been taken out of both.
        """
        low, high = np.clip(bounds, *VARIANCES)
        for _ in range(ROUNDS):
            precision = self._precision(variances)
            root = root_of_inverse(gram + np.diag(precision))
            determined = np.bincount(self.part, 1 - precision * np.einsum("ij,ij->i", root, root))[1:]
            size = np.bincount(self.part, (root @ (overlap @ root)) ** 2)[1:]
            variances = np.minimum(np.maximum(size / np.maximum(determined, 1e-12), low), high)
        return variances
