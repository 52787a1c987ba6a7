"""Cholesky pre-whitening (Pruessmann et al., Magn Reson Med 46:638, 2001)."""

from dataclasses import dataclass

import numpy as np

SAMPLES_PER_CHANNEL = 10  # fewer cannot fix the correlations (Rodgers and Robson, Magn Reson Med 63:881)
DEAD_VARIANCE = 1e-6  # of the median channel's
COPIED = 1e-6  # an eigenvalue of the correlation matrix below this means that channels repeat one another
RIDGE = 1e-3  # of each variance, which is then added so that the covariance has an inverse


@dataclass(frozen=True, eq=False)
class Whitener:
    """`matrix` (live channels, channels) makes the noise uncorrelated and equal in all channels.

    It keeps the mean noise power, so data stay on the scanner's scale and one channel is unchanged.
    `density` is the noise variance of a sample times its dwell, which does not depend on the dwell.
    """

    matrix: np.ndarray
    density: float
    dead: tuple[int, ...]
    warning: str = ""


class NoiseStatistics:
    """A running noise covariance, to which readouts of any dwell and length can be added."""

    def __init__(self, channels: int) -> None:
        self.scatter = np.zeros((channels, channels), complex)
        self.samples = 0

    def add(self, noise: np.ndarray, dwell_s: float) -> None:
        if noise.shape[1] < 2:
            return
        centred = noise - noise.mean(axis=1, keepdims=True, dtype=complex)
        self.scatter += dwell_s * (centred @ centred.conj().T)
        self.samples += noise.shape[1] - 1

    def whitener(self) -> Whitener | None:
        """None when the noise is empty, all zero or not finite."""
        covariance = self.scatter / max(self.samples, 1)
        variance = covariance.diagonal().real
        if not np.isfinite(variance).all() or not variance.any():
            return None
        live = variance > DEAD_VARIANCE * np.median(variance[variance > 0])
        covariance, variance = covariance[np.ix_(live, live)], variance[live]
        warning = ""
        if self.samples < SAMPLES_PER_CHANNEL * len(variance):
            covariance = np.diag(variance)
            warning = (
                f"The noise scan has too few samples ({self.samples}) for {len(variance)} channels; "
                "their levels were equalised, but their correlations were not removed."
            )
        elif np.linalg.eigvalsh(covariance / np.sqrt(np.outer(variance, variance)))[0] < COPIED:
            covariance = covariance + RIDGE * np.diag(variance)
            warning = "Some channels' noise is a copy of other channels'; the whitening was regularised."
        matrix = np.zeros((len(variance), len(live)), np.complex64)
        matrix[:, live] = np.linalg.inv(np.linalg.cholesky(covariance / variance.mean()))
        return Whitener(matrix, float(variance.mean()), tuple(np.flatnonzero(~live).tolist()), warning)
