"""RAPID-SI's regional errors: `python -m benchmarks.validation.rapid`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from benchmarks.harness import print_table
from recon_core.model.geometry import Shape
from recon_core.model.kspace import KSpace
from recon_core.rapid.order import Order, partition_lines
from recon_core.rapid.pipeline import RapidResult, joint, published

POINTS, DWELL_S, MHZ = 512, 5e-4, 123.25
SETTINGS: dict[str, Any] = {"frequency_hz": MHZ * 1e6, "centre_ppm": 4.65, "nucleus": "1H", "points": POINTS}
TIMES_S = np.arange(POINTS) * DWELL_S
LINES = (  # ppm, width in Hz, amplitude in each region
    (2.01, 3.0, (2.23, 1.2)),
    (3.03, 3.5, (1.06, 0.8)),
    (3.21, 3.0, (0.9, 1.5)),
    (3.56, 4.0, (0.64, 0.8)),
    (1.29, 3.0, (0.1, 0.4)),
    (1.34, 3.0, (0.1, 0.4)),
)
DRAWS = 16
SNRS = (2.5, 8.0, 30.0)


def fid(ppm: float, width_hz: float) -> np.ndarray:
    return np.exp((2j * np.pi * (ppm - 4.65) * MHZ - np.pi * width_hz) * TIMES_S)


@dataclass(frozen=True, eq=False)
class Study:
    """Noise-free full k-space (encodes, channels, time), and what Fourier CSI gives without the field."""

    shape: Shape
    k: np.ndarray
    signal: np.ndarray
    water: np.ndarray
    truth: np.ndarray
    b0_hz: np.ndarray
    regions: tuple[np.ndarray, np.ndarray]
    sens: np.ndarray

    def partitioned(self, data: np.ndarray, factor: int, axis: int = 1, order: Order = "centric") -> KSpace:
        length, lines = POINTS // factor, partition_lines(self.shape[axis], factor, order)
        window = np.argsort(lines.ravel()) % factor
        first = window[self.k[:, axis].astype(int) + self.shape[axis] // 2] * length + 2
        kept = np.take_along_axis(data, (first[:, None] + np.arange(length - 2))[:, None], axis=2)
        return KSpace(
            kept.astype(np.complex64), self.k[:, None], first * DWELL_S, np.ones(len(first)), DWELL_S
        )

    def scan(
        self, factor: int, snr: float, seed: int = 0, axis: int = 1, order: Order = "centric"
    ) -> tuple[KSpace, KSpace]:
        """Partitions and reference. The SNR is NAA's amplitude over the SD of a sample of a CSI voxel."""
        rng, sd = np.random.default_rng(seed), LINES[0][2][0] * np.sqrt(len(self.k) / 2) / snr

        def noisy(part: KSpace) -> KSpace:
            noise = rng.standard_normal((*part.data.shape, 2)) @ np.array([sd, 1j * sd])
            return replace(part, data=(part.data + noise).astype(np.complex64))

        centre = ~self.k.any(axis=1)
        reference = KSpace.phase_encoded(self.signal[centre], self.k[centre], DWELL_S)
        return noisy(self.partitioned(self.signal, factor, axis, order)), noisy(reference)

    def errors(self, result: RapidResult) -> np.ndarray:
        """Per cent (regions, NAA Cr Cho), from a fit of the true line shapes to each region's mean."""
        shapes = [fid(ppm, width) for ppm, width, _ in LINES] + [fid(1.3, 25.0)]
        shapes += [fid(4.65, 6.0) * TIMES_S**n for n in range(4)]
        ours, true = (
            np.abs(
                np.linalg.lstsq(
                    np.array(shapes).T, np.array([image[r].mean(axis=0) for r in self.regions]).T
                )[0][:3]
            )
            for image in (result.image, self.truth)
        )
        return 100 * (ours / true - 1).T


