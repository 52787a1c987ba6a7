"""Spiral and rosette scans, after Bhave, Eslami and Jacob, Magn Reson Med 71:469 (2014)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from recon_core.errors import InputError
from recon_core.model.geometry import Grid, Shape, voxel_centres
from recon_core.model.kspace import KSpace
from recon_core.model.volume import Volume
from recon_core.phantoms.brain import SCALP, brain_phantom
from recon_core.phantoms.field import field_terms
from recon_core.phantoms.hardware import EddyCurrents, channel_noise, coil_sensitivities, noise_covariance
from recon_core.phantoms.paths import rosette_paths, spiral_paths
from recon_core.phantoms.phantom import Phantom, coordinates, oblique_axes, refine, smooth_field
from recon_core.phantoms.simulation import Simulation, simulated_header
from recon_core.phantoms.spice import MAX_SAMPLES, NAA_SINGLET

FOV_MM = 240.0
TOLERANCE = 1e-6


def spiral_scan(
    matrix: Shape = (24, 24, 1),
    *,
    interleaves: int | None = None,
    echoes: int = 128,
    echo_spacing_s: float = 1.68e-3,
    temporal_interleaves: int = 1,
    channels: int = 4,
    averages: int = 1,
    snr: float | None = 30.0,
    b0_hz: float = 10.0,
    broadening_hz: float = 4.0,
    lipid: float = 5.0,
    residual_water: float = 0.5,
    fineness: int = 2,
    water_echoes: int | None = None,
    reference_fat: float | None = 1.0,
    path: Literal["spiral", "rosette"] = "spiral",
    eddy: EddyCurrents | None = None,
    seed: int = 0,
) -> Simulation:
    """A square brain slice. Each shot is a train of `echoes` periods, sampled through its rewinders.

    Every path is repeated at `temporal_interleaves` even steps of the echo spacing. `snr` is the first point
    of the brain's NAA singlet over the noise SD in a voxel, were the samples of one echo of all `interleaves`
    spread evenly over k-space; None adds no noise. `broadening_hz` is the range of a smooth extra line width
    (T2*). `b0_hz`, `lipid` and `residual_water` are those of `brain_phantom`.

    The water reference is one average of `water_echoes`: by default `echoes`, and 0 for none. In its scalp,
    the main fat line has `reference_fat` times the area of water; None leaves the fat as weak as `lipid`.
    """
    size, samples = matrix[0], 4 * matrix[0]
    water_echoes = echoes if water_echoes is None else water_echoes
    if tuple(matrix) != (size, size, 1) or path not in ("spiral", "rosette"):
        raise InputError("The matrix must be one square slice, and the path 'spiral' or 'rosette'.")
    if max(echoes, water_echoes) * samples > MAX_SAMPLES:
        raise InputError(f"A readout can hold {MAX_SAMPLES} samples. Simulate fewer echoes.")
    if path == "spiral":
        paths = spiral_paths(size, FOV_MM, interleaves or round(0.4 * size), samples, echo_spacing_s)
    else:
        paths = rosette_paths(size, interleaves or round(np.pi * size / 2), samples)
    grid = Grid(matrix, np.array([FOV_MM, FOV_MM, 10]), np.array([4.0, -12, 22]), oblique_axes(-12, 5, 3))
    phantom = brain_phantom(
        refine(grid, fineness), seed=seed, b0_hz=b0_hz, lipid=lipid, residual_water=residual_water
    )
    rng = np.random.default_rng([seed, 4])
    field = smooth_field(coordinates(phantom.grid.shape), rng, 1.0)
    width_hz = broadening_hz * (field - field.min()) / np.ptp(field)
    phantom = replace(phantom, broadening_hz=width_hz.astype(np.float32))
    sens = coil_sensitivities(phantom.grid.shape, channels, seed)
    variance = (NAA_SINGLET / snr) ** 2 * paths[..., 0].size if snr else 0
    covariance = noise_covariance(channels, seed) * variance
    starts_s = echo_spacing_s * np.arange(temporal_interleaves) / temporal_interleaves

    def acquire(source: Phantom, count: int, repeats: int) -> KSpace:
        shots = encode_periods(source, matrix, paths, count, echo_spacing_s, starts_s, sens, eddy)
        shots = shots.take(np.tile(np.arange(len(shots.data)), repeats))
        for shot in shots.data if snr else ():
            shot += channel_noise(covariance, 1, shots.points, rng)[0]
        return shots

    signal = acquire(phantom, echoes, averages)
    water = acquire(_unsuppressed(phantom, reference_fat), water_echoes, 1) if water_echoes else None
    header = simulated_header(phantom, matrix, path, seed)
    header = replace(
        header,
        trajectory="spiral" if path == "spiral" else "other",
        echo_time_ms=40.0,
        repetition_time_ms=2000.0,
        exam=replace(header.exam, body_part="BRAIN"),
        parameters=header.parameters | {"SamplesPerEcho": samples},
    )
    noise = channel_noise(covariance, 8, 1024, rng) if snr else None
    coils = Volume(sens, phantom.grid.affine, "sens")
    return Simulation(header, phantom, signal, coils, covariance, noise, water)


def encode_periods(
    phantom: Phantom,
    matrix: Shape,
    paths: np.ndarray,
    echoes: int,
    period_s: float,
    starts_s: np.ndarray,
    sens: np.ndarray,
    eddy: EddyCurrents | None = None,
    kz: Sequence[float] = (0.0,),
) -> KSpace:
    """The signal equation of `signal.py`: at each `kz`, each of `paths` (paths, samples, 3) at each start."""
    import finufft

    count, samples = paths.shape[:2]
    shape, channels, dwell_s = phantom.grid.shape[:2], sens.shape[3], period_s / samples
    times_s = np.add.outer(dwell_s * np.arange(samples), np.add.outer(starts_s, period_s * np.arange(echoes)))
    times_s = times_s.reshape(samples, -1)
    k = paths[..., :2].transpose(1, 0, 2).reshape(-1, 2)
    # finufft puts u = 0 at voxel n // 2, which is half a voxel off on an even axis.
    shift = np.exp(-2j * np.pi * k @ [(n // 2 - (n - 1) / 2) / n for n in shape]).astype(np.complex64)
    weights, waves = field_terms(phantom, times_s, eddy)
    waves = np.ascontiguousarray(waves.transpose(0, 2, 1), np.complex64)
    along_z = np.exp(-2j * np.pi * np.outer(kz, voxel_centres(phantom.grid.shape[2]))).astype(np.complex64)
    plan = finufft.Plan(2, shape, len(weights), TOLERANCE, -1, nthreads=1)
    plan.setpts(*np.ascontiguousarray(2 * np.pi * (k / shape).T, float))
    data = np.zeros((len(kz), channels, samples, count, times_s.shape[1]), np.complex64)
    for species in (s for s in phantom.species if s.amplitude.any()):
        fid = species.fid(times_s) * np.prod(matrix) / phantom.grid.size
        basis = waves * fid.astype(np.complex64)[:, None]
        for plane, channel in np.ndindex(len(kz), channels):
            seen = (sens[..., channel] * species.amplitude * along_z[plane]).astype(np.complex64)
            images = np.einsum("txyz,xyz->txy", weights, seen)
            terms = plan.execute(np.ascontiguousarray(images, complex)) * shift
            sampled = np.ascontiguousarray(terms.T, np.complex64).reshape(samples, count, -1)
            data[plane, channel] += sampled @ basis
    trains = data.reshape(len(kz), channels, samples, -1, echoes).transpose(0, 3, 1, 4, 2)
    k = np.tile(np.repeat(paths.astype(np.float32), len(starts_s), axis=0), (len(kz), echoes, 1))
    k[..., 2] = np.repeat(kz, count * len(starts_s))[:, None]
    start_s = np.tile(starts_s, count * len(kz))
    return KSpace(trains.reshape(len(k), channels, -1), k, start_s, np.ones(len(k)), dwell_s)


def _unsuppressed(phantom: Phantom, fat_over_water: float | None) -> Phantom:
    assert phantom.water
    fat = next(s for s in phantom.species if s.name == "lipid")
    if fat_over_water is not None:
        amplitude = fat_over_water * 2 / 3 * phantom.water.amplitude * (phantom.labels == SCALP)
        fat = replace(fat, amplitude=amplitude)
    return replace(phantom, species=(phantom.water, fat))
