"""Scans of the hard phantom. All encodings share the coils, the timing and the noise per root hertz."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from recon_core.errors import InputError
from recon_core.model.geometry import Shape, lattice
from recon_core.model.kspace import KSpace
from recon_core.model.volume import Volume
from recon_core.phantoms.hard.head import HardHead
from recon_core.phantoms.hard.spectra import SEQUENCE
from recon_core.phantoms.hardware import channel_noise, coil_sensitivities, noise_covariance
from recon_core.phantoms.moving import acquire_paths
from recon_core.phantoms.paths import spiral_paths
from recon_core.phantoms.phantom import Phantom
from recon_core.phantoms.rapid import blipped_paths
from recon_core.phantoms.sampling import full_encodes
from recon_core.phantoms.simulation import Simulation, simulated_header
from recon_core.phantoms.spice import MAX_SAMPLES
from recon_core.phantoms.spiral import encode_periods
from recon_core.phantoms.trains import encode_trains
from recon_core.rapid.order import Order

REPETITION_S, DWELL_S = 1.5, 5e-4
Encoding = Callable[[Phantom], KSpace]  # gives shots without noise or drift


def scan_time_s(scan: Simulation) -> float:
    """Of the signal and its reference FID or training data. The water reference is not counted."""
    return REPETITION_S * sum(len(shots.data) for shots in (scan.signal, scan.reference) if shots)


@dataclass(frozen=True, eq=False)
class Scanner:
    """Each method gives one scan, which has noise readouts and one average of water.

    `noise_mm` is the SD of one complex sample of `DWELL_S` in one channel, in mM of protons in 1 ml. So a
    smaller voxel, a faster ADC and a shorter scan each cost what they would. `points` is the length of a FID
    that is sampled every `DWELL_S`. The frequency is set after the water reference and drifts from then on.
    """

    head: HardHead
    matrix: Shape = (24, 24, 1)
    channels: int = 8
    points: int = 1024
    noise_mm: float = 100.0
    noise_seed: int = 0

    def __post_init__(self) -> None:
        fine = self.head.phantom.grid.shape
        if any(n < 1 or own % n for own, n in zip(fine, self.matrix, strict=True)):
            raise InputError(f"The matrix {self.matrix} must divide the phantom's, {fine}.")

    @cached_property
    def sens(self) -> np.ndarray:
        """The loops keep their places around the head, however thin the slab.

        Whitened and combined, they have a gain of 1 everywhere, so that a fitted amplitude is in mM.
        """
        grid = self.head.phantom.grid
        margin = max(0, round(grid.shape[2] * (grid.fov_mm[0] / grid.fov_mm[2] - 1) / 2))
        cube = coil_sensitivities(
            (*grid.shape[:2], grid.shape[2] + 2 * margin), self.channels, self.head.seed
        )
        maps = cube[:, :, margin : margin + grid.shape[2]]
        whitening = np.linalg.inv(np.linalg.cholesky(noise_covariance(self.channels, self.head.seed)))
        return (maps / np.linalg.norm(maps @ whitening.T, axis=-1, keepdims=True)).astype(np.complex64)

    def csi(self, k: np.ndarray | None = None) -> Simulation:
        """The encodes `k` (readouts, 3), by default all: for CSI, SLAM and SLIM. The water has the same."""
        encoding = self._paths(np.asarray(full_encodes(self.matrix) if k is None else k)[:, None])
        return self._scan("CSI", encoding, encoding)

    def rapid(
        self, factor: int = 8, *, blip_axis: int = 1, order: Order = "centric", blipped_water: bool = False
    ) -> Simulation:
        """RAPID-SI with its reference FID. The water is full CSI, or blipped like the signal."""
        blipped = self._paths(blipped_paths(self.matrix, factor, self.points, blip_axis, order=order))
        water = blipped if blipped_water else self._paths(full_encodes(self.matrix)[:, None])
        return self._scan("RAPID-SI", blipped, water, self._paths(np.zeros((1, 1, 3))))

    def spice(
        self,
        training: Shape = (12, 12, 1),
        *,
        echoes: int = 128,
        echo_spacing_s: float = 1.6e-3,
        averages: int = 1,
    ) -> Simulation:
        """Bipolar EPSI along read without ramps, after CSI of the `training` encodes. The water is EPSI."""
        kx, ky, kz = (np.arange(n, dtype=float) - n // 2 for n in self.matrix)
        _require_readout(echoes * len(kx))
        train, dwell_s = np.resize(np.append(kx, kx[::-1]), echoes * len(kx)), echo_spacing_s / len(kx)
        k = np.zeros((len(ky) * len(kz), len(train), 3), np.float32)
        k[..., 0], k[..., 1:] = train, lattice([ky, kz])[:, None]

        def trains(source: Phantom) -> KSpace:
            times_s = dwell_s * np.arange(len(train))
            data = encode_trains(source, self.matrix, train, ky, kz, times_s, self.sens, self.head.eddy)
            return KSpace(data, k, np.zeros(len(k)), np.ones(len(k)), dwell_s)

        scan = self._scan("SPICE", trains, trains, self._paths(full_encodes(training)[:, None]), averages)
        header = replace(scan.header, reference_matrix=training, trajectory="epi")
        return replace(scan, header=header.having(samples_per_echo=len(kx)))

    def spiral(
        self,
        interleaves: int | None = None,
        *,
        echoes: int = 256,
        echo_spacing_s: float = 1.68e-3,
        averages: int = 1,
    ) -> Simulation:
        """Spirals, in a stack along slice for a 3D matrix. The water has the same."""
        size, across, planes = self.matrix
        if size != across:
            raise InputError(f"A spiral needs a square matrix, not {size} × {across}.")
        samples, fov_mm = 4 * size, float(self.head.phantom.grid.fov_mm[0])
        _require_readout(echoes * samples)
        paths = spiral_paths(size, fov_mm, interleaves or round(0.4 * size), samples, echo_spacing_s)
        kz = [float(plane - planes // 2) for plane in range(planes)]

        def periods(source: Phantom) -> KSpace:
            return encode_periods(
                source, self.matrix, paths, echoes, echo_spacing_s, np.zeros(1), self.sens, self.head.eddy, kz
            )

        scan = self._scan("spiral", periods, periods, averages=averages)
        header = replace(scan.header, trajectory="spiral")
        return replace(scan, header=header.having(samples_per_echo=samples))

    def _paths(self, k: np.ndarray) -> Encoding:
        return lambda source: acquire_paths(
            source, self.matrix, k, DWELL_S, self.points, sens=self.sens, eddy=self.head.eddy
        )

    def _scan(
        self,
        name: str,
        signal: Encoding,
        water: Encoding,
        reference: Encoding | None = None,
        averages: int = 1,
    ) -> Simulation:
        phantom, seed = self.head.phantom, self.head.seed
        rng = np.random.default_rng([seed, self.noise_seed, 6])
        voxel_ml = phantom.grid.fov_mm.prod() / np.prod(self.matrix) / 1000
        density = noise_covariance(self.channels, seed) * (self.noise_mm / voxel_ml) ** 2 * DWELL_S

        def received(shots: KSpace, first: int | None) -> KSpace:
            """In place. `first` counts the shots since the frequency was set; None is no drift."""
            for number, shot in enumerate(shots.data):
                if first is not None:
                    hz = self.head.drift_hz_per_min * (first + number) * REPETITION_S / 60
                    shot *= np.exp(2j * np.pi * hz * shots.times)
                if self.noise_mm:
                    shot += channel_noise(density / shots.dwell_s, 1, shots.points, rng)[0]
            return shots

        assert phantom.water
        fat = tuple(own for own in phantom.species if own.name == "lipid")
        unsuppressed = received(water(replace(phantom, species=(phantom.water, *fat))), None)
        before = received(reference(phantom), 0) if reference else None
        shots = signal(phantom)
        shots = shots.take(np.tile(np.arange(len(shots.data)), averages))
        shots = received(shots, len(before.data) if before else 0)
        covariance = density / shots.dwell_s
        noise = channel_noise(covariance, 8, 1024, rng) if self.noise_mm else None

        header = simulated_header(phantom, self.matrix, f"hard {name}", seed)
        header = replace(
            header,
            echo_time_ms=1e3 * SEQUENCE.echo_s,
            repetition_time_ms=1e3 * REPETITION_S,
            exam=replace(header.exam, body_part="BRAIN"),
        ).having(
            localisation=SEQUENCE.kind,
            echo_intervals_ms=[1e3 * own for own in SEQUENCE.echoes_s],
        )
        coils = Volume(self.sens, phantom.grid.affine, "sens")
        return Simulation(header, phantom, shots, coils, covariance, noise, unsuppressed, before)


def _require_readout(samples: int) -> None:
    if samples > MAX_SAMPLES:
        raise InputError(f"A readout can hold {MAX_SAMPLES} samples. Simulate fewer echoes.")