def study(
    shape: Shape = (16, 16, 1),
    b0_hz: float = 0.0,
    *,
    random: bool = False,
    water: float = 0.0,
    lipid: float = 0.0,
    channels: int = 1,
    fine: int = 3,
) -> Study:
    """An off-centre ellipse of two textured regions in a ring of lipid, on a grid `fine` times finer in
    plane.

    A smooth field reaches ±`b0_hz` in the ellipse. A random one spans `b0_hz`, drawn for each voxel.
    """
    sizes = (shape[0] * fine, shape[1] * fine, shape[2])
    centres = [(np.arange(n) - (n - 1) / 2) / n for n in sizes]
    x, y, z = np.meshgrid(*centres, indexing="ij")
    radius = np.hypot((x - 0.02) / 0.36, (y + 0.015) / 0.39)
    second = (radius < 1) & (x + 0.8 * y > 0.08)
    first = (radius < 1) & ~second
    field = x + 0.7 * y + 1.5 * x * y - 1.2 * y**2 + 0.2 * z
    field -= field[radius < 1].mean()
    field *= b0_hz / np.abs(field[radius < 1]).max()
    if random:
        field = np.kron(np.random.default_rng(1).uniform(-0.5, 0.5, shape) * b0_hz, np.ones((fine, fine, 1)))
    density = np.zeros((*sizes, POINTS), np.complex64)
    for n, (ppm, width, (one, two)) in enumerate(LINES):
        density += ((one * first + two * second) * (1 + 0.1 * np.sin(9 * x - 7 * y + n)))[..., None] * fid(
            ppm, width
        )
    pure = ((radius < 1) * (1 + 0.5 * x))[..., None] * fid(4.65, 6.0)
    density += 2.23 * (water * pure + lipid * (np.abs(radius - 1.13) < 0.05)[..., None] * fid(1.3, 25.0))
    angles = 2 * np.pi * np.arange(channels) / channels
    sens = np.exp(
        (1.5 + 1j) * (x[..., None] * np.cos(angles) + y[..., None] * np.sin(angles)) * (channels > 1)
    )
    sens /= np.linalg.norm(sens, axis=-1, keepdims=True)
    steps = [np.arange(n) - n // 2 for n in shape]
    waves = [np.exp(-2j * np.pi * np.outer(s, u)) for s, u in zip(steps, centres, strict=True)]
    back = [
        np.exp(2j * np.pi * np.outer(np.arange(n) - (n - 1) / 2, s) / n) / n
        for s, n in zip(steps, shape, strict=True)
    ]

    def along(matrices: list[np.ndarray], values: np.ndarray) -> np.ndarray:
        return np.einsum("ax,by,cz,xyzt->abct", *matrices, values, optimize=True)

    def encoded(values: np.ndarray) -> np.ndarray:
        values = values * np.exp(2j * np.pi * field[..., None] * TIMES_S) / fine**2
        return np.stack(
            [along(waves, values * sens[..., [c]]).reshape(-1, POINTS) for c in range(channels)], 1
        )

    def coarse(values: np.ndarray) -> np.ndarray:
        return values[fine // 2 :: fine, fine // 2 :: fine].reshape(-1, *values.shape[3:])

    return Study(
        shape,
        np.stack(np.meshgrid(*steps, indexing="ij"), axis=-1).reshape(-1, 3).astype(float),
        encoded(density),
        encoded(pure),
        along(back, along(waves, density)).reshape(-1, POINTS) / fine**2,
        coarse(field),
        (coarse(first), coarse(second)),
        coarse(sens),
    )


def solve(
    case: Study, solver: str, factor: int, snr: float, seed: int = 0, order: Order = "centric"
) -> RapidResult:
    scan = case.scan(factor, snr, seed, order=order)
    if solver == "joint":
        return joint(*scan, case.shape, case.b0_hz, **SETTINGS)
    return published(*scan, case.shape, **SETTINGS)


def cells(case: Study, solver: str, factor: int, order: Order) -> list[str]:
    """The worse region's errors at each SNR, marked where the solver warns."""
    results = [solve(case, solver, factor, snr, order=order) for snr in SNRS]
    return [
        " / ".join(f"{e:.1f}" for e in np.abs(case.errors(r)).max(axis=0)) + " !" * r.doubtful
        for r in results
    ]


def noise_ratios(case: Study, solver: str, results: list[RapidResult], snr: float) -> list[str]:
    """Stated over found in the object's voxels: for a sample, and for the amplitudes of NAA, Cr and Cho."""
    inside, sd = case.regions[0] | case.regions[1], LINES[0][2][0] * np.sqrt(len(case.k)) / snr
    images = np.array([result.image[inside] for result in results])
    inverse = np.linalg.pinv([fid(ppm, width) for ppm, width, _ in LINES])[:, :3]
    noise, fit = (
        sd * np.mean([getattr(r, name)[inside] for r in results], axis=0)
        for name in ("noise_gain", "fit_gain")
    )
    ratios = [noise / np.sqrt(images.var(axis=0, ddof=1).mean(axis=1))]
    ratios += list(
        (np.outer(fit, np.linalg.norm(inverse, axis=0)) / (images @ inverse).std(axis=0, ddof=1)).T
    )
    return [solver, *("{:.2f} ({:.2f} – {:.2f})".format(*np.percentile(own, [50, 5, 95])) for own in ratios)]


def main() -> None:
    every, both = (2, 4, 8, 16), ("published", "joint")
    still, smooth = study(), study(b0_hz=8)
    plan: tuple[tuple[str, Study, tuple[str, ...], tuple[int, ...], Order], ...] = (
        ("none", still, both[:1], every, "centric"),
        ("none", still, both[:1], (8, 16), "sequential"),
        ("none; water, lipid", study(water=100, lipid=10), both[:1], (8,), "centric"),
        ("random, 8 Hz", study(b0_hz=8, random=True), both, every, "centric"),
        ("smooth, ±3 Hz", study(b0_hz=3), both[:1], (8,), "centric"),
        ("smooth, ±8 Hz", smooth, both, every, "centric"),
        ("smooth, ±8 Hz", smooth, both[1:], (4, 8), "sequential"),
        ("smooth, ±8 Hz; water, lipid", study(b0_hz=8, water=100, lipid=10), both[1:], (8,), "centric"),
    )
    print_table(
        ["B0", "Solver", "Order", "R", *(f"SNR {snr:g}" for snr in SNRS)],
        (
            [name, solver, order, factor, *cells(case, solver, factor, order)]
            for name, case, solvers, factors, order in plan
            for solver in solvers
            for factor in factors
        ),
    )
    cases = {"published": still, "joint": smooth}
    draws = {name: [solve(own, name, 8, 8.0, 1 + n) for n in range(DRAWS)] for name, own in cases.items()}
    worst = [np.abs(smooth.errors(result)).max() for result in draws["joint"]]
    print(f"\nJoint, R = 8, SNR 8, ±8 Hz, worst error of each draw: {', '.join(f'{e:.1f}' for e in worst)}\n")
    print_table(
        ["Solver", "A sample", "NAA", "Cr", "Cho"],
        (noise_ratios(own, name, draws[name], 8.0) for name, own in cases.items()),
    )


if __name__ == "__main__":
    main()
