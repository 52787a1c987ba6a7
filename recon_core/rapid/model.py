"""What both RAPID-SI solvers share: scaled data, the lines' prior, coil combination and the test of fit."""

from dataclasses import dataclass, replace

import numpy as np

from recon_core.coils.wsvd import coil_vectors, combine, in_phase
from recon_core.errors import InputError
from recon_core.fourier.csi import kspace_filter
from recon_core.fourier.encoding import is_undersampled
from recon_core.model.geometry import Shape
from recon_core.model.kspace import KSpace
from recon_core.rapid.poles import exponentials
from recon_core.spectral.noise import noise_variance, periodogram

MIN_POINTS = 4
FEWEST_SPECTRA = 32  # from which the bins that hold only noise are chosen
NOISE_FLOOR = 1e-5  # of the reference's peak: stands in for the noise of noise-free data
WATER_PPM = (4.25, 5.05)
WATER_SPREAD_HZ = 5.0  # how far residual water may stray from its line within a partition
WATER_ERROR = 0.01  # of its size: what the field within a voxel does to water in the joint solve
TIED_HZ = 12.0
BROAD_PER_S = 60.0
POOR_MISFIT = 1.5
POOR_SHARE = 0.05  # of the signal: a smaller residual is no poor fit, however low the noise
POOR_DRIFT_HZ = 0.4
POOR_SIGMAS = 5.0
FADED_ERROR = 0.1  # of a map
FADED_GAIN = 3.0  # over the error without decay


@dataclass(frozen=True, eq=False)
class RapidResult:
    image: np.ndarray  # (voxels, points), from t = 0
    noise_gain: np.ndarray  # (voxels,): the rms SD of an output sample over the SD of a raw one
    frequency_hz: np.ndarray  # (lines,)
    damping_per_s: np.ndarray  # (lines,)
    reference_model: np.ndarray  # (points,): the fit to the reference's principal coil combination
    misfit: float  # the rms residual over the noise
    poor_fit: bool
    drift_hz: float  # the rms frequency error that the residual shows beyond noise
    faded: bool  # whether the late partitions have lost so much to decay that the maps suffer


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
    ) -> "Problem":
        if partitions.moves or partitions.points < MIN_POINTS:
            raise InputError(f"RAPID-SI needs partitions of {MIN_POINTS} or more samples at one k. Check R.")
        if reference.channels != partitions.channels or reference.points < 2 * MIN_POINTS:
            raise InputError("The reference must be a whole FID from the scan's channels. Check --reference.")
        if is_undersampled(partitions.k[:, 0]):
            raise InputError("RAPID-SI cannot unfold skipped encodes. Check R and the blip axis.")
        if not (np.isfinite(partitions.data).all() and np.isfinite(reference.data).all()):
            raise InputError("RAPID-SI was given samples that are not finite. Check the data.")
        scale = float(np.abs(reference.data[0]).max())
        if scale == 0:
            raise InputError("The reference FID is zero. Check the reference scan.")
        partitions, reference = (
            replace(part, data=part.data.astype(complex) / scale) for part in (partitions, reference)
        )
        sd = _noise_sd(partitions) if readout_sd is None else readout_sd / scale
        low, high = ((ppm - centre_ppm) * frequency_hz * 1e-6 for ppm in WATER_PPM)
        coil = coil_vectors(reference.data[:1])[0].astype(complex)
        return cls(
            partitions, reference, scale, max(sd, NOISE_FLOOR), coil, (low, high) if nucleus == "1H" else None
        )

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
        amplitudes = np.linalg.lstsq(basis, self.reference.data[0].T, rcond=1e-10)[0]
        return np.sum(np.abs(amplitudes) ** 2, axis=1) + 1e-6 * self.sd**2

    def is_water(self, rates: np.ndarray) -> np.ndarray:
        low, high = self.water_hz or (np.inf, np.inf)
        return (rates.imag > 2 * np.pi * low) & (rates.imag < 2 * np.pi * high)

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

    def filter(self, name: str, k: np.ndarray) -> np.ndarray:
        """The weight of each k (encodes, 3)."""
        if name not in ("none", "hamming", "hann"):
            raise InputError(f"RAPID-SI has no filter {name!r}. Choose none, hamming or hann.")
        return kspace_filter(name, KSpace.phase_encoded(np.zeros((len(k), 1, 1)), k, 1.0))

    def faded(self, rates: np.ndarray) -> bool:
        """Whether decay buries enough of the strongest narrow line in noise to spoil its map.

        No residual shows this. The error at each k is that of a Wiener filter, for an object with edges.
        """
        power = self.power(exponentials(rates, self.reference.times))
        line = np.argmax(power * (~self.is_water(rates) & (rates.real > -BROAD_PER_S)))
        prior = power[line] * falloff(self.partitions.k[:, 0]) ** 1.5
        energy = np.exp(2 * rates[line].real * self.times_s).sum(axis=1)
        error, at_best = (
            np.sqrt(np.sum(prior / (1 + prior * seen * self.partitions.repeats / self.sd**2)) / prior.sum())
            for seen in (energy, energy.max())
        )
        return bool(error > max(FADED_ERROR, FADED_GAIN * at_best))

    def verdict(
        self, rates: np.ndarray, model: np.ndarray, fitted: float, parts: np.ndarray | None = None
    ) -> tuple[float, bool, float]:
        """The misfit, whether the fit is poor, and the drift in Hz. `fitted` counts one channel's parameters.

        A frequency error δ leaves 2πi·δ·t times the signal in the residual. Looking along that one
        direction finds it long before the residual as a whole rises above the noise. Without a map, close
        lines would absorb it, so the lines around the strongest, and water's, keep the reference's ratios.
        `parts` are then the partitions' amplitudes (shots, channels, lines).
        """
        whole = exponentials(rates, self.reference.times)
        power, amplitudes = self.power(whole), np.linalg.lstsq(whole, self.fid, rcond=1e-10)[0]
        narrow = ~self.is_water(rates) & (rates.real > -BROAD_PER_S)
        strongest = np.argmax(narrow * power * np.sum(np.abs(whole) ** 2, axis=0))
        tied = narrow & (np.abs(rates.imag - rates[strongest].imag) < 2 * np.pi * TIED_HZ)
        left = signal = 0.0
        energy, excess = np.zeros((2, 2, len(model)))
        for shots in windows(self.partitions):
            times_s = self.times_s[shots[0]]
            white = self.whitener(rates, power, times_s, WATER_ERROR * (parts is None)).T
            weight = np.sqrt(self.partitions.repeats[shots])[:, None, None] / self.sd
            data, fit = self.partitions.data[shots] * weight, model[shots] * weight
            residual = (data - fit) @ white
            left += float(np.linalg.norm(residual) ** 2)
            basis = exponentials(rates, times_s)
            span = np.linalg.qr(basis[:, self.is_water(rates)])[0]
            fit -= fit @ span.conj() @ span.T
            signal += float(np.linalg.norm(fit) ** 2)
            turn = 2 * np.pi * (times_s - times_s.mean())
            probes = [((turn * fit) @ white, residual)]
            if parts is not None:
                probes, plain = [], data - model[shots] * weight
                for lines, matrix in ((tied, white), (self.is_water(rates), np.eye(len(white)))):
                    line = basis @ (amplitudes * lines)
                    shape, slope = np.array([line, turn * line]) @ matrix
                    dual = shape.conj() / (np.vdot(shape, shape).real + 1e-300)
                    alone = (plain + (parts[shots] * weight * lines) @ basis.T) @ matrix
                    probes.append(((alone @ dual)[..., None] * (slope - (slope @ dual) * shape), alone))
            for n, (slope, rest) in enumerate(probes):
                energy[n, shots] = np.sum(np.abs(slope) ** 2, axis=(1, 2))
                excess[n, shots] = (
                    np.abs(np.sum(slope.conj() * rest, axis=(1, 2))) ** 2 / (energy[n, shots] + 1e-300) - 1
                )
        misfit = np.sqrt(left / max(model.size - fitted * model.shape[1], 1))
        drift_hz = max(map(_drift_hz, energy, excess))
        poor = drift_hz > POOR_DRIFT_HZ or (misfit > POOR_MISFIT and left > POOR_SHARE**2 * signal)
        return float(misfit), bool(poor), float(drift_hz)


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


