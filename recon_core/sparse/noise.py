"""The noise that the solve passes to each voxel's lines."""

from dataclasses import replace

import numpy as np

from recon_core.sparse.solve import Problem

TOLERANCE = 1e-3


def noise_gain(problem: Problem, smoothness: float) -> np.ndarray:
    """The noise SD of one sample in each voxel of the brain, for readouts whose noise SD is one.

    Pure noise is solved for once, and each frequency outside the water band is one trial. Sparsity is left
    out: it empties the gaps between lines, but hardly lessens the noise on the lines, which a fit feels.
    """
    normal, series = problem.normal, problem.normal.encoding.series
    shots, channels, bins = series.data.shape
    rng = np.random.default_rng(0)
    data = rng.standard_normal((shots, channels, 2 * bins), np.float32).view(np.complex64)
    data /= np.sqrt(2 * series.repeats, dtype=np.float32)[:, None, None]
    rhs = normal.reduce(normal.encoding.adjoint(data))
    linear = replace(problem, rhs=rhs, line_shape=None, noise_sd=float(series.repeats.sum()) ** -0.5)
    spectra = linear.solve(smoothness, 0, 0, tolerance=TOLERANCE).spectra[: normal.encoding.brain]
    return np.sqrt(np.mean(np.abs(spectra[:, problem.metabolite_bins]) ** 2, axis=1))
