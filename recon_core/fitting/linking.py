"""The other way of linking line widths, and whether a ratio depends on the choice."""

from dataclasses import replace

import numpy as np

from recon_core.fitting.prior import Peak, Prior

SOFT_SD_PPM = 0.2  # that of ATP in the cardiac presets: 10 Hz at 3 T
SOFT_BOUNDS_HZ = (2.0, 250.0)
NOISE_SDS = 2.0
GOOD_MISFIT, WORSE_MISFIT = 1.1, 1.05
FLOOR = 0.5  # of the larger bound, under which the SD of the difference is not taken to lie


def has_soft_links(prior: Prior) -> bool:
    return any(peak.width_sd_hz for peak in prior.peaks)


def hardened(prior: Prior) -> Prior:
    """Each softly linked width becomes its partner's, plus the constant."""
    peaks = (replace(own, width_hz=None, width_sd_hz=None) if own.width_sd_hz else own for own in prior.peaks)
    return replace(prior, peaks=tuple(peaks))


def softened(prior: Prior, hz_per_ppm: float) -> Prior:
    """Each width that is tied to one fitted on its own is only drawn towards that."""
    free = {peak.name for peak in prior.peaks if not peak.width_with}

    def soft(peak: Peak) -> Peak:
        if peak.width_with not in free:
            return peak
        return replace(peak, width_hz=SOFT_BOUNDS_HZ, width_sd_hz=round(SOFT_SD_PPM * hz_per_ppm, 1))

    return replace(prior, peaks=tuple(map(soft, prior.peaks)))


def disagree(values: np.ndarray, crlb_percent: np.ndarray, misfit: np.ndarray, percent: float) -> np.ndarray:
    """Whether of two fits (2, ...) one exceeds the other by more than `percent`, and than noise explains.

    Both fit the same noise, and one model is a special case of the other. If that one is true, the variance
    of their difference is the difference of their variances. There is no doubt where the data
    decide for the first: it reaches the noise, and the second plainly does not.
    """
    with np.errstate(all="ignore"):
        gap, variance = np.abs(np.log(values[0] / values[1])), (crlb_percent / 100) ** 2
        sd = np.sqrt(np.maximum(np.ptp(variance, axis=0), FLOOR**2 * variance.max(axis=0)))
        decided = (misfit[0] < GOOD_MISFIT) & (misfit[1] > WORSE_MISFIT * misfit[0])
        return (gap > np.log1p(percent / 100)) & (gap > NOISE_SDS * sd) & ~decided
