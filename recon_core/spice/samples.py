"""Echo trains as one evenly sampled FID for each point of k-space."""

import numpy as np

from recon_core.errors import InputError
from recon_core.model.geometry import Shape
from recon_core.model.kspace import KSpace
from recon_core.parallel import in_threads
from recon_core.spectral.noise import Band, fid_noise_sd
from recon_core.subspace.layout import read_samples

__all__ = [
    "Band",
    "as_fids",
    "band_kernel",
    "energies",
    "fid_noise_sd",
    "is_still",
    "resized",
    "sample_times",
]
MOST_TIMES = 4096  # of one point of k-space
K_STEPS = 500  # in a cycle per FOV: samples whose k round to the same step are one point


def sample_times(kspace: KSpace) -> np.ndarray:
    """(shots, samples)."""
    return kspace.start_s[:, None] + np.arange(kspace.points) * kspace.dwell_s


def energies(values: np.ndarray) -> np.ndarray:
    """Σ |values|² over all axes but the first, in double precision and without a copy."""
    flat = np.ascontiguousarray(values).reshape(len(values), -1).view(values.real.dtype)
    return np.einsum("rn,rn->r", flat, flat, dtype=float)


def is_still(kspace: KSpace) -> bool:
    """Whether these are plain phase-encoded FIDs."""
    return not kspace.moves and bool(np.ptp(kspace.start_s) <= 1e-3 * kspace.dwell_s)


def resized(maps: np.ndarray, shape: Shape, other: Shape) -> np.ndarray:
    """Real maps (voxels, ...) on another grid of the same FOV, by linear interpolation."""
    from scipy.ndimage import zoom

    factors = (*np.divide(other, shape), 1)
    cube = zoom(maps.reshape(*shape, -1), factors, order=1, mode="nearest", grid_mode=True)
    return cube.reshape(-1, *maps.shape[1:])


def band_kernel(lag_s: np.ndarray, band_hz: Band) -> np.ndarray:
    """The autocorrelation of a flat spectrum over the band."""
    return np.sinc((band_hz[1] - band_hz[0]) * lag_s) * np.exp(1j * np.pi * sum(band_hz) * lag_s)


def as_fids(kspace: KSpace, band_hz: Band | None) -> KSpace:
    """Interpolate each k's samples onto common times, one for each visit.

    Where the visits are too uneven to tell two frequencies apart, the one in `band_hz` is preferred.
    """
    if is_still(kspace):
        return kspace
    times = sample_times(kspace).ravel()
    k = np.broadcast_to(kspace.k, (len(kspace.k), kspace.points, 3)).reshape(-1, 3)
    key = np.rint((k - k.min(axis=0)) * K_STEPS).astype(np.int64) @ (1 << np.array([40, 20, 0]))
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
    spans_s = [times[own[lag]] - times[own[0]] for own in visits if len(own) == count]
    dwell_s = float(np.median(spans_s or [0])) / lag
    if dwell_s <= 0:
        raise InputError(
            "The points of k-space are not sampled over time. Check the trajectory and its times."
        )
    even_s, (low, high) = times.min() + np.arange(count) * dwell_s, band_hz or (-0.5 / dwell_s, 0.5 / dwell_s)

    def kernel(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Of a flat spectrum over the band, and a little over the whole width, both about zero."""
        lag_s = a[:, None] - b
        return np.sinc(min(high - low, 1 / dwell_s) * lag_s) + 0.01 * np.sinc(lag_s / dwell_s)

    groups: dict[bytes, list[int]] = {}
    for number, own in enumerate(visits):
        groups.setdefault(np.rint(times[own] * 1e7).tobytes(), []).append(number)  # to 0.1 µs
    data = np.empty((len(visits), kspace.channels, count), np.complex64)
    repeats = np.empty(len(visits))

    def interpolate(numbers: list[int]) -> None:
        samples = np.array([visits[number] for number in numbers])
        at = times[samples[0]]
        matrix = np.linalg.solve(kernel(at, at) + 2e-3 * np.eye(len(at)), kernel(at, even_s))
        before, after = (np.exp(1j * np.pi * (low + high) * own) for own in (-at[:, None], even_s))
        values = read_samples(kspace.data, samples)
        data[numbers] = np.tensordot(values, (before * matrix * after).astype(np.complex64), 1)
        repeats[numbers] = kspace.repeats[samples // kspace.points].sum(axis=1) / count

    in_threads(interpolate, list(groups.values()))
    first = k[[own[0] for own in visits]]
    return KSpace(data, first[:, None], np.full(len(visits), even_s[0]), repeats, dwell_s)
