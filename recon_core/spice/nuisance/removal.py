"""Removal of water and lipid by a union of subspaces (after Ma, Lam, Johnson and Liang, Magn Reson Med 2016).

The subspaces are learnt from the training data with B0 left in, so the fit falls apart into one small system
for each point of k-space. Metabolites are fitted too, which protects them, and are never subtracted.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from recon_core.errors import InputError
from recon_core.model.kspace import KSpace
from recon_core.spice.nuisance.space import central_points, confine, lipid_prior, power_map, strong
from recon_core.spice.nuisance.time import STEP_S, Points, gather, generic_bases, split, subtract

NUISANCE = ("water", "lipid")
PATTERNS = 16  # of the metabolites in space, for each channel
SHIELD = (10.0, 2.0, 0.4, 0.1)  # on the metabolites' variance, whose share falls away from k = 0
SHIELD_EDGES = (2.5, 5.0, 10.0)  # cycles per FOV
YIELD = 0.1  # of the metabolites' size while learning, so that they take in none of the nuisance
UNSEEN = 1e-5  # the share of power kept for the generic basis
CLEAR_PPM = (2.9, 3.8)
PRESENT = 0.02  # of the metabolites' energy
# Shares of the metabolites' energy that their generic basis may miss: when detecting, and when subtracting.
DETECTION_MISFIT, REMOVAL_MISFIT = 1e-2, 1e-4
UNMAPPED_HZ = 20.0  # the range of B0 each way without a map
NONE = np.zeros(0, int)


@dataclass(frozen=True, eq=False)
class Removal:
    """Cleaned data, supports (voxels,), each subspace's rank, and the share of D2's energy removed."""

    training: KSpace
    sparse: KSpace
    water_support: np.ndarray
    lipid_support: np.ndarray
    ranks: dict[str, int]
    removed_share: float


def _power(basis: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """The mean of |basis x|² over rows and channels, at each point."""
    gram = basis.conj().T @ basis / len(basis)
    return np.sum(coefficients.conj() * (gram @ coefficients), axis=1).real.mean(axis=1)


def _with_misfit(points: Points, misfit: float, share: float) -> Points:
    """With no less noise than the `misfit` of the metabolites, which hold `share` of each point's energy.

    Otherwise water and lipid are called on to patch the metabolites' line shapes in data of high SNR.
    """
    return replace(points, noise=np.maximum(points.noise, misfit * min(share, 1) * points.energy))


def _learn(
    points: Points, knots_s: np.ndarray, generic: dict[str, np.ndarray], clear_hz: np.ndarray
) -> dict[str, np.ndarray]:
    """Size the generic bases to the training data, drop absent classes, and learn the lipid's covariance.

    The metabolites are sized at `clear_hz`, where there is no nuisance. Their spatial patterns there are
    projected out of the lipid's coefficients, so that the lipid's subspace holds none of their lines.
    """
    times_s = max((group[1] for group in points.groups), key=len)
    seen = np.minimum(np.searchsorted(knots_s, times_s), len(knots_s) - 1)
    probe = np.exp(-2j * np.pi * np.outer(clear_hz, knots_s[seen])) * np.hanning(len(seen))
    least = 0.01 * np.min(points.noise / points.energy) / len(times_s)
    bases, sizes, energy, heard = dict(generic), {}, {}, points
    for _ in range(2):
        found = split(heard, knots_s, bases, list(bases), NONE).coefficients
        clear = probe @ bases["metabolites"][seen]
        for name, x in found.items():
            power = _power(bases[name][seen], x)
            energy[name], unit = power.sum(), generic[name][seen]
            if name not in NUISANCE:
                power, unit = _power(clear, x), probe @ unit
            sizes[name] = max(np.mean(power / points.energy) * len(unit) / np.sum(np.abs(unit) ** 2), least)
            bases[name] = generic[name] * sizes[name] ** 0.5
        heard = _with_misfit(points, DETECTION_MISFIT, sizes["metabolites"])
    floor = max(PRESENT * energy["metabolites"], 3 * points.noise.sum())
    bases = {name: basis for name, basis in bases.items() if name not in NUISANCE or energy[name] > floor}
    if "lipid" in bases:
        alike = replace(points, energy=points.noise * np.mean(points.energy / points.noise))
        yielding = bases | {"metabolites": bases["metabolites"] * YIELD**0.5}
        x = split(alike, knots_s, yielding, ["lipid"], NONE).coefficients["lipid"]
        norms = np.linalg.norm(generic["lipid"], axis=0) / len(knots_s) ** 0.5
        covariance = np.zeros((len(norms), len(norms)), complex)
        for channel in range(x.shape[2]):
            spectra = found["metabolites"][..., channel] @ clear.T
            patterns = np.linalg.svd(spectra, full_matrices=False)[0][:, : min(PATTERNS, len(x) // 8)]
            rows = x[..., channel] * norms
            rows -= patterns @ (patterns.conj().T @ rows)
            covariance += rows.T @ rows.conj()
        covariance = covariance / covariance.trace().real + np.diag(UNSEEN * norms**2)
        values, vectors = np.linalg.eigh(covariance * sizes["lipid"])
        rank = max(int(np.sum(values > least)), 1)
        bases["lipid"] = generic["lipid"] / norms @ (vectors * np.sqrt(np.abs(values)))[:, : -rank - 1 : -1]
    return bases


def _map(name: str, values: np.ndarray | None, voxels: int) -> np.ndarray | None:
    if values is not None and (np.shape(values)[:1] != (voxels,) or not np.isfinite(values).all()):
        raise InputError(f"{name} must hold finite values for each of the {voxels} voxels. Check its grid.")
    return values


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
    ranks = dict.fromkeys(NUISANCE, 0)
    unchanged = Removal(training, sparse, supports["water"], supports["lipid"], ranks, 0.0)
    if not (training.data.any() and sparse.data.any()):
        return unchanged
    tell = progress or (lambda _: None)

    tell("Learning the subspaces of water and lipid")
    first = gather(training, "training", None)
    start_s = min(scan.start_s.min() for scan in (training, sparse))
    end_s = max(scan.start_s.max() + scan.points * scan.dwell_s for scan in (training, sparse))
    fastest_hz = max(abs(centre_ppm - 0.5), abs(6 - centre_ppm)) * frequency_hz * 1e-6
    knots_s = np.linspace(start_s, end_s, int((end_s - start_s) * fastest_hz / STEP_S) + 64)
    offsets_hz = np.linspace(-UNMAPPED_HZ, UNMAPPED_HZ, 41)
    if b0_hz is not None:
        mapped = b0_hz[labels != 0] if labels is not None and labels.any() else b0_hz
        offsets_hz = np.percentile(mapped, np.linspace(0.5, 99.5, 100))
    clear_hz = (np.linspace(*CLEAR_PPM, 64) - centre_ppm) * frequency_hz * 1e-6
    bases = _learn(first, knots_s, generic_bases(knots_s, frequency_hz, centre_ppm, offsets_hz), clear_hz)
    present = [name for name in NUISANCE if name in bases]
    if not present:
        return unchanged

    cleaned, variance = [], None
    own = float(np.linalg.norm(bases["metabolites"]) ** 2 / len(knots_s))
    for title, points in (("sparse", gather(sparse, "sparse", readout_sd or None)), ("training", first)):
        tell(f"Removing {' and '.join(present)} from the {title} data")
        central = central_points(points.k)
        shield = np.take(SHIELD, np.digitize(np.linalg.norm(points.k, axis=1), SHIELD_EDGES))
        found = split(_with_misfit(points, REMOVAL_MISFIT, own), knots_s, bases, present, central, shield)
        parts = dict(found.coefficients)
        if title == "sparse":
            shading = (
                np.ones(voxels) if sens is None else np.sum(np.abs(sens.reshape(voxels, -1)) ** 2, axis=1)
            )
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
    ranks |= {name: basis.shape[1] for name, basis in bases.items()}
    share = max(float(1 - after / before), 0.0)
    return Removal(cleaned[1], cleaned[0], supports["water"], supports["lipid"], ranks, share)
