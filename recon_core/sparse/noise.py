"""The noise that the solve passes to each voxel's lines."""

from dataclasses import replace

import numpy as np
from scipy import fft

from recon_core.sparse.solve import Problem
from recon_core.spectral.eddy import phasor

TOLERANCE = 1e-3
FITTED_S = 0.025  # the decay time of a sample's weight in a fit, as for lines 6 Hz wide


def noise_gain(problem: Problem, smoothness: float, times_s: np.ndarray | None = None) -> np.ndarray:
    """The noise SD of one sample in each voxel of the brain, for readouts whose noise SD is one.

    Pure noise is solved for once, and each frequency outside the water band is one trial. Sparsity is left
    out: it empties the gaps between lines, but hardly lessens the noise on the lines, which a fit feels.

    Line shapes make the noise change in time. Given the samples' `times_s`, the same noise is solved for
    with them too, and the SD is scaled by what they do to it where the signal is strong.
    """
    normal, series = problem.normal, problem.normal.encoding.series
    shots, channels, bins = series.data.shape
    rng = np.random.default_rng(0)
    data = rng.standard_normal((shots, channels, 2 * bins), np.float32).view(np.complex64)
    data /= np.sqrt(2 * series.repeats, dtype=np.float32)[:, None, None]
    rhs = normal.reduce(normal.encoding.adjoint(data))
    turn = None if problem.line_shape is None else phasor(np.angle(problem.line_shape))
    linear = replace(problem, rhs=rhs, line_shape=turn, noise_sd=float(series.repeats.sum()) ** -0.5)
    spectra = linear.solve(smoothness, 0, 0, tolerance=TOLERANCE).spectra[: normal.encoding.brain]
    variance = np.mean(np.abs(spectra[:, problem.metabolite_bins]) ** 2, axis=1)
    if problem.line_shape is not None and times_s is not None:
        shaped = replace(linear, line_shape=problem.line_shape).solve(smoothness, 0, 0, tolerance=TOLERANCE)
        weights = np.exp(-np.abs(times_s - times_s[0]) / FITTED_S) * (times_s >= times_s[0])
        after, before = (
            np.abs(fft.ifft(own * problem.metabolite_bins)) ** 2 @ weights
            for own in (shaped.spectra[: len(spectra)], spectra)
        )
        variance *= after / before
    return np.sqrt(variance)
