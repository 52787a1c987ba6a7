"""Removal of water and lipid by a union of subspaces (after Ma, Lam, Johnson and Liang, Magn Reson Med 2016).

The subspaces are learnt from the training data with B0 left in, so the fit falls apart into one small system
for each point of k-space. Metabolites are fitted too, which protects them, and are never subtracted.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from recon_core.errors import InputError
from recon_core.model.kspace import KSpace
from recon_core.parallel import in_threads
from recon_core.spice.nuisance.bases import NUISANCE, generic_bases, learn
from recon_core.spice.nuisance.points import Points, Sorted, point_levels, sort_points, split, subtract
from recon_core.spice.nuisance.space import (
    central_points,
    confine,
    head,
    lipid_prior,
    power_map,
    ridge,
    strong,
)
from recon_core.spice.samples import energies

Shields = tuple[float, ...]
KNOT_CYCLES = 0.03  # cycles of the fastest line between the knots of a basis
SHIELD = (10.0, 10.0, 3.0, 1.0)  # on the metabolites' variance, whose share falls away from k = 0
REST_SHIELD = (
    10.0,
    30.0,
    100.0,
    100.0,
)  # on that of what an estimate leaves of them, which is mostly fine detail
SHIELD_EDGES = (2.5, 5.0, 10.0)  # cycles per FOV
CLEAR_PPM = (2.9, 3.8)
REMOVAL_MISFIT = 1e-4  # the share of the metabolites' energy that their basis may miss when subtracting
UNMAPPED_HZ = 20.0  # the range of B0 each way without a map


@dataclass(frozen=True, eq=False)
class Removal:
    """Cleaned data, supports (voxels,), and the share of D2's energy removed.

    `remover` can repeat it, and is None if there was nothing to remove.
    """

    training: KSpace
    sparse: KSpace
    water_support: np.ndarray
    lipid_support: np.ndarray
    removed_share: float
    remover: "Remover | None" = None

    @classmethod
    def of_nothing(cls, training: KSpace, sparse: KSpace, voxels: int) -> "Removal":
        return cls(training, sparse, np.zeros(voxels, bool), np.zeros(voxels, bool), 0.0)

    @property
    def removed(self) -> list[str]:
        """Which of water and lipid were found."""
        return [name for name in NUISANCE if self.remover and name in self.remover.generic]

    @property
    def scalp(self) -> np.ndarray | None:
        """Where the lipid was, unless it was all over."""
        where, everything = self.lipid_support, self.lipid_support | self.water_support
        local = where.mean() < 0.5 and (not self.water_support.any() or where.sum() < 0.7 * everything.sum())
        return where if local else None


@dataclass(frozen=True, eq=False)
class Remover:
    """The raw scans, and what all removals from them share.

    `places` and `levels` are kept once found. They act through thresholds, so a copy with slightly other
    data would else differ by more than its data do.
    """

    training: KSpace
    sparse: KSpace
    shape: tuple[int, ...]
    knots_s: np.ndarray
    generic: dict[str, np.ndarray]
    clear_hz: np.ndarray
    labels: np.ndarray | None
    lipid_labels: Sequence[int]
    shading: np.ndarray
    readout_sd: float | None
    tell: Callable[[str], object]
    orders: dict[str, Sorted] = field(default_factory=dict)
    places: dict[str, np.ndarray] = field(default_factory=dict)
    levels: dict[tuple[str, Shields], tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    def first(self) -> Removal:
        return self._found_in(self.training, self.sparse, SHIELD)

    def again(self, *known: np.ndarray) -> Removal:
        """Water and lipid are found in what the metabolites leave, so little of these goes with them.

        `known` are estimates of the metabolites' samples in D1 and in D2, and are overwritten.
        """
        training, sparse = (
            replace(scan, data=np.subtract(scan.data, own, out=own))
            for scan, own in zip((self.training, self.sparse), known, strict=True)
        )
        return self._found_in(training, sparse, REST_SHIELD)

    def only_lipid(self) -> np.ndarray:
        """The voxels that hold no metabolites. A support from the data alone is blurred into the brain."""
        if "lipid" not in self.places:
            return np.zeros(len(self.shading), bool)
        named = np.isin(self.labels, self.lipid_labels) if self.labels is not None else False
        return self.places["lipid"] & (named | ridge(self.places["variance"], self.shape))

    def _points(self, scan: KSpace, title: str, sd: float | None, shields: Shields) -> Points:
        order = self.orders[title] = self.orders.get(title) or sort_points(scan, title)
        if (title, shields) not in self.levels:
            self.levels[title, shields] = point_levels(scan, order, title, sd)
        return Points(order.k, order.groups, scan, *self.levels[title, shields])

    def _locate(self, name: str, points: Points, coefficients: np.ndarray, basis: np.ndarray) -> None:
        power = power_map(points.k, coefficients, basis, self.shape)
        if name == "lipid":
            self.places[name], self.places["variance"] = lipid_prior(
                power, self.shape, self.labels, self.lipid_labels
            )
        else:
            self.places[name] = strong(power / self.shading)

    def _found_in(self, training: KSpace, sparse: KSpace, shields: Shields) -> Removal:
        """The scans less the water and lipid of these data. Data other than the scans are overwritten."""
        self.tell("Learning the subspaces of water and lipid")
        first, knots_s = self._points(training, "training", None, shields), self.knots_s
        bases = learn(first, knots_s, self.generic, self.clear_hz, set(self.places))
        if not (present := [name for name in NUISANCE if name in bases]):
            return Removal.of_nothing(self.training, self.sparse, len(self.shading))
        cleaned, own = [], float(np.linalg.norm(bases["metabolites"]) ** 2 / len(knots_s))
        for title, scan, points in (
            ("sparse", self.sparse, self._points(sparse, "sparse", self.readout_sd, shields)),
            ("training", self.training, first),
        ):
            self.tell(f"Removing {' and '.join(present)} from the {title} data")
            central = central_points(points.k)
            shield = np.take(shields, np.digitize(np.linalg.norm(points.k, axis=1), SHIELD_EDGES))
            found = split(points.with_misfit(REMOVAL_MISFIT, own), knots_s, bases, present, central, shield)
            parts = found.coefficients
            for name in set(present) - set(self.places):
                self._locate(name, points, parts[name], bases[name])
            if "lipid" in present:
                confine(points.k, found, central, self.places["variance"], self.shape)
            data = np.empty(scan.data.shape, np.complex64) if points.scan is scan else points.scan.data
            subtract(scan.data, points, knots_s, [bases[name] for name in parts], list(parts.values()), data)
            cleaned.append(replace(scan, data=data))
            del found, parts
        before, after = in_threads(lambda scan: energies(scan.data).sum(), (self.sparse, cleaned[0]))
        water, lipid = (self.places.get(name, np.zeros(len(self.shading), bool)) for name in NUISANCE)
        remover = replace(self, generic={name: self.generic[name] for name in bases})
        return Removal(cleaned[1], cleaned[0], water, lipid, max(float(1 - after / before), 0.0), remover)


def _map(name: str, values: np.ndarray | None, voxels: int) -> np.ndarray | None:
    if values is not None and (np.shape(values)[:1] != (voxels,) or not np.isfinite(values).all()):
        raise InputError(f"{name} must hold finite values for each of the {voxels} voxels. Check its grid.")
    return values


def _offsets_hz(
    b0_hz: np.ndarray | None, labels: np.ndarray | None, training: KSpace, shape: tuple[int, ...]
) -> np.ndarray:
    """A sample of the field's values in the object. Those in the air would let water reach further lines."""
    if b0_hz is None:
        return np.linspace(-UNMAPPED_HZ, UNMAPPED_HZ, 41)
    inside = labels != 0 if labels is not None and labels.any() else head(training, shape)
    return np.percentile(b0_hz[inside] if inside.any() else b0_hz, np.linspace(0.5, 99.5, 100))


