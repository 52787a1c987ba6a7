"""The separation of water, lipid and metabolites at each point of k-space.

At a point, d(t) = Σ_c basis_c(t) x_c + noise, with x_c Gaussian.
"""

from dataclasses import dataclass, replace

import numpy as np

from recon_core.errors import InputError
from recon_core.model.kspace import KSpace
from recon_core.parallel import chunks, in_threads
from recon_core.spectral.noise import noise_variance, periodogram
from recon_core.spice.samples import energies, sample_times
from recon_core.subspace.layout import distinct_times, group_points, read_samples, write_samples

FEWEST_TIMES = 12
K_STEPS = 256  # in a cycle per FOV. Samples whose k round to the same step are one point.
PRECISION = 1e-6  # of the largest sample: the least noise that is assumed
LEVEL = 8.0  # Points whose energies are within this factor share a filter.
MOST_SINGLE = 5  # levels of energy over noise. Past them, rounding a filter to single precision adds noise.
BLOCK = 2**17  # samples that are handled at once, within the cache
Group = tuple[np.ndarray, np.ndarray, np.ndarray]  # points, times, and flat sample indices (points, times)


@dataclass(frozen=True)
class Sorted:
    """A scan's samples by their place in k-space."""

    k: np.ndarray
    groups: list[Group]


@dataclass(frozen=True)
class Points(Sorted):
    """With the data. `energy` is each point's mean |d|² and `noise` the variance of one of its samples."""

    scan: KSpace
    energy: np.ndarray
    noise: np.ndarray

    def with_misfit(self, misfit: float, share: float) -> "Points":
        """With no less noise than the `misfit` of the metabolites, which hold `share` of each point's energy.

        Otherwise water and lipid are called on to patch the metabolites' line shapes in data of high SNR.
        """
        return replace(self, noise=np.maximum(self.noise, misfit * min(share, 1) * self.energy))