def _drift_hz(energy: np.ndarray, excess: np.ndarray) -> float:
    """From each partition's signal energy per Hz² and its residual's beyond noise. Zero if insignificant."""
    share = energy / (energy + np.quantile(energy, 0.99) + 1e-300)
    if share @ excess <= POOR_SIGMAS * np.linalg.norm(share):
        return 0.0
    return float(np.sqrt(share @ excess / (share @ energy)))


def windows(partitions: KSpace) -> list[np.ndarray]:
    """The shots of each time window, earliest first."""
    index = np.unique(np.round(partitions.start_s / partitions.dwell_s, 3), return_inverse=True)[1]
    return [np.flatnonzero(index == n) for n in range(index.max() + 1)]


def falloff(k: np.ndarray) -> np.ndarray:
    """The prior power of a line at k (..., 3) over that at the centre: generous for objects with edges."""
    return 1 / (1 + np.sum(k**2, axis=-1))


def combined(
    coefficients: np.ndarray,
    basis: np.ndarray,
    shape: Shape,
    sens: np.ndarray | None,
    vectors: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The image of coefficients (voxels, channels, lines) on a basis (time, lines), and each voxel's gain."""
    for given in (sens, vectors):
        if given is not None and given.shape != coefficients.shape[:2]:
            raise InputError("The coil maps do not match the scan's voxels and channels. Check their source.")
    if sens is not None:
        power = np.sum(np.abs(sens.astype(complex)) ** 2, axis=1, keepdims=True)
        vectors = sens / np.where(power > 1e-12 * power.max(), power, np.inf)
    elif vectors is None:
        vectors = coil_vectors(coefficients @ np.linalg.qr(basis)[1].T)
        if vectors.shape[1] > 1:
            vectors = in_phase(vectors, (coefficients @ basis[0]).reshape(*shape, -1))
    return combine(vectors, coefficients) @ basis.T, np.linalg.norm(vectors, axis=1)
