"""A simulated scan: its header and readouts, the maps that go with it, and the truth."""

import uuid
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from recon_core.errors import InputError
from recon_core.model.geometry import Grid, Shape
from recon_core.model.header import GAMMA_MHZ_PER_T, Exam, Header
from recon_core.model.kspace import KSpace
from recon_core.model.readout import Flag, Readout, counters, placement
from recon_core.model.volume import Volume
from recon_core.phantoms.hardware import EddyCurrents, channel_noise, coil_sensitivities, noise_covariance
from recon_core.phantoms.phantom import Phantom
from recon_core.phantoms.sampling import full_encodes
from recon_core.phantoms.signal import encode


@dataclass(frozen=True, eq=False)
class Simulation:
    """`signal`, `water` and `reference` hold one shot for each readout, so a repeat is a shot of its own."""

    header: Header
    phantom: Phantom
    signal: KSpace
    sens: Volume
    covariance: np.ndarray  # of the noise in one raw sample
    noise: np.ndarray | None = None  # (readouts, channels, samples)
    water: KSpace | None = None
    reference: KSpace | None = None
    navigator: KSpace | None = None

    @property
    def grid(self) -> Grid:
        """The scan's own grid."""
        return self.phantom.grid.with_shape(self.header.matrix)

    @property
    def mask(self) -> Volume:
        return self.phantom.mask

    @property
    def b0(self) -> Volume | None:
        return self._volume(self.phantom.b0_hz, "b0")

    @property
    def anatomy(self) -> Volume | None:
        return self._volume(self.phantom.anatomy, "anatomy")

    def true_fids(self, *, b0: bool = True) -> dict[int, np.ndarray]:
        """Each label's mean FID without noise, coils or eddy currents. Eddy correction also removes B0."""
        return self.phantom.mean_fids(self.signal.times, b0=b0)

    def true_maps(self) -> dict[str, np.ndarray]:
        """Each species' mean concentration in the scan's voxels."""
        return self.phantom.amplitude_maps(self.header.matrix)

    def readouts(self) -> Iterator[Readout]:
        """Noise, navigators, water reference, reference and signal, as fresh copies on every call."""
        where = placement(self.grid.centre_mm, self.grid.axes)
        for samples in () if self.noise is None else self.noise:
            yield Readout(samples.copy(), self.signal.dwell_s, flags=Flag.NOISE, placement=where)
        for shots, flags, space in (
            (self.navigator, Flag.NAVIGATOR, 0),
            (self.water, Flag.WATER, 0),
            (self.reference, 0, 1),
            (self.signal, 0, 0),
        ):
            if shots is None:
                continue
            edges = np.zeros(len(shots.data), int)
            if shots is self.signal:
                edges[0] |= Flag.FIRST_IN_SLICE
                edges[-1] |= Flag.LAST_IN_SLICE | Flag.LAST_IN_MEASUREMENT
            seen: Counter[tuple[bytes, float]] = Counter()
            for samples, k, start_s, edge in zip(shots.data, shots.k, shots.start_s, edges, strict=True):
                shot = (k.tobytes(), float(start_s))
                yield Readout(
                    samples.copy(),
                    shots.dwell_s,
                    k=k.astype(np.float32),
                    flags=flags | int(edge),
                    counters=counters(average=seen[shot]),
                    placement=where,
                    encoding_space=space,
                    user_float=(1e3 * float(start_s), *(0.0,) * 7),
                )
                seen[shot] += 1

    def _volume(self, data: np.ndarray | None, name: str) -> Volume | None:
        return None if data is None else Volume(data, self.phantom.grid.affine, name)


def simulated_header(phantom: Phantom, matrix: Shape, name: str, seed: int = 0) -> Header:
    """The header of a scan of `phantom`. Its UIDs follow from the name, the matrix and the seed."""

    def uid(purpose: str) -> str:
        return f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, f'mrsinode {purpose} {name} {matrix} {seed}').int}"

    read, phase, thickness = phantom.grid.fov_mm.tolist()
    return Header(
        phantom.frequency_hz,
        matrix,
        (read, phase, thickness),
        phantom.nucleus,
        echo_time_ms=2.3,
        repetition_time_ms=1500.0,
        flip_angle_deg=90.0,
        field_t=round(phantom.frequency_hz * 1e-6 / GAMMA_MHZ_PER_T[phantom.nucleus], 3),
        exam=Exam(
            patient_name="Phantom^Simulated",
            patient_id="SIMULATED",
            sex="O",
            study_uid=uid("study"),
            study_id="1",
            study_date="20000101",
            study_time="120000",
            study_description="Simulated data",
            frame_of_reference_uid=uid("frame"),
            patient_position="HFS",
            protocol_name=name,
            sequence_name="simulated",
            manufacturer="mrsinode",
            model="Simulator",
        ),
        parameters={"MrsinodeFormat": 1},
    )


def simulate(
    phantom: Phantom,
    matrix: Shape,
    k: np.ndarray | None = None,
    *,
    points: int = 512,
    dwell_s: float = 5e-4,
    channels: int = 1,
    sens: np.ndarray | None = None,
    noise_sd: float = 0.0,
    noise_readouts: int = 4,
    water_k: np.ndarray | None = None,
    eddy: EddyCurrents | None = None,
    seed: int = 0,
    name: str = "simulated CSI",
) -> Simulation:
    """Scan `phantom` at the phase encodes `k` (readouts, 3), by default all those of `matrix`.

    `noise_sd` is the SD of one complex sample in a voxel of one channel's image, were every encode
    acquired once. `water_k` adds a water reference. `sens` (x, y, z, channels) replaces the ring of
    `channels` loops.
    """
    if sens is None:
        sens = coil_sensitivities(phantom.grid.shape, channels, seed)
    rng = np.random.default_rng([seed, 1])
    covariance = noise_covariance(sens.shape[3], seed) * noise_sd**2 * np.prod(matrix)
    times_s = np.arange(points) * dwell_s

    def acquire(source: Phantom, encodes: np.ndarray) -> KSpace:
        encodes = np.asarray(encodes, float)
        if encodes.ndim != 2 or encodes.shape[1] != 3 or not len(encodes) or not np.isfinite(encodes).all():
            raise InputError("The encodes must be one or more rows of three numbers: kx, ky and kz.")
        data = encode(source, matrix, encodes, times_s, sens, eddy)
        if noise_sd:
            data += channel_noise(covariance, len(data), points, rng)
        return KSpace.phase_encoded(data, encodes, dwell_s)

    signal = acquire(phantom, full_encodes(matrix) if k is None else k)
    noise = channel_noise(covariance, noise_readouts, points, rng) if noise_sd and noise_readouts else None
    header, water = simulated_header(phantom, matrix, name, seed), None
    if water_k is not None:
        if phantom.water is None:
            raise InputError("This phantom has no water, so it cannot give a water reference.")
        water = acquire(replace(phantom, species=(phantom.water,)), water_k)
    coils = Volume(sens, phantom.grid.affine, "sens")
    return Simulation(header, phantom, signal, coils, covariance, noise, water)
