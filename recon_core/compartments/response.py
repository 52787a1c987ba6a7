"""Where a compartment's spectrum comes from, and its noise (Zhang et al., J Magn Reson 237:125, App. A–C).

For a matrix R (compartments, encodes × coils), the spatial response function of compartment c is

    SRF_c(u) = Σ_n Σ_coil R[c, (n, coil)] · exp(−2πi k_n·u) · weighting(u)[coil],

its signal from a unit source that fills one voxel at u (Eq. 11 of Tyler et al., NMR Biomed 36:e4950).
At the voxel centres this is the discrete SRF (dSRF; Zhang's Eqs. 8, 9, B1 and B2).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from recon_core.compartments.slam import Sources, compartment_encoding
from recon_core.fourier.encoding import GridEncoding
from recon_core.fourier.unfolding import row_noise
from recon_core.model.geometry import Grid, Shape, voxel_positions
from recon_core.parallel import chunks
from recon_core.spectral.eddy import phasor

BLOCK = 2_000_000  # complex numbers in one intermediate array
MAX_PRODUCTS = 400_000_000  # sources × signals × compartments, past which Σ|SRF| comes from a sample
SOURCES_AT_ONCE = 65536  # whose sensitivities are held together
FEWEST_SAMPLED = 64  # sources of each compartment


@dataclass(frozen=True, eq=False)
class SolvedSlab:
    """At the first time point, compartment c is the sum over slabs of `matrix[c]` times their signals.

    A source of unit strength that fills one voxel of `grid` at u gives signal (n, coil) the value
    exp(−2πi k_n·u) · weighting(u)[coil]. The weighting has one column when no sensitivities are in the
    model; `matrix` is then applied to each channel on its own.
    """

    grid: Grid
    k: np.ndarray  # (encodes, 3)
    repeats: np.ndarray  # (encodes,)
    matrix: np.ndarray  # (compartments, encodes × coils)
    sources: Sources  # the model's own points, with volumes in voxels of `grid`
    membership: np.ndarray  # (compartments, voxels): the share of each voxel that a compartment fills
    weighting: Callable[[np.ndarray], np.ndarray]  # u (points, 3) to (points, coils): sensitivities × A⁻¹


def response_at(
    matrix: np.ndarray, k: np.ndarray, u: np.ndarray, weighting: np.ndarray | None = None
) -> np.ndarray:
    """The SRF at any points u (points, 3), with `weighting` (points, coils): (compartments, points)."""
    rows = matrix.reshape(len(matrix), len(k), -1).transpose(1, 0, 2).reshape(len(k), -1)
    result = np.empty((len(matrix), len(u)), np.result_type(matrix, np.complex64))
    for part in chunks(len(u), BLOCK // max(rows.shape)):
        each = (phasor(-2 * np.pi * (u[part] @ k.T)) @ rows).reshape(len(u[part]), len(matrix), -1)
        result[:, part] = _over_coils(each, None if weighting is None else weighting[part])
    return result


def response_on_grid(
    matrix: np.ndarray, k: np.ndarray, shape: Shape, weighting: np.ndarray | None = None
) -> np.ndarray:
    """`response_at` the voxel centres of a grid over the FOV, but faster: (compartments, voxels).

    The scan's own grid gives the dSRF, and a finer one samples the continuous SRF.
    """
    encoding, voxels = GridEncoding(k, shape), int(np.prod(shape))
    rows = matrix.reshape(len(matrix), len(k), -1).transpose(1, 0, 2).conj()
    conjugate = None if weighting is None else weighting.conj()
    parts = [
        _over_coils(encoding.adjoint(np.ascontiguousarray(rows[:, part])), conjugate)
        for part in chunks(len(matrix), BLOCK // (voxels * rows.shape[2]))
    ]
    return np.concatenate(parts).conj()


def _over_coils(each: np.ndarray, weighting: np.ndarray | None) -> np.ndarray:
    """(points, compartments, coils) to (compartments, points)."""
    return each.sum(axis=2).T if weighting is None else np.einsum("pcj,pj->cp", each, weighting)


@dataclass(frozen=True, eq=False)
class Leakage:
    """Row c, column j: the SRF of compartment c, summed over the sources of compartment j (Eq. A3)."""

    sums: np.ndarray  # complex: what c receives from a uniform j of unit strength
    magnitudes: np.ndarray  # Σ|SRF|: the most that it receives if no source in j is stronger than 1
    sampled: bool  # whether `magnitudes` is an estimate from a sample of the sources


def _totals(values: np.ndarray, sources: Sources) -> np.ndarray:
    """Real values (rows, points), summed by volume over each compartment: (rows, compartments)."""
    return np.array([np.bincount(sources.member, row * sources.volume, sources.count) for row in values])


def _part(sources: Sources, points: np.ndarray | slice) -> Sources:
    return Sources(sources.u[points], sources.volume[points], sources.member[points], sources.count)


def _sample(sources: Sources, each: int) -> Sources:
    """At most `each` sources of every compartment, which share its volume.

    They are drawn one from each run of its sources: even steps would beat against the mask's rows.
    """
    rng, chosen = np.random.default_rng(0), []
    order = np.argsort(sources.member, kind="stable")
    for members in np.split(order, np.cumsum(np.bincount(sources.member))[:-1]):
        if len(members) > each:
            members = members[((np.arange(each) + rng.random(each)) * len(members) / each).astype(int)]
        chosen.append(members)
    few = _part(sources, np.concatenate(chosen))
    scale = sources.sizes / np.maximum(few.sizes, 1e-30)
    return Sources(few.u, few.volume * scale[few.member], few.member, few.count)


def _encoded(k: np.ndarray, sources: Sources, weighting: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The signals of each uniform compartment, without holding every source's sensitivities at once."""
    parts = (_part(sources, points) for points in chunks(len(sources.u), SOURCES_AT_ONCE))
    return np.sum([compartment_encoding(k, part, weighting(part.u), None)[0] for part in parts], axis=0)


