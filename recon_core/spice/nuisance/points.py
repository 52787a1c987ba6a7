"""The separation of water, lipid and metabolites at each point of k-space.

At a point, d(t) = Σ_c basis_c(t) x_c + noise, with x_c Gaussian.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from recon_core.errors import InputError
from recon_core.model.kspace import KSpace
from recon_core.parallel import in_threads
from recon_core.spectral.noise import noise_variance, periodogram
from recon_core.spice.samples import sample_times
from recon_core.subspace.operator import group_points

FEWEST_TIMES = 12
K_STEPS = 256  # in a cycle per FOV. Samples whose k round to the same step are one point.
PRECISION = 1e-6  # of the largest sample: the least noise that is assumed
LEVEL = 8.0  # Points whose energies are within this factor share a filter.


@dataclass(frozen=True)
class Points:
    """Samples by their place in k-space. A group is (points, times, flat sample indices (points, times)).

    `energy` is each point's mean |d|² and `noise` the variance of one of its samples.
    """

    scan: KSpace
    k: np.ndarray
    groups: list[tuple[np.ndarray, np.ndarray, np.ndarray]]
    energy: np.ndarray
    noise: np.ndarray

    def with_misfit(self, misfit: float, share: float) -> "Points":
        """With no less noise than the `misfit` of the metabolites, which hold `share` of each point's energy.

        Otherwise water and lipid are called on to patch the metabolites' line shapes in data of high SNR.
        """
        return replace(self, noise=np.maximum(self.noise, misfit * min(share, 1) * self.energy))


def _values(scan: KSpace, samples: np.ndarray) -> np.ndarray:
    """(points, times, channels)."""
    shot, n = np.divmod(samples, scan.points)
    return scan.data[shot, :, n].astype(complex)


def _at(table: np.ndarray, knots_s: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """The rows of `table` at other times, by a cubic through the four nearest of the even knots."""
    place = (times_s - knots_s[0]) / (knots_s[1] - knots_s[0])
    first = np.clip(place.astype(int) - 1, 0, len(knots_s) - 4)
    weights = np.vander(place - first, 4) @ np.linalg.inv(np.vander(np.arange(4.0)))
    return np.einsum("tn,tnr->tr", weights, table[first[:, None] + np.arange(4)])


def gather(scan: KSpace, name: str, readout_sd: float | None) -> Points:
    """Sort the samples. Without `readout_sd`, noise is the median of late spectra at the weakest points."""
    size = (len(scan.data), scan.points)
    key = np.zeros(scan.k.shape[:2], np.int64)
    for axis in range(3):
        steps = np.rint(scan.k[..., axis] * K_STEPS).astype(np.int64)
        key = key * (np.ptp(steps) + 1) + steps - steps.min()
    _, first, rows = np.unique(key.ravel(), return_index=True, return_inverse=True)
    rows = np.broadcast_to(rows.reshape(key.shape), size).ravel()
    counts = np.bincount(rows)
    if np.median(counts) < FEWEST_TIMES:
        raise InputError(
            f"The {name} data visit a point of k-space only {np.median(counts):.0f} times, and removing "
            f"water and lipid needs {FEWEST_TIMES}. Check the trajectory, or turn the removal off."
        )
    times = sample_times(scan).ravel()
    groups, energy, repeats = [], np.zeros(len(counts)), np.ones(len(counts))
    for group in group_points(rows, np.rint((times - times.min()) * 1e9).astype(np.int64)):  # to the ns
        members, samples = group.rows, group.samples
        groups.append((members, times[samples[0]], samples))
        energy[members] = np.mean(np.abs(_values(scan, samples)) ** 2, axis=(1, 2))
        repeats[members] = scan.repeats[samples // scan.points].mean(axis=1)
    if not np.isfinite(energy).all():
        raise InputError(f"Some samples of the {name} data are not finite. Check the file.")
    if readout_sd is None:
        found = []
        for members, at, samples in groups[:: len(groups) // 64 + 1]:
            weak = np.argsort(energy[members])[:32]
            power = periodogram(_values(scan, samples[weak, len(at) // 2 :]).mT)
            found.append((power * repeats[members[weak], None, None]).ravel())
        readout_sd = float(noise_variance(np.concatenate(found))) ** 0.5
    noise = np.maximum(readout_sd**2 / repeats, PRECISION**2 * energy.max())
    return Points(scan, scan.k.reshape(-1, 3)[first], groups, np.maximum(energy, noise), noise)


@dataclass(frozen=True)
class Split:
    """Coefficients (points, rank, channels) of each class, whose prior variance at a point is `level`.

    `doubt` holds, for the points asked for, the lipid's posterior covariance over that variance.
    """

    coefficients: dict[str, np.ndarray]
    level: np.ndarray
    doubt: dict[int, np.ndarray]


def split(
    points: Points,
    knots_s: np.ndarray,
    bases: dict[str, np.ndarray],
    wanted: list[str],
    central: np.ndarray | tuple[()] = (),
    shield: float | np.ndarray = 1.0,
) -> Split:
    """x = (BᴴB + noise / level)⁻¹ Bᴴ d at each point, with B all the bases side by side.

    `shield` scales the metabolites' variance, at all points or at each.
    """
    table = np.hstack(list(bases.values()))
    edges = np.cumsum([0, *(basis.shape[1] for basis in bases.values())])
    columns = {name: np.arange(edges[n], edges[n + 1]) for n, name in enumerate(bases)}
    steps = np.ceil(np.log(np.maximum(points.energy / points.noise - 1, 0.1)) / np.log(LEVEL))
    kinds = np.column_stack(np.broadcast_arrays(steps, shield))
    count, channels = len(points.k), points.scan.channels
    found = {name: np.zeros((count, len(columns[name]), channels), np.complex64) for name in wanted}
    asked, doubt = np.isin(np.arange(count), central), {}

    def solve(group: tuple[np.ndarray, np.ndarray, np.ndarray]) -> None:
        members, times_s, samples = group
        whole = _at(table, knots_s, times_s)
        wide = len(whole) < edges[-1]
        for step, gain in np.unique(kinds[members], axis=0):
            own = (kinds[members] == (step, gain)).all(axis=1)
            basis = whole.copy()
            basis[:, columns["metabolites"]] *= gain**0.5
            gram = basis @ basis.conj().T if wide else basis.conj().T @ basis
            factor = linalg.cho_factor(gram + LEVEL**-step * np.eye(len(gram)), check_finite=False)
            values = _values(points.scan, samples[own]).transpose(1, 0, 2).reshape(len(times_s), -1)
            sought = members[own & asked[members]] if "lipid" in bases else members[:0]
            signals = values.shape[1]
            if len(sought):
                values = np.hstack([values, basis[:, columns["lipid"]]])
            if wide:
                x = basis.conj().T @ linalg.cho_solve(factor, values, check_finite=False)
            else:
                x = linalg.cho_solve(factor, basis.conj().T @ values, check_finite=False)
            for name, result in found.items():
                by_point = x[columns[name], :signals].reshape(result.shape[1], own.sum(), -1)
                result[members[own]] = by_point.swapaxes(0, 1)
            if len(sought):
                resolved = x[columns["lipid"], signals:]
                doubt.update(dict.fromkeys(sought.tolist(), np.eye(len(resolved)) - resolved))

    in_threads(solve, points.groups)
    return Split(found, points.noise * LEVEL**steps, doubt)


def subtract(
    data: np.ndarray, points: Points, knots_s: np.ndarray, bases: list[np.ndarray], found: list[np.ndarray]
) -> None:
    """Take Σ basis(t) x from `data`, which are ordered like the scan's."""
    table = np.hstack(bases)
    for members, times_s, samples in points.groups:
        shot, n = np.divmod(samples, points.scan.points)
        basis = _at(table, knots_s, times_s).astype(np.complex64)
        data[shot, :, n] -= basis @ np.concatenate([x[members] for x in found], axis=1)