def remove_nuisance(
    training: KSpace,
    sparse: KSpace,
    shape: Sequence[int],
    *,
    frequency_hz: float,
    centre_ppm: float,
    b0_hz: np.ndarray | None = None,
    labels: np.ndarray | None = None,
    lipid_labels: Sequence[int] = (),
    sens: np.ndarray | None = None,
    readout_sd: float | None = None,
    progress: Callable[[str], object] | None = None,
) -> Removal:
    """D1 (`training`) and D2 (`sparse`, on the grid `shape`) of a ¹H scan without their water and lipid.

    `b0_hz` and `labels` are (voxels,). Channels are cleaned one by one, and `sens` (voxels, channels) only
    takes their shading out of the supports. `readout_sd` is the noise of one sample of D2 before averaging.
    Data without water or lipid come back as they are.
    """
    shape, voxels = tuple(map(int, shape)), int(np.prod(shape))
    b0_hz, labels = _map("The B0 map", b0_hz, voxels), _map("The mask", labels, voxels)
    sens = _map("The sensitivity map", sens, voxels)
    if len(lipid_labels) and (labels is None or not np.isin(lipid_labels, labels).all()):
        raise InputError(
            f"The lipid labels {list(lipid_labels)} are not all in a mask. Give one that has them."
        )
    if not 1e7 < frequency_hz < 1e9:
        raise InputError(f"{frequency_hz:g} Hz is not the ¹H frequency of a scanner. Check the header.")
    if not (training.data.any() and sparse.data.any()):
        return Removal.of_nothing(training, sparse, voxels)
    start_s = min(scan.start_s.min() for scan in (training, sparse))
    end_s = max(scan.start_s.max() + scan.points * scan.dwell_s for scan in (training, sparse))
    fastest_hz = max(abs(centre_ppm - 0.5), abs(6 - centre_ppm)) * frequency_hz * 1e-6
    knots_s = np.linspace(start_s, end_s, int((end_s - start_s) * fastest_hz / KNOT_CYCLES) + 64)
    shading = np.ones(voxels) if sens is None else np.sum(np.abs(sens.reshape(voxels, -1)) ** 2, axis=1)
    return Remover(
        training,
        sparse,
        shape,
        knots_s,
        generic_bases(knots_s, frequency_hz, centre_ppm, _offsets_hz(b0_hz, labels, training, shape)),
        (np.linspace(*CLEAR_PPM, 64) - centre_ppm) * frequency_hz * 1e-6,
        labels,
        lipid_labels,
        np.maximum(shading / (shading.max() or 1), 0.1),
        readout_sd or None,
        progress or (lambda _: None),
    ).first()
