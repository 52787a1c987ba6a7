"""Sparse deconvolution of the paper's slice, against its acquisition time and against per-frame NUFFTs."""

import subprocess
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import finufft
import numpy as np

from benchmarks.bench_spice import MRSINODE
from benchmarks.harness import Row, best_of, process_cost
from benchmarks.validation.sparse import SAMPLES, SIDE, coarse
from recon_core.fourier.periodic import as_series
from recon_core.parallel import cores
from recon_core.phantoms.brain import BRAIN, TUMOUR
from recon_core.phantoms.presets import spiral
from recon_core.sparse.normal import Dense, Encoding
from recon_core.sparse.solve import Problem

ACQUISITION_S, FRAMES = 288.0, 16
SUPPORT_RADIUS = 28  # voxels: the head and its border


def whole_slice() -> Row:
    with TemporaryDirectory() as folder:
        scan = Path(folder) / "scan"
        subprocess.run([*MRSINODE, "simulate", "spiral", "-o", scan], check=True, stdout=subprocess.DEVNULL)
        command = ["recon", scan / "scan.h5", "--method", "sparse", "-o", Path(folder) / "out"]
        seconds = process_cost([*MRSINODE, *command])[0]
    return Row("Sparse, 60 × 60 × 256, 12 channels, file to files", seconds, ACQUISITION_S, "the scan", 10)


def nufft_seconds(encoding: Encoding, spectra: np.ndarray) -> float:
    """For the normal operator on one frame, with plans made beforehand, in single precision."""
    sens, (x, y) = encoding.sens.T, np.unravel_index(encoding.voxels, (SIDE, SIDE))
    plans = [
        finufft.Plan(kind, (SIDE, SIDE), len(sens), 1e-4, sign, "complex64", nthreads=cores())
        for kind, sign in ((2, -1), (1, 1))
    ]
    for plan in plans:
        plan.setpts(*np.ascontiguousarray(2 * np.pi / SIDE * encoding.series.k[:, 0, :2].T, np.float32))
    images, weights = np.zeros((len(sens), SIDE, SIDE), np.complex64), encoding.weights.astype(np.float32)

    def normal(frame: np.ndarray) -> np.ndarray:
        images[:, x, y] = sens * frame
        return np.sum(plans[1].execute(plans[0].execute(images) * weights)[:, x, y] * sens.conj(), axis=0)

    expected = encoding.matrix(0) @ spectra[:, 0]
    if np.linalg.norm(normal(spectra[:, 0]) - expected) > 1e-2 * np.linalg.norm(expected):
        raise ArithmeticError("The baseline is not the solver's operator.")
    return best_of(lambda: [normal(frame) for frame in spectra.T[:FRAMES]]) / FRAMES


def iterations() -> Iterator[Row]:
    """The baseline counts only its NUFFTs, and as many steps as ours, though it does not eliminate lipid."""
    scan = spiral(averages=1)
    series = as_series(scan.signal, SAMPLES)
    brain = coarse(np.isin(scan.phantom.labels, (BRAIN, TUMOUR))).ravel() > 0
    head = np.hypot(*(np.indices((SIDE, SIDE)) - (SIDE - 1) / 2)).ravel() <= SUPPORT_RADIUS
    voxels = np.concatenate([np.flatnonzero(brain), np.flatnonzero(head & ~brain)])
    sens = coarse(scan.sens.data).reshape(SIDE**2, -1)[voxels]
    encoding = Encoding(series, scan.grid.shape, voxels, int(brain.sum()), sens, (-240.0, -240.0))
    rhs = encoding.adjoint(np.fft.fft(series.data, norm="ortho"))
    line_shape = np.exp(np.outer(coarse(scan.phantom.rate_per_s).ravel()[brain], series.times))
    noise_sd = float(np.sqrt(scan.covariance[0, 0].real / len(series.data)))

    started = perf_counter()
    normal = Dense(encoding)
    problem = Problem(normal, normal.reduce(rhs), line_shape.astype("c8"), np.abs(encoding.hz) > 50, noise_sd)
    built = perf_counter()
    steps = problem.solve(0.2, 0.1, 10).steps
    solved = perf_counter()
    baseline_s = series.points * nufft_seconds(encoding, rhs)
    name = f"per-frame NUFFTs, scaled from {FRAMES} of {series.points} frames"
    yield Row("Sparse: one iteration", (solved - built) / steps, baseline_s, name, 5)
    yield Row(f"Sparse: the matrix and {steps} iterations", solved - started, steps * baseline_s, name, 5)


def measure() -> Iterator[Row]:
    yield whole_slice()
    yield from iterations()
