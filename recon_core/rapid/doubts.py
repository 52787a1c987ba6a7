"""Errors that no residual shows, each as a figure that can be judged."""

from dataclasses import dataclass

import numpy as np

from recon_core.fourier.encoding import K_TOLERANCE
from recon_core.rapid.joint import Solution
from recon_core.rapid.model import Problem
from recon_core.rapid.noise import main_lines
from recon_core.rapid.poles import exponentials
from recon_core.rapid.prior import BROAD, TISSUE

REGION_K = 1.5  # cycles per FOV: the width in k-space of the regions whose mean is judged
EARLY_S = 0.065
MOST_SCATTER, MOST_LIPID, MOST_DEPHASED = 0.045, 1.0, 0.02
MOST_GROWTH, MOST_GROWTH_ADRIFT = 2.0, 1.5
ALL_OF_K = 0.4  # the published solver's scatter, as it sums over k, on the scale of the joint solve's


@dataclass(frozen=True)
class Doubts:
    scatter: float  # the relative SD of a main line in a region
    lipid: float  # the height of the broad lines over that of the narrow ones, in the whole image
    growth: float = 0.0  # of the object's detail from partition to partition, without a field map
    dephased: float = 0.0  # the share of the tissue that the field halves within `EARLY_S`


def published_doubts(
    problem: Problem, rates: np.ndarray, k: np.ndarray, amplitudes: np.ndarray, covariance: np.ndarray
) -> Doubts:
    """`amplitudes` (encodes, channels, lines) end with those at k = 0."""
    times_s = problem.reference.times
    basis, narrow = exponentials(rates, times_s), problem.is_narrow(rates)
    main = np.linalg.pinv(main_lines(rates, problem.power(basis) * narrow, times_s)) @ basis * narrow
    power = np.sum(np.abs(amplitudes @ main.T) ** 2, axis=1)
    noise = problem.sd**2 * np.einsum("ml,kln,mn->km", main, covariance, main.conj()).real
    region = np.exp(-np.sum(k**2, axis=1) / REGION_K**2)
    scatter = ALL_OF_K * np.sqrt(region @ noise / (2 * power[-1] + 1e-300)).max()
    broad = ~narrow & ~problem.is_water(rates)
    lipid = _height(amplitudes * broad, basis) / _height(amplitudes * narrow, basis)
    growth = _growth(problem, k[:-1], power[:-1, 0], problem.partitions.channels * noise[:-1, 0])
    return Doubts(float(scatter), lipid, growth)


def joint_doubts(problem: Problem, found: Solution, main: np.ndarray) -> Doubts:
    """The scatter is the posterior's, which holds the model's error and what the prior had to fill in."""
    system, columns = found.system, found.system.encoding.columns
    prior, times_s = system.prior, np.arange(len(main)) * problem.partitions.dwell_s
    basis, tissue = prior.basis(times_s), prior.kinds == TISSUE
    rows = np.linalg.pinv(main) @ basis * tissue
    size = np.linalg.norm(found.mean.tissue, axis=1)
    power = np.sum(np.abs(rows @ found.maps) ** 2, axis=2).T @ size**2 / (size @ size + 1e-300)
    steps, length = np.arange(columns.length), columns.shape[columns.axis]
    width = length / (2 * np.pi * REGION_K)
    near = np.exp(-0.5 * (np.subtract.outer(steps, steps) / width) ** 2) * np.equal.outer(
        steps // length, steps // length
    )
    probes = np.kron(near / near.sum(axis=1, keepdims=True), rows)
    variance = np.sum(probes @ found.inverses * probes.conj(), axis=2).real * problem.sd**2
    variance = (
        columns.join(variance.reshape(columns.count, columns.length, -1)).T @ size**2 / (size @ size + 1e-300)
    )
    across = np.prod(
        [max(n / (np.sqrt(np.pi) * REGION_K), 1) for a, n in enumerate(columns.shape) if a != columns.axis]
    )
    scatter = np.sqrt(variance / (2 * across * power + 1e-300)).max()
    maps, turns = found.maps.swapaxes(1, 2), system.encoding.turns
    lipid = _height(maps * (prior.kinds == BROAD), basis) / _height(maps * tissue, basis)
    early = turns.reshape(len(turns), -1)[:, np.abs(columns.times_s - EARLY_S).argmin()]
    return Doubts(
        float(scatter), lipid, dephased=float(size**2 @ (np.abs(early) < 0.5) / (size @ size + 1e-300))
    )


def _growth(problem: Problem, k: np.ndarray, power: np.ndarray, noise: np.ndarray) -> float:
    """The late partitions' power over that of the first at the same |k|, as far as noise cannot explain it.

    A field broadens the reference's lines, so late partitions seem to have lost more than they have.
    """
    partitions = problem.partitions
    start_s = partitions.start_s[np.abs(partitions.k[:, 0]).max(axis=1) > K_TOLERANCE]
    early, shells = (
        start_s < start_s.min(initial=np.inf) + partitions.dwell_s,
        np.rint(np.linalg.norm(k, axis=1)),
    )
    weights = np.zeros((2, len(k)))
    for shell in np.intersect1d(shells[early], shells[~early]):
        first, late = (shells == shell) & early, (shells == shell) & ~early
        weights[0, first], weights[1, late] = shell**2 * late.sum() / first.sum(), shell**2
    (before, after), (_, doubt) = weights @ (power - noise), np.linalg.norm(weights * noise, axis=1)
    return float(max(after - 2 * doubt, 0) / max(before, weights[0] @ noise, 1e-300))


def _height(coefficients: np.ndarray, basis: np.ndarray) -> float:
    """The tallest point of the rms spectrum of coefficients (..., signals) on a basis (time, signals)."""
    root = np.linalg.qr(coefficients.reshape(-1, basis.shape[1]), mode="r")
    return float(np.linalg.norm(np.fft.fft(root @ basis.T, 2 * len(basis)), axis=0).max() + 1e-300)
