"""Echo trains as one evenly sampled FID for each point of k-space, and the noise of raw samples."""

import numpy as np

from recon_core.errors import InputError
from recon_core.model.kspace import KSpace

Band = tuple[float, float]  # Hz from the transmitter
MOST_TIMES = 4096  # of one point of k-space


def sample_times(kspace: KSpace) -> np.ndarray:
    """(shots, samples)."""
    return kspace.start_s[:, None] + np.arange(kspace.points) * kspace.dwell_s


def is_still(kspace: KSpace) -> bool:
    """Whether these are plain phase-encoded FIDs."""
    return not kspace.moves and bool(np.ptp(kspace.start_s) <= 1e-3 * kspace.dwell_s)


def band_kernel(lag_s: np.ndarray, band_hz: Band) -> np.ndarray:
    """The autocorrelation of a flat spectrum over the band."""
    return np.sinc((band_hz[1] - band_hz[0]) * lag_s) * np.exp(1j * np.pi * sum(band_hz) * lag_s)


def noise_sd(kspace: KSpace) -> float:
    """The SD of one sample of one readout, from late samples in outer k-space. Signal there raises it."""
    times = sample_times(kspace)
    radius = np.broadcast_to(np.linalg.norm(kspace.k, axis=2), times.shape)
    late = times >= np.quantile(times, 0.75)
    shot, n = np.nonzero(late & (radius >= np.quantile(radius[late], 0.6)))
    power = np.abs(kspace.data[shot, :, n]).astype(float) ** 2 * kspace.repeats[shot, None]
    return float(np.sqrt(np.median(power, axis=0).mean() / np.log(2)))


def fid_noise_sd(fids: KSpace, band_hz: Band | None) -> float:
    """The same from the spectra of the FIDs' second halves, where narrow lines leave the median alone."""
    radius = np.linalg.norm(fids.encodes, axis=1)
    outer = fids.take(np.flatnonzero(radius >= np.median(radius)))
    late = outer.data[..., fids.points // 2 :].astype(complex)
    window = np.hanning(late.shape[2] + 2)[1:-1]
    power = np.abs(np.fft.fft(late * window)) ** 2 * outer.repeats[:, None, None] / np.sum(window**2)
    if band_hz is not None:
        above = (np.fft.fftfreq(len(window), fids.dwell_s) - band_hz[0]) % (1 / fids.dwell_s)
        power = power[..., above <= max(band_hz[1] - band_hz[0], above.min())]
    return float(np.sqrt(np.median(power, axis=(0, 2)).mean() / np.log(2)))


def as_fids(kspace: KSpace, band_hz: Band | None) -> KSpace:
    """Interpolate each k's samples onto common times, one for each visit.

    Where the visits are too uneven to tell two frequencies apart, the one in `band_hz` is preferred.
    """
    if is_still(kspace):
        return kspace
    times = sample_times(kspace).ravel()
    k = np.broadcast_to(kspace.k, (len(kspace.k), kspace.points, 3)).reshape(-1, 3)
    key = np.rint((k - k.min(axis=0)) * 500).astype(np.int64) @ (1 << np.array([40, 20, 0]))
    order = np.lexsort((times, key))
    visits = np.split(order, np.flatnonzero(np.diff(key[order])) + 1)
    count = int(np.median([len(own) for own in visits]))
    if not 8 <= count <= MOST_TIMES:
        raise InputError(
            f"A typical point of k-space is sampled {count} times, and a spectrum needs 8 to {MOST_TIMES}. "
            "Give CSI, or EPSI whose echoes repeat one path."
        )
    visits = [own for own in visits if count // 2 <= len(own) <= 2 * count]
    lag = max((count - 1) // 4 * 2, 2)  # even, so that the two polarities of a bipolar train cancel
    dwell_s = (
        float(np.median([times[own[lag]] - times[own[0]] for own in visits if len(own) == count] or [0]))
        / lag
    )
    if dwell_s <= 0:
        raise InputError(
            "The points of k-space are not sampled over time. Check the trajectory and its times."
        )
    even_s, whole = times.min() + np.arange(count) * dwell_s, (-0.5 / dwell_s, 0.5 / dwell_s)
    low, high = band_hz or whole
    whole = ((low + high) / 2 + whole[0], (low + high) / 2 + whole[1])
    band = (max(low, whole[0]), min(high, whole[1]))

    def kernel(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return band_kernel(a[:, None] - b, band) + 0.01 * band_kernel(a[:, None] - b, whole)

    groups: dict[bytes, list[int]] = {}
    for number, own in enumerate(visits):
        groups.setdefault(np.rint(times[own] * 1e7).tobytes(), []).append(number)
    data = np.empty((len(visits), kspace.channels, count), np.complex64)
    repeats = np.empty(len(visits))
    for numbers in groups.values():
        at = times[visits[numbers[0]]]
        matrix = np.linalg.solve(kernel(at, at) + 2e-3 * np.eye(len(at)), kernel(at, even_s)).conj()
        shot, n = np.divmod(np.array([visits[number] for number in numbers]), kspace.points)
        data[numbers] = kspace.data[shot, :, n].mT @ matrix.astype(np.complex64)
        repeats[numbers] = kspace.repeats[shot].sum(axis=1) / count
    first = k[[own[0] for own in visits]]
    return KSpace(data, first[:, None], np.full(len(visits), even_s[0]), repeats, dwell_s)