def _slab_leakage(slab: SolvedSlab) -> Leakage:
    sources, centres = slab.sources, voxel_positions(slab.grid.shape)
    most = MAX_PRODUCTS // (slab.matrix.size + 40 * len(slab.k))  # a phasor costs about 40 products
    each = max(FEWEST_SAMPLED, most // sources.count)
    if sources.u.shape == centres.shape and np.allclose(sources.u, centres):
        response = response_on_grid(slab.matrix, slab.k, slab.grid.shape, slab.weighting(centres))
    elif len(sources.u) <= each * sources.count:
        response = response_at(slab.matrix, slab.k, sources.u, slab.weighting(sources.u))
    else:
        few = _sample(sources, each)
        response = response_at(slab.matrix, slab.k, few.u, slab.weighting(few.u))
        sums = slab.matrix @ _encoded(slab.k, sources, slab.weighting).T
        return Leakage(sums, np.maximum(_totals(np.abs(response), few), np.abs(sums)), True)
    sums = _totals(response.real, sources) + 1j * _totals(response.imag, sources)
    return Leakage(sums, _totals(np.abs(response), sources), False)


def leakage(slabs: Sequence[SolvedSlab]) -> Leakage:
    """The sums over the model's own sources: voxel centres for SLAM, the mask's points for SLIM."""
    parts = [_slab_leakage(slab) for slab in slabs]
    return Leakage(
        np.sum([part.sums for part in parts], axis=0),
        np.sum([part.magnitudes for part in parts], axis=0),
        any(part.sampled for part in parts),
    )


def mean_weights(slabs: Sequence[SolvedSlab]) -> np.ndarray:
    """The weights (compartments, slabs, voxels) that take each compartment's mean of an image."""
    shares = np.stack([slab.membership for slab in slabs], axis=1).astype(np.float32)
    return shares / np.maximum(shares.sum(axis=(1, 2), keepdims=True), 1e-30)


@dataclass(frozen=True, eq=False)
class Noise:
    """SDs over the SD of one readout, for each compartment. The CSI has as many readouts as were used."""

    method: np.ndarray  # Eqs. C3 and C4
    csi_mean: np.ndarray  # Eq. C2
    csi_voxel: np.ndarray  # the root mean square over the compartment's voxels
    readouts: float  # of one slab


def predicted_noise(slabs: Sequence[SolvedSlab], csi_gain: np.ndarray, matrix: Shape) -> Noise:
    """Compare with CSI that spreads the same readouts evenly over the whole `matrix`.

    `csi_gain` (slabs, voxels) is the SD of a voxel with one readout per encode. On a grid finer than
    `matrix` the CSI is zero-filled, so the noise of a mean comes from the acquired part of k-space alone.
    """
    weights, encodes = mean_weights(slabs), int(np.prod(matrix))
    own, mean, voxel = np.zeros((3, len(weights)))
    band = np.ix_(*(np.arange(n) - n // 2 for n in matrix))
    for slab, share, gain in zip(slabs, weights.swapaxes(0, 1), csi_gain, strict=True):
        own += row_noise(slab.matrix, slab.repeats) ** 2
        variance = encodes / slab.repeats.sum()
        voxel += variance * (share @ gain**2)
        if slab.grid.size == encodes:
            mean += variance * (share**2 @ gain**2)
        else:
            transforms = (np.fft.fftn((row * gain).reshape(slab.grid.shape))[band] for row in share)
            mean += variance * np.array([np.mean(np.abs(values) ** 2) for values in transforms])
    readouts = float(np.mean([slab.repeats.sum() for slab in slabs]))
    return Noise(np.sqrt(own), np.sqrt(mean), np.sqrt(voxel), readouts)
