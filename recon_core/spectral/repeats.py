"""Whether repeats that are about to be averaged plainly differ in kind."""

from collections.abc import Sequence

import numpy as np

from recon_core.coils.wsvd import coil_vectors

KEPT_REPEATS, KEPT_SAMPLES = 32, 512
SIZE_RATIO = 5.0  # between two groups. Water left by suppression varies between shots, but by degrees
EDIT_PERIODS = (2, 4)
MIN_SIGMAS = 8.0  # over all frequencies, noise reaches about 4
MIN_SHARE = 0.4  # of the tallest line; editing saturates NAA in every other step
LINE_WIDTH_HZ = 8.0


class Repeats:
    """The size of every repeat of one shot, and the first few as FIDs with their channels combined."""

    def __init__(self, dwell_s: float) -> None:
        self.dwell_s = dwell_s
        self.sizes: list[float] = []
        self.fids: list[np.ndarray] = []
        self.combining = np.zeros(0)

    def add(self, data: np.ndarray) -> None:
        """`data` is (channels, time)."""
        start = data[:, :KEPT_SAMPLES]
        if not self.sizes:
            self.combining = coil_vectors(start[None])[0].conj().astype(complex)
        fid = np.einsum("c,ct->t", self.combining, start)
        self.sizes.append(float(np.linalg.norm(fid)))
        if len(self.fids) < KEPT_REPEATS:
            self.fids.append(fid)

    def unlike(self, ignored_hz: Sequence[float] = ()) -> str:
        """How they differ, or an empty string. Alternation within the band `ignored_hz` does not count."""
        if len(sizes := np.array(self.sizes)) < 2:
            return ""
        ranked = np.sort(sizes)[::-1]
        if (gaps := np.flatnonzero(ranked[:-1] > SIZE_RATIO * ranked[1:])).size:
            strong = gaps[0] + 1
            return f"{strong} of {len(sizes)} are far stronger than the rest, as water references are"
        times = np.arange(len(self.fids[0])) * self.dwell_s
        # The factor t makes the tails of water fall as 1/f², and magnitudes ignore the phase cycle.
        spectra = np.abs(np.fft.fft(np.array(self.fids) * times * np.exp(-np.pi * LINE_WIDTH_HZ * times)))
        if ignored_hz:
            hz = np.fft.fftfreq(len(times), self.dwell_s)
            spectra = spectra[:, (hz < ignored_hz[0]) | (hz > ignored_hz[1])]
        period = next((n for n in EDIT_PERIODS if spectra.size and _alternates(spectra, n)), 0)
        return f"they alternate with a period of {period}, as edit steps do" if period else ""


def _alternates(spectra: np.ndarray, period: int) -> bool:
    """Whether some line's height depends on the place in the cycle, far more than on the cycle."""
    if (cycles := len(spectra) // period) < 2:
        return False
    grouped = spectra[: cycles * period].reshape(cycles, period, -1)
    means, variance = grouped.mean(axis=0), grouped.var(axis=0, ddof=1).mean(axis=0)
    error = np.sqrt(2 * np.maximum(variance, variance.mean()) / cycles)
    change = np.ptp(means, axis=0)
    return bool(np.any((change > MIN_SIGMAS * error) & (change > MIN_SHARE * means.max())))
