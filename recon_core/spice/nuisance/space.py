"""Where water and lipid lie, and the lipid's coefficients confined to that place."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, ndimage

from recon_core.fourier.encoding import axis_encoding
from recon_core.model.geometry import voxel_positions
from recon_core.model.kspace import KSpace
from recon_core.spice.nuisance.points import Split, sort_points
from recon_core.spice.samples import energies
from recon_core.subspace.operator import SubspaceOperator

MOST_POINTS = 1000  # of central k-space, which are solved together as one dense system
STRONG = 0.01  # of the peak power
BRIGHT = 0.1  # of it, at about which the blurred edge of the head lies
FLANK = 0.3  # of the power beside it. A Hann window leaves 0.25 in the next voxel.
OUTSIDE = 1e-7  # the lipid's variance outside its support, over the mean
MOST_DIFFERENCES = 2**23  # of k, that are tabulated (134 MB). Past it, the covariance is summed over voxels.
BLOCK_VOXELS = 2048  # at a time in that sum


def central_points(k: np.ndarray) -> np.ndarray:
    """The points nearest the centre of k-space."""
    return np.argsort(np.linalg.norm(k, axis=1), kind="stable")[:MOST_POINTS]


def power_map(
    k: np.ndarray, coefficients: np.ndarray, basis: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """Σ |image|² (voxels,) of the three leading coefficients, under a Hann window against ringing."""
    window = np.prod(np.cos(np.pi / 2 * k / (np.abs(k).max(axis=0) + 1)) ** 2, axis=1)
    leading = coefficients[:, :3] * np.linalg.norm(basis[:, :3], axis=0)[:, None]
    values = leading.reshape(len(k), -1) * window[:, None]
    values = values / (np.abs(values).max() or 1)
    operator = SubspaceOperator(k[:, None], np.zeros((len(k), 1)), shape, lambda t: np.ones((1, len(t))))
    return energies(operator.adjoint(values[..., None]))


def strong(power: np.ndarray) -> np.ndarray:
    return power > STRONG * np.percentile(power, 99)


def head(training: KSpace, shape: tuple[int, ...]) -> np.ndarray:
    """The voxels that are bright at the start of the training data, or lie within such voxels in a slice."""
    points = sort_points(training, "training")
    start = np.zeros((len(points.k), 1, training.channels), np.complex64)
    for members, _, samples in points.groups:
        shot, n = np.divmod(samples[:, 0], training.points)
        start[members, 0] = training.data[shot, :, n]
    power = power_map(points.k, start, np.ones((1, 1)), shape).reshape(shape)
    in_plane = ndimage.generate_binary_structure(2, 1)[..., None]
    return ndimage.binary_fill_holes(power > BRIGHT * np.percentile(power, 99), in_plane).ravel()


def ridge(power: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Where the power is not just the flank of a neighbour's."""
    return power > FLANK * ndimage.maximum_filter(power.reshape(shape), 3).ravel()


def lipid_prior(
    power: np.ndarray, shape: tuple[int, ...], labels: np.ndarray | None, lipid_labels: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """The lipid's support, and its variance (voxels,), which reaches a voxel further.

    Strong lipid outside every label counts too, since a mask may leave the scalp out.
    """
    support = strong(power)
    reach = support | (power > 10 * np.median(power))
    if labels is not None:
        if not len(lipid_labels):
            lipid_labels = [n for n in np.unique(labels) if n and support[labels == n].mean() > 0.75]
        named = np.isin(labels, lipid_labels)
        support = named | (support & (labels == 0))
        near = ndimage.maximum_filter(support.reshape(shape), 3).ravel()
        reach = near | (reach & (labels == 0)) | (power > 0.25 * np.percentile(power, 99))
    return support, reach * np.maximum(power, 1e-3 * STRONG * np.percentile(power, 99))


def _covariance(k: np.ndarray, variance: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """P[i, j] = Σ_u variance(u) exp(−2πi (k_i − k_j)·u) / Σ variance, on voxels halved each way."""
    cube = variance.reshape(shape) / variance.sum()
    places, differences = [], []
    for axis in range(3):
        own, rows = np.unique(np.round(k[:, axis], 6), return_inverse=True)
        steps, where = np.unique(np.round(own[:, None] - own, 6), return_inverse=True)
        places.append(where.reshape(len(own), -1)[rows[:, None], rows])
        differences.append(steps)
    if np.prod([float(len(steps)) for steps in differences]) > MOST_DIFFERENCES:
        voxels = np.flatnonzero(cube)
        u = voxel_positions(shape)[voxels]
        result = np.zeros((len(k), len(k)), complex)
        for part in np.array_split(np.arange(len(u)), len(u) // BLOCK_VOXELS + 1):
            encoding = np.exp(-2j * np.pi * k @ u[part].T) * np.sqrt(cube.ravel()[voxels[part]])
            result += encoding @ encoding.conj().T
        for axis, n in enumerate(shape):
            result *= np.cos(np.pi * (k[:, None, axis] - k[:, axis]) / (2 * n))
        return result
    for steps, n in zip(differences, shape, strict=True):
        cube = np.tensordot(cube, axis_encoding(steps, n).T * np.cos(np.pi * steps / (2 * n)), (0, 0))
    return cube[tuple(places)]


def confine(
    k: np.ndarray, found: Split, central: np.ndarray, variance: np.ndarray, shape: tuple[int, ...]
) -> None:
    """Estimate the lipid's coefficients of central k-space again, in place, under the spatial prior.

    Along each axis of the mean posterior covariance, z = x / (1 − s) is an unbiased estimate with the error
    variance e = level · s / (1 − s), and the new estimate is P (P + diag e)⁻¹ z.
    """
    result = found.coefficients["lipid"]
    if not variance.any():
        return
    doubts = [found.doubt[point] for point in central]
    axes = np.linalg.eigh(sum(doubts) / len(doubts))[1]
    diagonals = {id(doubt): doubt for doubt in doubts}
    diagonals = {key: np.sum(axes.conj() * (doubt @ axes), axis=0).real for key, doubt in diagonals.items()}
    share = np.clip([diagonals[id(doubt)] for doubt in doubts], 1e-10, 1 - 1e-6)
    level = found.level[central] / found.level[central].mean()
    prior = np.asfortranarray(_covariance(k[central], variance, shape))  # as LAPACK takes it without a copy
    x = axes.conj().T @ result[central]
    for n in np.flatnonzero(share.min(axis=0) < 0.9):
        z, error = x[:, n] / (1 - share[:, n, None]), level * share[:, n] / (1 - share[:, n])
        system = prior.copy("F")
        system[np.diag_indices(len(system))] += error + OUTSIDE
        factor = linalg.cho_factor(system, overwrite_a=True, check_finite=False)
        x[:, n] = z - error[:, None] * linalg.cho_solve(factor, z, check_finite=False)
    result[central] = axes @ x
