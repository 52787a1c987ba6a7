"""The hybrid CSI and EPSI scans of Lam et al., Magn Reson Med 76:1059 (2016)."""

from dataclasses import replace

import numpy as np

from recon_core.errors import InputError
from recon_core.model.geometry import Grid, Shape, lattice
from recon_core.model.kspace import KSpace
from recon_core.model.volume import Volume
from recon_core.phantoms.brain import CONCENTRATIONS, brain_phantom
from recon_core.phantoms.hardware import channel_noise, coil_sensitivities, noise_covariance
from recon_core.phantoms.phantom import Phantom, oblique_axes, refine
from recon_core.phantoms.simulation import Simulation, simulated_header
from recon_core.phantoms.trains import encode_trains

GHOST = (0.3, 0.4)  # cycles per FOV and radians
NAA_SINGLET = 3 * CONCENTRATIONS["NAA"][0]
MAX_SAMPLES = 65535  # of one MRD readout


def spice_scan(
    matrix: Shape = (32, 32, 1),
    *,
    training: Shape = (12, 12, 1),
    echoes: int = 64,
    echo_spacing_s: float = 1.6e-3,
    bipolar: bool = True,
    echo_shifts: int = 1,
    averages: int = 1,
    partial_fourier: float = 1.0,
    slow_epsi: bool = False,
    points: int = 256,
    dwell_s: float = 5e-4,
    channels: int = 1,
    snr: float | None = 30.0,
    b0_hz: float = 15.0,
    lipid: float = 0.0,
    residual_water: float = 0.0,
    ghost: tuple[float, float] | bool = False,
    fineness: int = 2,
    fov_mm: tuple[float, float, float] | None = None,
    seed: int = 0,
    noise_seed: int | None = None,
) -> Simulation:
    """A brain whose anatomy hides its lesion. `signal` is D2, and `reference` is D1.

    D2 is a train of `echoes` along x for each ky and kz of `matrix`, without ramps or dead time. It is
    repeated at `echo_shifts` even steps of the echo spacing. `partial_fourier` drops the lowest ky.
    D1 has `points` times, `dwell_s` apart, at each encode of `training`: as CSI or as flyback EPSI.

    `snr` is the first point of the brain's NAA singlet over the noise SD in a voxel of D1 as CSI. The
    variance of every raw sample is inversely proportional to its dwell time. None adds no noise.
    `ghost` is the (k shift, phase) that echoes of falling k gain, unknown to their trajectory. It also adds
    two navigators of unsuppressed water, the second with its gradient reversed.
    `b0_hz`, `lipid` and `residual_water` are those of `brain_phantom`.
    """
    if max(echoes * matrix[0], points * (training[0] if slow_epsi else 1)) > MAX_SAMPLES:
        raise InputError(f"A readout can hold {MAX_SAMPLES} samples. Simulate fewer echoes or points.")
    if not 0.5 < partial_fourier <= 1:
        raise InputError("The partial Fourier fraction must be above 0.5 and at most 1.")
    size_mm = np.array(fov_mm or (220.0, 220.0, 8.0 if matrix[2] == 1 else 72.0))
    grid = Grid(matrix, size_mm, np.array([4.0, -12, 22]), oblique_axes(-12, 5, 3))
    phantom = brain_phantom(
        refine(grid, fineness),
        seed=seed,
        heterogeneity=0.2,
        b0_hz=b0_hz,
        lipid=lipid,
        residual_water=residual_water,
        show_tumour=False,
    )
    sens = coil_sensitivities(phantom.grid.shape, channels, seed)
    rng = np.random.default_rng([seed if noise_seed is None else noise_seed, 3])
    variance = (NAA_SINGLET / snr * grid.size) ** 2 / np.prod(training) if snr else 0.0
    density = noise_covariance(channels, seed) * variance * dwell_s
    shift, phase = GHOST if ghost is True else ghost or (0.0, 0.0)
    fast_s = echo_spacing_s / matrix[0]

    def noisy(shots: KSpace) -> KSpace:
        for shot in shots.data if snr else ():
            shot += channel_noise(density / shots.dwell_s, 1, shots.points, rng)[0]
        return shots

    def trains(
        source: Phantom,
        axes: list[np.ndarray],
        falling: np.ndarray,
        step_s: float,
        starts_s: np.ndarray,
        repeats: int = 1,
    ) -> KSpace:
        kx = np.where(falling[:, None], axes[0][::-1], axes[0]).ravel()
        wrong = np.repeat(falling, len(axes[0]))
        times_s = starts_s[:, None] + step_s * np.arange(len(kx))
        actual = np.tile(kx + shift * wrong, len(starts_s))
        data = encode_trains(source, matrix, actual, axes[1], axes[2], times_s.ravel(), sens)
        data = data.reshape(len(data), channels, *times_s.shape).transpose(0, 2, 1, 3)
        data *= np.exp(1j * phase * wrong).astype(np.complex64)
        data = data.reshape(-1, channels, len(kx))
        k = np.zeros((len(data) * repeats, len(kx), 3), np.float32)
        k[..., 0], k[..., 1:] = kx, np.repeat(lattice(axes[1:]), len(starts_s) * repeats, axis=0)[:, None]
        start_s = np.tile(np.repeat(starts_s, repeats), len(data) // len(starts_s))
        data = np.repeat(data, repeats, axis=0) if repeats > 1 else data
        return noisy(KSpace(data, k, start_s, np.ones(len(k)), step_s))

    axes, zero = _steps(matrix), np.zeros(1)
    axes[1] = axes[1][-round(partial_fourier * matrix[1]) :]
    falling = (np.arange(echoes) % 2 == 1) & bipolar
    starts_s = echo_spacing_s * np.arange(echo_shifts) / echo_shifts
    signal = trains(phantom, axes, falling, fast_s, starts_s, averages)

    if slow_epsi:
        reference = trains(phantom, _steps(training), np.zeros(points, bool), dwell_s / training[0], zero)
    else:
        reference = noisy(phase_encoded(phantom, matrix, training, dwell_s, points, sens))

    navigator = None
    if ghost and phantom.water:
        water = replace(phantom, species=(phantom.water,))
        pair = [trains(water, [axes[0], zero, zero], way, fast_s, zero) for way in (falling, ~falling)]
        data, k = np.concatenate([p.data for p in pair]), np.concatenate([p.k for p in pair])
        navigator = KSpace(data, k, np.zeros(2), np.ones(2), fast_s)

    header = simulated_header(phantom, matrix, "spice", seed)
    header = replace(
        header,
        reference_matrix=training,
        trajectory="epi",
        echo_time_ms=30.0 if matrix[2] == 1 else 20.0,
        repetition_time_ms=1300.0 if matrix[2] == 1 else 1100.0,
        exam=replace(header.exam, body_part="BRAIN"),
        parameters=header.parameters | {"SamplesPerEcho": matrix[0]},
    )
    noise = channel_noise(density / fast_s, 8, 1024, rng) if snr else None
    coils = Volume(sens, phantom.grid.affine, "sens")
    return Simulation(header, phantom, signal, coils, density / fast_s, noise, None, reference, navigator)


def phase_encoded(
    phantom: Phantom, matrix: Shape, encodes: Shape, dwell_s: float, points: int, sens: np.ndarray
) -> KSpace:
    """Noise-free CSI of the central `encodes`, on the scale of `matrix`."""
    kx, ky, kz = _steps(encodes)
    times_s = np.tile(dwell_s * np.arange(points), len(kx))
    data = encode_trains(phantom, matrix, np.repeat(kx, points), ky, kz, times_s, sens)
    data = data.reshape(len(data), -1, len(kx), points).transpose(2, 0, 1, 3)
    return KSpace.phase_encoded(data.reshape(-1, sens.shape[3], points), lattice([kx, ky, kz]), dwell_s)


def _steps(shape: Shape) -> list[np.ndarray]:
    return [np.arange(n, dtype=float) - n // 2 for n in shape]
