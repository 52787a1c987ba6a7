"""Removal of water and lipid by a union of subspaces (after Ma, Lam, Johnson and Liang, Magn Reson Med 2016).

The subspaces are learnt from the training data with B0 left in, so the fit falls apart into one small system
for each point of k-space. Metabolites are fitted too, which protects them, and are never subtracted.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from recon_core.errors import InputError
from recon_core.model.kspace import KSpace
from recon_core.spice.nuisance.bases import NUISANCE, generic_bases, learn
from recon_core.spice.nuisance.points import gather, split, subtract
from recon_core.spice.nuisance.space import central_points, confine, lipid_prior, power_map, strong

KNOT_CYCLES = 0.03  # cycles of the fastest line between the knots of a basis
SHIELD = (10.0, 2.0, 0.4, 0.1)  # on the metabolites' variance, whose share falls away from k = 0
SHIELD_EDGES = (2.5, 5.0, 10.0)  # cycles per FOV
CLEAR_PPM = (2.9, 3.8)
REMOVAL_MISFIT = 1e-4  # the share of the metabolites' energy that their basis may miss when subtracting
UNMAPPED_HZ = 20.0  # the range of B0 each way without a map


@dataclass(frozen=True, eq=False)
class Removal:
    """Cleaned data, supports (voxels,), and the share of D2's energy removed."""

    training: KSpace
    sparse: KSpace
    water_support: np.ndarray
    lipid_support: np.ndarray
    removed_share: float


def _map(name: str, values: np.ndarray | None, voxels: int) -> np.ndarray | None:
    if values is not None and (np.shape(values)[:1] != (voxels,) or not np.isfinite(values).all()):
        raise InputError(f"{name} must hold finite values for each of the {voxels} voxels. Check its grid.")
    return values


def _offsets_hz(b0_hz: np.ndarray | None, labels: np.ndarray | None) -> np.ndarray:
    """A sample of the field's values in the object."""
    if b0_hz is None:
        return np.linspace(-UNMAPPED_HZ, UNMAPPED_HZ, 41)
    mapped = b0_hz[labels != 0] if labels is not None and labels.any() else b0_hz
    return np.percentile(mapped, np.linspace(0.5, 99.5, 100))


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
    supports = {name: np.zeros(voxels, bool) for name in NUISANCE}
    unchanged = Removal(training, sparse, supports["water"], supports["lipid"], 0.0)
    if not (training.data.any() and sparse.data.any()):
        return unchanged
    tell = progress or (lambda _: None)

    tell("Learning the subspaces of water and lipid")
    first = gather(training, "training", None)
    start_s = min(scan.start_s.min() for scan in (training, sparse))
    end_s = max(scan.start_s.max() + scan.points * scan.dwell_s for scan in (training, sparse))
    fastest_hz = max(abs(centre_ppm - 0.5), abs(6 - centre_ppm)) * frequency_hz * 1e-6
    knots_s = np.linspace(start_s, end_s, int((end_s - start_s) * fastest_hz / KNOT_CYCLES) + 64)
    offsets_hz = _offsets_hz(b0_hz, labels)
    clear_hz = (np.linspace(*CLEAR_PPM, 64) - centre_ppm) * frequency_hz * 1e-6
    bases = learn(first, knots_s, generic_bases(knots_s, frequency_hz, centre_ppm, offsets_hz), clear_hz)
    present = [name for name in NUISANCE if name in bases]
    if not present:
        return unchanged

    cleaned, variance = [], None
    own = float(np.linalg.norm(bases["metabolites"]) ** 2 / len(knots_s))
    for title, points in (("sparse", gather(sparse, "sparse", readout_sd or None)), ("training", first)):
        tell(f"Removing {' and '.join(present)} from the {title} data")
        central = central_points(points.k)
        shield = np.take(SHIELD, np.digitize(np.linalg.norm(points.k, axis=1), SHIELD_EDGES))
        found = split(points.with_misfit(REMOVAL_MISFIT, own), knots_s, bases, present, central, shield)
        parts = dict(found.coefficients)
        if title == "sparse":
            coils = np.ones((voxels, 1)) if sens is None else sens.reshape(voxels, -1)
            shading = np.sum(np.abs(coils) ** 2, axis=1)
            shading = np.maximum(shading / (shading.max() or 1), 0.1)
            for name in present:
                power = power_map(points.k, parts[name], bases[name], shape)
                supports[name] = strong(power / shading)
                if name == "lipid":
                    supports[name], variance = lipid_prior(power, shape, labels, lipid_labels)
        if variance is not None:
            parts["lipid"] = confine(points.k, found, central, variance, shape)
        data = subtract(points, knots_s, [bases[name] for name in present], [parts[name] for name in present])
        cleaned.append(replace(points.scan, data=data))
    before, after = (
        sum(np.sum(np.abs(shot.astype(complex)) ** 2) for shot in scan.data) for scan in (sparse, cleaned[0])
    )
    share = max(float(1 - after / before), 0.0)
    return Removal(cleaned[1], cleaned[0], supports["water"], supports["lipid"], share)