def _at(table: np.ndarray, knots_s: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """The rows of `table` at other times, by a cubic through the four nearest of the even knots."""
    place = (times_s - knots_s[0]) / (knots_s[1] - knots_s[0])
    first = np.clip(place.astype(int) - 1, 0, len(knots_s) - 4)
    weights = np.vander(place - first, 4) @ np.linalg.inv(np.vander(np.arange(4.0)))
    return np.einsum("tn,tnr->tr", weights, table[first[:, None] + np.arange(4)])


def _blocks(points: int, channels: int, times_s: np.ndarray) -> list[slice]:
    return chunks(points, BLOCK // (channels * len(times_s)))


def _ranks(values: np.ndarray) -> np.ndarray:
    """Each whole number's place among the distinct ones: by counting if they lie close, else by sorting."""
    values = values - values.min()
    if values.max() > 4 * len(values):
        return np.unique(values, return_inverse=True)[1]
    return (np.cumsum(np.bincount(values) > 0) - 1)[values]


def sort_points(scan: KSpace, name: str) -> Sorted:
    rows = np.zeros(1, np.int64)
    for axis in range(3):
        steps = _ranks(np.rint(scan.k[..., axis] * K_STEPS).astype(np.int64).ravel())
        rows = _ranks(rows * (steps.max() + 1) + steps)
    size = (len(scan.data), scan.points)
    rows = np.broadcast_to(rows.reshape(scan.k.shape[:2]), size).ravel()
    counts = np.bincount(rows)
    if np.median(counts) < FEWEST_TIMES:
        raise InputError(
            f"The {name} data visit a point of k-space only {np.median(counts):.0f} times, and removing "
            f"water and lipid needs {FEWEST_TIMES}. Check the trajectory, or turn the removal off."
        )
    times_s, times = distinct_times(sample_times(scan))
    ticks = _ranks(np.rint((times_s - times_s[0]) * 1e9).astype(np.int64))  # to the ns
    groups, k = [], np.empty((len(counts), 3), scan.k.dtype)
    for group in group_points(rows, ticks.astype(np.int32)[times]):
        groups.append((group.rows, times_s[times[group.samples[0]]], group.samples))
        k[group.rows] = np.broadcast_to(scan.k, (*size, 3))[np.divmod(group.samples.min(axis=1), scan.points)]
    return Sorted(k, groups)


def point_levels(
    scan: KSpace, points: Sorted, name: str, readout_sd: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Energy and noise. Without `readout_sd`, noise is the median of late spectra at the weakest points."""
    groups, (energy, repeats) = points.groups, np.empty((2, len(points.k)))

    def measure(group: Group) -> None:
        members, times_s, samples = group
        for part in _blocks(len(members), scan.channels, times_s):
            energy[members[part]] = energies(read_samples(scan.data, samples[part]))
        energy[members] /= scan.channels * len(times_s)
        repeats[members] = scan.repeats[samples // scan.points].mean(axis=1)

    in_threads(measure, groups)
    if not np.isfinite(energy).all():
        raise InputError(f"Some samples of the {name} data are not finite. Check the file.")
    if readout_sd is None:
        found = []
        for members, at, samples in groups[:: len(groups) // 64 + 1]:
            weak = np.argsort(energy[members])[:32]
            power = periodogram(read_samples(scan.data, samples[weak, len(at) // 2 :]).astype(complex))
            found.append((power * repeats[members[weak], None, None]).ravel())
        readout_sd = float(noise_variance(np.concatenate(found))) ** 0.5
    noise = np.maximum(readout_sd**2 / repeats, PRECISION**2 * energy.max())
    return np.maximum(energy, noise), noise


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
    found = {name: np.zeros((count, channels, len(columns[name])), np.complex64) for name in wanted}
    asked, doubt = np.isin(np.arange(count), central), {}

    def solve(group: Group) -> None:
        members, times_s, samples = group
        whole = _at(table, knots_s, times_s)
        wide = len(whole) < edges[-1]
        for step, gain in np.unique(kinds[members], axis=0):
            own = (kinds[members] == (step, gain)).all(axis=1)
            basis = whole.copy()
            basis[:, columns["metabolites"]] *= gain**0.5
            gram = basis @ basis.conj().T if wide else basis.conj().T @ basis
            gram += LEVEL**-step * np.eye(len(gram))
            filters = np.linalg.solve(gram, basis).conj().T if wide else np.linalg.solve(gram, basis.conj().T)
            precision: type = np.complex64 if step <= MOST_SINGLE else np.complex128
            matrices: list[np.ndarray] = [filters[columns[name]].T.astype(precision) for name in found]
            rows = np.flatnonzero(own)
            for part in _blocks(len(rows), channels, times_s):
                values: np.ndarray = read_samples(points.scan.data, samples[rows[part]])
                for result, matrix in zip(found.values(), matrices, strict=True):
                    result[members[rows[part]]] = np.tensordot(values, matrix, 1)
            if "lipid" in bases and len(sought := members[own & asked[members]]):
                resolved = filters[columns["lipid"]] @ basis[:, columns["lipid"]]
                doubt.update(dict.fromkeys(sought.tolist(), np.eye(len(resolved)) - resolved))

    in_threads(solve, points.groups)
    return Split({name: x.mT for name, x in found.items()}, points.noise * LEVEL**steps, doubt)


def subtract(
    data: np.ndarray,
    points: Sorted,
    knots_s: np.ndarray,
    bases: list[np.ndarray],
    found: list[np.ndarray],
    out: np.ndarray,
) -> None:
    """`data` less Σ basis(t) x."""

    def clean(group: Group) -> None:
        members, times_s, samples = group
        courses = [_at(basis, knots_s, times_s).T.astype(np.complex64) for basis in bases]
        for part in _blocks(len(members), data.shape[1], times_s):
            values = read_samples(data, samples[part])
            for course, x in zip(courses, found, strict=True):
                values -= np.tensordot(x.mT[members[part]], course, 1)
            write_samples(out, samples[part], values)

    in_threads(clean, points.groups)
