"""Time-varying SLAM against a pseudo-inverse for each time point, and SLIM on a 1 mm whole-head mask."""

import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np

from benchmarks.harness import Row, best_of, process_cost
from protocols.mrd.files import write_hdf5
from protocols.nifti import write_volume
from recon_core.compartments.slam import Sources, solve_slam, solve_slam_star
from recon_core.fourier.encoding import central_encodes
from recon_core.model.geometry import Grid
from recon_core.model.volume import Volume
from recon_core.phantoms.brain import brain_phantom
from recon_core.phantoms.phantom import oblique_axes
from recon_core.phantoms.simulation import simulate

SHAPE, COILS, POINTS = (33, 27, 1), 32, 1024
EVERY = 256  # the plain loop runs on one time point in this many, and its time is scaled
THRESHOLD = 0.02


def time_varying() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    k, u = central_encodes((5, 5, 1)), Sources.on_grid(np.zeros(1), SHAPE, 1).u
    member = np.digitize(np.linalg.norm(u - [0.05, -0.03, 0], axis=1), [0.1, 0.25, 0.38, 0.45])
    sources = Sources.on_grid(member, SHAPE, 5)
    angle = 2 * np.pi * np.arange(COILS) / COILS
    sens = (0.2 / (u[:, :1] + 1j * u[:, 1:2] - 0.8 * np.exp(1j * angle))).astype(np.complex64)
    phase = np.outer(1 + u @ [3, -2, 0], np.exp(-np.arange(POINTS) / 300))
    eddy = np.exp(1j * phase).astype(np.complex64)
    data = rng.standard_normal((len(k) * COILS, 1, 2 * POINTS), np.float32).view(np.complex64)
    encoding = (np.exp(-2j * np.pi * k @ u.T)[:, None] * sens.T).reshape(-1, len(u)).astype(np.complex64)
    b = (member[:, None] == np.arange(5)).astype(np.float32)

    def plain(star: bool, t: int) -> np.ndarray:
        model = encoding * eddy[:, t]
        if star:
            return sources.averaging() @ (np.linalg.pinv(model, THRESHOLD) @ data[:, 0, t])
        return np.linalg.pinv(model @ b) @ data[:, 0, t]

    def ours(star: bool) -> np.ndarray:
        weights = np.ones(len(k))
        if star:
            return solve_slam_star(k, weights, sources, SHAPE, sens, eddy, THRESHOLD).apply(data)
        return solve_slam(k, weights, sources, sens, eddy, THRESHOLD).apply(data)

    for name, star, every in (("SLAM", False, 1), ("SLAM*", True, EVERY)):
        started = perf_counter()
        wanted = np.transpose([plain(star, t) for t in range(0, POINTS, every)])
        baseline = (perf_counter() - started) * every
        np.testing.assert_allclose(ours(star)[:, 0, ::every], wanted, atol=1e-3 * np.abs(wanted).max())
        yield Row(
            f"Time-varying {name}, {len(encoding)} signals × {len(u)} voxels × {POINTS} points",
            best_of(partial(ours, star)),
            baseline,
            "pinv at each time" + f" (scaled from {POINTS // every})" * (every > 1),
            8,
        )


def head_mask() -> Volume:
    """Scalp, brain and a lesion in 256³ voxels of 1 mm."""
    x, y, z = np.ogrid[-128:128, -128:128, -128:128]
    radius = (x / 75) ** 2 + ((y + 5) / 92) ** 2 + ((z - 8) / 80) ** 2
    data = (radius < 1).astype(np.uint8) + (radius < 0.8)
    data[(x - 25) ** 2 + (y + 30) ** 2 + (z - 15) ** 2 < 18**2] = 3
    return Volume(data, Grid((256, 256, 256), np.full(3, 256.0)).affine)


def write_head(folder: Path) -> None:
    grid = Grid((32, 32, 16), np.array([220.0, 220, 200]), np.array([4.0, -7, 9]), oblique_axes(-14, 9, 21))
    scan = simulate(brain_phantom(grid, seed=1), (16, 16, 8), noise_sd=0.1)
    mask = head_mask()
    write_hdf5(folder / "scan.h5", scan.header, scan.readouts())
    write_volume(folder / "mask.nii.gz", mask.data, mask.affine)


def whole_head() -> Iterator[Row]:
    with TemporaryDirectory() as name:
        with ProcessPoolExecutor(1) as pool:  # a command's peak memory is never below its parent's
            pool.submit(write_head, folder := Path(name)).result()
        command = [
            sys.executable,
            "-m",
            "mrsinode",
            "recon",
            folder / "scan.h5",
            "--mask",
            folder / "mask.nii.gz",
        ]
        slim, slam = (process_cost([*command, "--method", m, "-o", folder / m]) for m in ("slim", "slam"))
    task = "`recon --method slim`, 16 × 16 × 8 encodes, 256³ mask"
    yield Row(task, slim[0], slam[0], "`slam` on the same files")
    yield Row(f"{task}, memory", slim[1], slam[1], "`slam` on the same files", unit="GB")


def measure() -> Iterator[Row]:
    yield from whole_head()
    yield from time_varying()
