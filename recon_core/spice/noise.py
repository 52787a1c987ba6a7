"""The noise map: from the fit made linear about its solution, and from a replica with more noise.

The linear fit is solved for many draws, so AᴴA is replaced by its diagonal in k-space, under the coils' gain.
"""

from dataclasses import dataclass, replace

import numpy as np

from recon_core.model.kspace import KSpace
from recon_core.spectral.noise import Band
from recon_core.spice.coefficients import Edges, lengths
from recon_core.spice.subspace import Subspace
from recon_core.subspace.solvers import Map, conjugate_gradients

DRAWN_VOXELS, MOST_DRAWS = 40_000, 16  # a large grid gets fewer draws, and an average over neighbours
ITERATIONS = 25
EARLY_S = 0.1
FAINT = 0.2  # of the tallest line, below which a frequency holds none
FUSED = 30.0  # the stiffness of an edge without a step, over that of the l2 fit


@dataclass(frozen=True, eq=False)
class Sampling:
    """In k-space (voxels, rank): AᴴWA, and the variance of AᴴWn. `gain` (voxels, 1) is the coils'."""

    density: np.ndarray
    variance: np.ndarray
    gain: np.ndarray


def l2_curvature(edges: Edges, weight: float) -> Map:
    """The penalty's Hessian, acting on differences (axes, voxels, rank)."""
    stiffness = np.float32(weight) * edges.weights**2
    return lambda steps: stiffness * steps


def l1_curvature(edges: Edges, weight: float, coupling: float, x: np.ndarray) -> Map:
    """The same at `x`. A step grows and shrinks freely, and is harder to turn the smaller it is."""
    found = edges.differences(x)
    length = lengths(found)
    pull = np.float32(weight) * edges.weights
    least = pull / np.float32(FUSED * coupling)
    stiffness, way = pull / np.hypot(length, least), found / np.hypot(length, least)

    def curvature(steps: np.ndarray) -> np.ndarray:
        along = np.einsum("avl,avl->av", way.view(np.float32), steps.view(np.float32))
        return stiffness * (steps - way * along[..., None])

    return curvature


def coefficient_variance(sampling: Sampling, edges: Edges, curvature: Map, stiffness: float) -> np.ndarray:
    """(voxels, rank). `stiffness` is a typical value of the curvature."""
    density, gain = sampling.density.astype(np.float32), sampling.gain.astype(np.float32)
    response = (1 / (density + stiffness * edges.spectrum + 1e-6 * density.max(axis=0))).astype(np.float32)
    random, total = np.random.default_rng(0), np.zeros(density.shape)
    draws = int(np.clip(DRAWN_VOXELS // len(density), 1, MOST_DRAWS))
    for _ in range(draws):
        white = np.exp(2j * np.pi * random.random(density.shape)).astype(np.complex64)
        x, _ = conjugate_gradients(
            lambda x: (
                gain * edges.filtered(gain * x, density) + edges.adjoint(curvature(edges.differences(x)))
            ),
            gain * edges.filtered(white, np.sqrt(sampling.variance).astype(np.float32)),
            preconditioner=lambda x: edges.filtered(x, response),
            iterations=ITERATIONS,
            tolerance=1e-2,
        )
        total += np.abs(x) ** 2 / draws
    return np.abs(edges.filtered(total, np.exp(-edges.spectrum / draws)))


@dataclass(frozen=True, eq=False)
class Window:
    """The start of the FIDs, within a band, over which noise is stated.

    SPICE's noise has the shape of its functions, so most times and frequencies have next to none. This is
    where a fit finds its amplitudes. Without a band it is the lines of the strongest function.
    """

    times_s: np.ndarray
    band_hz: Band | None

    def of(self, coefficients: np.ndarray, subspace: Subspace) -> np.ndarray:
        """The spectra (voxels, bins), on the scale on which white noise keeps its SD."""
        points = max(int(np.sum(self.times_s - self.times_s[0] < EARLY_S - 1e-9)), 2)
        spectra, dwell_s = (
            np.fft.fft(subspace.functions[:, :points], norm="ortho"),
            self.times_s[1] - self.times_s[0],
        )
        if self.band_hz is None:
            height = np.abs(spectra[0])
            return coefficients @ spectra[:, height > FAINT * height.max()]
        above = (np.fft.fftfreq(points, dwell_s) - self.band_hz[0]) % (1 / dwell_s)
        return coefficients @ spectra[:, above <= max(self.band_hz[1] - self.band_hz[0], above.min())]


def linear_power(
    coefficients: np.ndarray, variance: np.ndarray, subspace: Subspace, window: Window
) -> np.ndarray:
    """The mean noise power in the window (voxels,): that of the coefficients, and that of the functions."""
    rank = variance.shape[1]
    shares = np.mean(np.abs(window.of(np.eye(rank), subspace)) ** 2, axis=1)
    doubt = np.minimum(subspace.noise / np.maximum(subspace.singular_values[:rank], 1e-30), 1)
    return variance @ shares + np.abs(coefficients).astype(float) ** 2 @ doubt**2


def with_noise(kspace: KSpace, sd: float, random: np.random.Generator) -> KSpace:
    """With white noise of this SD in each readout."""
    data = random.standard_normal((*kspace.data.shape, 2), np.float32).view(np.complex64)[..., 0]
    data *= (sd / np.sqrt(2 * kspace.repeats)).astype(np.float32)[:, None, None]
    return replace(kspace, data=np.add(data, kspace.data, out=data))


def replica_power(change: np.ndarray, linear: np.ndarray, edges: Edges) -> np.ndarray:
    """The `linear` power, times the local factor by which one draw's `change` (voxels, bins) exceeds it."""
    linear = np.maximum(linear, 1e-6 * linear.max() + np.finfo(float).tiny)
    factor = np.sqrt(np.mean(np.abs(change).astype(float) ** 2, axis=1) / linear)
    return linear * np.abs(edges.filtered(factor[:, None], np.exp(-edges.spectrum)))[:, 0] ** 2
