"""What a few raw readouts show without a reconstruction."""

import numpy as np

WATER_PPM, WATER_WIDTH_PPM = 4.65, 0.4
METABOLITES_PPM = (1.0, 3.4)
WINDOW_S = 0.2
# Of water over the tallest other line. Real suppressed readouts gave 2 to 69, and unsuppressed ones 424 to
# 2764, or from 130 where noise hid every other line.
UNSUPPRESSED, UNSUPPRESSED_IN_NOISE = 300.0, 100.0
NOISE_PEAK = 3.5  # over the median, which noise alone seldom reaches in the band
QUIET_SHARE = 0.4  # of the spectrum, taken to hold only noise
MAX_SCATTER = 0.3


def is_unsuppressed(fid: np.ndarray, dwell_s: float, frequency_hz: float, centre_ppm: float) -> bool:
    """For a ¹H FID (channels, samples). The window starts at zero, which removes the tails of the water."""
    if not (dwell_s > 0 and frequency_hz > 0) or (points := int(min(fid.shape[1], WINDOW_S / dwell_s))) < 16:
        return False
    spectra = np.fft.fft(fid[:, :points] * np.hanning(points), 4 * points)
    ppm = centre_ppm + np.fft.fftfreq(4 * points, dwell_s) / frequency_hz * 1e6
    water = spectra[:, np.abs(ppm - WATER_PPM) < WATER_WIDTH_PPM]
    rest = spectra[:, (ppm > METABOLITES_PPM[0]) & (ppm < METABOLITES_PPM[1])]
    if not (water.size and rest.size):
        return False
    coils = water[:, np.argmax(np.linalg.norm(water, axis=0))].conj()  # the channels are combined by these
    peak, lines = np.abs(coils @ water).max(), np.abs(coils @ rest)
    only_noise = lines.max() < NOISE_PEAK * np.median(lines)
    return bool(peak > (UNSUPPRESSED_IN_NOISE if only_noise else UNSUPPRESSED) * lines.max())


def noise_colour(fids: np.ndarray) -> float | None:
    """How far the noise of (readouts, channels, samples) is from white; None with too few samples to tell.

    It is the ratio of the covariance's extreme eigenvalues, over the ((1 + r) / (1 − r))² that white noise
    reaches with r² = channels / samples (Marchenko and Pastur). The window halves the independent samples.
    """
    _, channels, samples = fids.shape
    spectra = np.fft.fft(fids * np.blackman(samples))
    quiet = np.argsort(np.sum(np.abs(spectra) ** 2, axis=(0, 1)))[: int(QUIET_SHARE * samples)]
    noise = spectra[..., quiet].swapaxes(0, 1).reshape(channels, -1)
    scatter = np.sqrt(2 * channels / max(noise.shape[1], 1))
    if scatter > MAX_SCATTER or not np.isfinite(noise).all():
        return None
    smallest, largest = np.linalg.eigvalsh(noise @ noise.conj().T)[[0, -1]]
    return float(largest / smallest * ((1 - scatter) / (1 + scatter)) ** 2) if smallest > 0 else np.inf
