"""Water, lipid and metabolites as three subspaces of time: generic ones, then sized to the training data.

A basis is a mixture of damped exponentials, so it has a value at any time, and its columns carry the expected
size of their coefficients.
"""

from dataclasses import replace

import numpy as np

from recon_core.spice.nuisance.points import Points, split

NUISANCE = ("water", "lipid")
WATER_PPM = 4.65
LINES = {  # ppm, its SD, and the share of power. The wide entries stand for whatever is not listed.
    "water": ((WATER_PPM, 0.03, 1.0), (WATER_PPM, 0.1, 1e-4)),
    "lipid": ((1.3, 0.08, 1.0), (0.9, 0.06, 0.03), (1.6, 0.06, 0.01), (2.15, 0.12, 0.01), (2.77, 0.06, 1e-4),
              (5.3, 0.06, 0.01)),
    "metabolites": ((2.01, 0.02, 1.0), (3.03, 0.02, 0.5), (3.21, 0.02, 0.5), (1.31, 0.04, 0.1),
                    (2.4, 0.25, 0.3), (3.7, 0.25, 0.6), (4.08, 0.04, 0.05), (4.38, 0.03, 0.05)),
}  # fmt: skip
WIDTHS_HZ = {  # and the share of power at each
    "water": {3.0: 0.1, 8.0: 1.0, 25.0: 0.1},
    "lipid": {14.0: 0.01, 25.0: 1.0, 60.0: 0.1},
    "metabolites": {3.0: 0.3, 7.0: 1.0},
}
STEP_HZ = 2.0
PATTERNS = 16  # of the metabolites in space, for each channel
YIELD = 0.1  # of the metabolites' size while learning, so that they take in none of the nuisance
UNSEEN = 1e-5  # the share of power kept for the generic basis
PRESENT = 0.02  # of the metabolites' energy
CLEAR = 3.0  # a class's energy over what noise alone would give it
DETECTION_MISFIT = 1e-2  # the share of the metabolites' energy that their generic basis may miss


def generic_bases(
    knots_s: np.ndarray, frequency_hz: float, centre_ppm: float, offsets_hz: np.ndarray
) -> dict[str, np.ndarray]:
    """For each class (knots, rank) of unit mean power: its lines at all widths and at these B0 offsets."""
    bases, hz_per_ppm = {}, frequency_hz * 1e-6
    coarse = slice(None, None, 8)
    for name, lines in LINES.items():
        hz = np.arange((-0.5 - centre_ppm) * hz_per_ppm, (7 - centre_ppm) * hz_per_ppm, STEP_HZ)
        density = np.zeros(len(hz))
        for ppm, sd, share in lines:
            spread = max(sd * hz_per_ppm, STEP_HZ)
            away = hz[:, None] - offsets_hz - (ppm - centre_ppm) * hz_per_ppm
            density += share / spread * np.exp(-0.5 * (away / spread) ** 2).mean(axis=1)
        kept = density > 1e-7 * density.max()
        waves = np.exp(2j * np.pi * np.outer(knots_s, hz[kept])) * np.sqrt(density[kept])
        decays = [share**0.5 * np.exp(-np.pi * w * knots_s[:, None]) for w, share in WIDTHS_HZ[name].items()]
        atoms = np.hstack([waves[coarse] * decay[coarse] for decay in decays])
        _, values, right = np.linalg.svd(atoms, full_matrices=False)
        mixing = right[values > (1e-2 if name == "metabolites" else 1e-5) * values[0]].conj().T
        basis = sum(
            waves @ part * decay for part, decay in zip(np.split(mixing, len(decays)), decays, strict=True)
        )
        bases[name] = basis / np.linalg.norm(basis) * len(knots_s) ** 0.5
    return bases


def _power(basis: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """The mean of |basis x|² over rows and channels, at each point."""
    gram = basis.conj().T @ basis / len(basis)
    rows = coefficients.mT.reshape(-1, len(gram))
    return np.vecdot(rows, rows @ gram.T).real.reshape(len(coefficients), -1).mean(axis=1)


def learn(
    points: Points, knots_s: np.ndarray, generic: dict[str, np.ndarray], clear_hz: np.ndarray, known: set[str]
) -> dict[str, np.ndarray]:
    """Size the generic bases to the training data, drop absent classes, and learn the lipid's covariance.

    The metabolites are sized at `clear_hz`, where there is no nuisance. Their spatial patterns there are
    projected out of the lipid's coefficients, so that the lipid's subspace holds none of their lines.
    Classes that are `known` from an earlier removal are never dropped.
    """
    times_s = max((group[1] for group in points.groups), key=len)
    seen = np.minimum(np.searchsorted(knots_s, times_s), len(knots_s) - 1)
    probe = np.exp(-2j * np.pi * np.outer(clear_hz, knots_s[seen])) * np.hanning(len(seen))
    least = 0.01 * np.min(points.noise / points.energy) / len(times_s)
    bases, sizes, energy, heard = dict(generic), {}, {}, points
    for _ in range(2):
        found = split(heard, knots_s, bases, list(bases)).coefficients
        clear = probe @ bases["metabolites"][seen]
        for name, x in found.items():
            power = _power(bases[name][seen], x)
            energy[name], unit = power.sum(), generic[name][seen]
            if name not in NUISANCE:
                power, unit = _power(clear, x), probe @ unit
            sizes[name] = max(np.mean(power / points.energy) * len(unit) / np.sum(np.abs(unit) ** 2), least)
            bases[name] = generic[name] * sizes[name] ** 0.5
        heard = points.with_misfit(DETECTION_MISFIT, sizes["metabolites"])
    for name in (set(NUISANCE) & set(bases)) - known:
        taken = min(generic[name].shape[1] / len(times_s), 1)  # the most of the noise that its basis can fit
        if not energy[name] > max(PRESENT * energy["metabolites"], CLEAR * taken * points.noise.sum()):
            del bases[name]
    if "lipid" in bases:
        alike = replace(points, energy=points.noise * np.mean(points.energy / points.noise))
        yielding = bases | {"metabolites": bases["metabolites"] * YIELD**0.5}
        x = split(alike, knots_s, yielding, ["lipid"]).coefficients["lipid"]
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
