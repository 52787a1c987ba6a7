"""What both RAPID-SI solvers share: the scaled data, their noise, and the lines' prior."""

from dataclasses import dataclass, replace

import numpy as np

from recon_core.coils.wsvd import coil_vectors
from recon_core.errors import InputError
from recon_core.fourier.encoding import is_undersampled
from recon_core.model.kspace import KSpace
from recon_core.rapid.poles import best_amplitudes, exponentials
from recon_core.spectral.noise import noise_variance, periodogram

MIN_POINTS = 4
FEWEST_SPECTRA = 32  # from which the bins that hold only noise are chosen
NOISE_FLOOR = 1e-5  # of the reference's peak: stands in for the noise of noise-free data
WATER_PPM = (4.25, 5.05)
WATER_SPREAD_HZ = 5.0  # how far residual water may stray from its line within a partition
WATER_ERROR = 0.01  # of its size: what the field within a voxel does to water in the joint solve
BROAD_PER_S = 60.0


@dataclass(frozen=True, eq=False)
class Problem:
    """The scan in double precision, divided by `scale`. `sd` is that of one raw sample."""

    partitions: KSpace
    reference: KSpace
    scale: float
    sd: float
    coil: np.ndarray  # (channels,): the reference's principal vector
    water_hz: tuple[float, float] | None

    @classmethod
    def of(
        cls,
        partitions: KSpace,
        reference: KSpace,
        frequency_hz: float,
        centre_ppm: float,
        nucleus: str,
        readout_sd: float | None,
        unfolds: bool = False,
    ) -> "Problem":
        if partitions.moves or partitions.points < MIN_POINTS:
            raise InputError(f"RAPID-SI needs partitions of {MIN_POINTS} or more samples at one k. Check R.")
        if reference.channels != partitions.channels or reference.points < 2 * MIN_POINTS:
            raise InputError("The reference must be a whole FID from the scan's channels. Check --reference.")
        if is_undersampled(partitions.k[:, 0]) and not unfolds:
            raise InputError(
                "RAPID-SI cannot unfold skipped encodes without coil maps. "
                "Give --sens, or check R and the blip axis."
            )
        if not (np.isfinite(partitions.data).all() and np.isfinite(reference.data).all()):
            raise InputError("RAPID-SI was given samples that are not finite. Check the data.")
        scale = float(np.abs(reference.data[0]).max())
        if scale == 0:
            raise InputError("The reference FID is zero. Check the reference scan.")
        partitions = replace(partitions, data=partitions.data.astype(complex) / scale)
        reference = replace(reference, data=reference.data.astype(complex) / scale)
        sd = _noise_sd(partitions) if readout_sd is None else readout_sd / scale
        low, high = ((ppm - centre_ppm) * frequency_hz * 1e-6 for ppm in WATER_PPM)
        coil = coil_vectors(reference.data[:1])[0].astype(complex)
        water_hz = (low, high) if nucleus == "1H" else None
        return cls(partitions, reference, scale, max(sd, NOISE_FLOOR), coil, water_hz)

    @property
    def fid(self) -> np.ndarray:
        return self.coil.conj() @ self.reference.data[0]

    @property
    def fid_sd(self) -> float:
        return self.sd / float(np.sqrt(self.reference.repeats[0]))

    @property
    def times_s(self) -> np.ndarray:
        """(shots, samples)."""
        return self.partitions.start_s[:, None] + np.arange(self.partitions.points) * self.partitions.dwell_s

    def power(self, basis: np.ndarray) -> np.ndarray:
        """Each line's squared amplitude in the reference, summed over channels. `basis` is (time, lines)."""
        amplitudes = best_amplitudes(basis, self.reference.data[0].T)
        return np.sum(np.abs(amplitudes) ** 2, axis=1) + 1e-6 * self.sd**2

    def is_water(self, rates: np.ndarray) -> np.ndarray:
        low, high = self.water_hz or (np.inf, np.inf)
        return (rates.imag > 2 * np.pi * low) & (rates.imag < 2 * np.pi * high)

    def is_narrow(self, rates: np.ndarray) -> np.ndarray:
        """The lines of metabolites: neither water nor as broad as lipid."""
        return ~self.is_water(rates) & (rates.real > -BROAD_PER_S)

    def whitener(
        self, rates: np.ndarray, power: np.ndarray, times_s: np.ndarray, error: float = 0.0
    ) -> np.ndarray:
        """C^(−1/2) for one window, where C is unit noise plus what water adds by straying from its line.

        Water can be so strong that a small error in its shape, or a relative `error` in its size, would swamp
        the metabolites.
        """
        water = self.is_water(rates)
        lines = exponentials(rates[water], times_s) * np.sqrt(power[water]) / self.sd
        turn = 2 * np.pi * WATER_SPREAD_HZ * (times_s - times_s.mean())[:, None]
        strays = np.hstack([lines * turn**n / factorial for n, factorial in enumerate((1, 2, 6, 24), 1)])
        vectors, values, _ = np.linalg.svd(np.hstack([error * lines, strays]), full_matrices=False)
        return np.eye(len(times_s)) - (vectors * (1 - 1 / np.hypot(1, values))) @ vectors.conj().T


def _noise_sd(partitions: KSpace) -> float:
    """Of one raw sample, from the later partitions. They are so short that lines fill many of their bins.

    Every other spectrum therefore picks the emptier half of the bins, in which the rest are measured.
    """
    late = partitions.start_s >= np.median(partitions.start_s)
    power = periodogram(partitions.data[late]) * partitions.repeats[late, None, None]
    power = power.reshape(-1, partitions.points)
    if len(power) >= FEWEST_SPECTRA:
        power = power[1::2, np.argsort(power[::2].mean(axis=0))[: partitions.points // 2]]
    return float(np.sqrt(noise_variance(power)))


def windows(partitions: KSpace) -> list[np.ndarray]:
    """The shots of each time window, earliest first."""
    index = np.unique(np.round(partitions.start_s / partitions.dwell_s, 3), return_inverse=True)[1]
    return [np.flatnonzero(index == n) for n in range(index.max() + 1)]


def falloff(k: np.ndarray) -> np.ndarray:
    """The prior power of a line at k (..., 3) over that at the centre: generous for objects with edges."""
    return 1 / (1 + np.sum(k**2, axis=-1))
