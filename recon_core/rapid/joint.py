"""RAPID-SI as one least-squares problem over all samples, with the fields and any coil maps in the model."""

from dataclasses import dataclass, replace

import numpy as np

from recon_core.fourier.encoding import GridEncoding
from recon_core.rapid.lines import LineSearch
from recon_core.rapid.mean import MeanFid
from recon_core.rapid.misfit import UNSEEN, whiteners
from recon_core.rapid.model import Problem, falloff
from recon_core.rapid.prior import KINDS, TISSUE, Lines, Prior
from recon_core.rapid.system import Encoding, System
from recon_core.rapid.turns import Turns

# After each solve but the last, lines are found anew: the share that counts as noise; the tolerance to merge.
ROUNDS = ((0.01, 0.01), (0.005, 0.0))
STEEPNESS = 1.5  # the power of `falloff` for objects with edges
MODEL_ERROR = (2e-4, 4e-3)  # its limits, of the tissue's size
LEAST_NOISE = 2e-3  # of the tissue's size, once the model has proved inexact
MOST_GROWTH = 10.0  # of a kind's prior SD in one round
SURPRISE = 4.0  # prior SDs by which lines leave their ratios in an object unlike tissue. A brain has under 2


@dataclass(frozen=True, eq=False)
class Solution:
    system: System
    maps: np.ndarray  # (voxels, signals, channels or 1)
    inverses: np.ndarray  # of the columns' normal matrices
    residual: np.ndarray  # of the partitions
    mean: MeanFid
    seen: np.ndarray  # (voxels, time): how the reference's principal channel sees each voxel


def solve(problem: Problem, turns: Turns, sens: np.ndarray | None, order: int | None) -> Solution:
    """Each round learns the lines, where each kind of them lies, and what the model lacks."""
    times_s, encoding = problem.reference.times, Encoding(problem.partitions, turns, sens)
    at_reference, density = turns.at(times_s), _outline(problem, turns, sens)
    seen = at_reference if sens is None else at_reference * (sens @ problem.coil.conj())[:, None]
    lines = _first_lines(problem, encoding, turns, seen, density, order)
    spread, scales, residual = np.ones((len(seen), len(KINDS))), np.ones(len(KINDS)), None
    smoothness = encoding.columns.precision(STEEPNESS)
    freedom = 1.0
    for search in (*ROUNDS, None):
        prior = Prior.of(lines, spread, times_s, problem.sd, search is None, freedom)
        weights = whiteners(encoding, lines, density, problem.sd, residual)
        system = System(encoding, prior, smoothness, weights, _sd(problem, turns, lines, residual))
        maps, inverses = system.solve()
        is_first = residual is None
        if is_first and (surprise := _surprise(system, maps, inverses)) > SURPRISE:
            freedom = surprise
            prior = Prior.of(lines, spread, times_s, problem.sd, False, freedom)
            system = replace(system, prior=prior)
            maps, inverses = system.solve()
        residual = problem.partitions.data - encoding.forward(system.basis, maps)
        mean = MeanFid.of(problem, system, maps, at_reference, residual)
        if is_first and max(np.mean(np.abs(residual) ** 2), problem.sd**2) < system.sd**2 / 2:
            break  # the fit is better than the model can be trusted, so there is nothing to learn
        if search is not None:
            problem = replace(problem, sd=max(problem.sd, LEAST_NOISE * lines.size(times_s)))
            kinds, first = np.unique(prior.kinds, return_index=True)
            growth = np.minimum(system.evidence(maps, inverses)[first], MOST_GROWTH)
            scales[kinds] = np.maximum(scales[kinds] * growth, 1)
            spread = scales * prior.outlines(maps, times_s, turns.shape)
            density = spread[:, TISSUE] ** 2
            if freedom == 1:  # lines that each have their own place have no mean FID to be found in
                lines = mean.better_lines(order, *search)
    assert residual is not None
    return Solution(system, maps, inverses, residual, mean, seen)


def _surprise(system: System, maps: np.ndarray, inverses: np.ndarray) -> float:
    """How far the tissue's lines leave their ratios, in the prior's SDs: far, if each has its own place."""
    variations = system.evidence(maps, inverses)[system.prior.kinds == TISSUE][1:]
    return float(np.median(variations)) if len(variations) else 0.0


def _sd(problem: Problem, turns: Turns, lines: Lines, residual: np.ndarray | None) -> float:
    """The noise, and a little for the model: a field opens gaps in k-space, which magnify any error."""
    least, most = np.multiply(MODEL_ERROR, lines.size(problem.reference.times))
    error = 0 if residual is None else np.sqrt(max(np.mean(np.abs(residual) ** 2) - problem.sd**2, 0))
    return float(np.hypot(problem.sd, np.clip(UNSEEN * error, least, most) * (np.ptp(turns.b0_hz) > 0)))


def _first_lines(
    problem: Problem,
    encoding: Encoding,
    turns: Turns,
    seen: np.ndarray,
    density: np.ndarray,
    order: int | None,
) -> Lines:
    if encoding.sens is None:
        principal = problem.coil.conj()[None] @ problem.partitions.data
        encoding = Encoding(replace(problem.partitions, data=principal), turns, None)
    return LineSearch(problem, encoding, seen, density).run(order)


def _outline(problem: Problem, turns: Turns, sens: np.ndarray | None) -> np.ndarray:
    """A rough density (voxels,) from the start of each partition, which weighs the field at first."""
    k = problem.partitions.k[:, 0]
    start = GridEncoding(k, turns.shape).adjoint(problem.partitions.data[..., 0] * falloff(k / 2)[:, None])
    return np.abs(np.sum(start * (problem.coil if sens is None else sens).conj(), axis=1)) ** 2 + 1e-30
