"""Soft constraints: what the fit expects of amplitudes that the data hardly tell apart.

Each says that one sum of amplitudes is about `ratio` times another. Their SDs are at least as large as the
ratios for metabolites, so none can give a bound under 20% by itself. The major ones and lactate have none.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

# About three times total creatine in a healthy brain, and still large in a tumour.
MAJOR = {"NAA": 1.0, "NAAG": 1.0, "Cr": 1.0, "PCr": 1.0, "GPC": 3.0, "PCho": 3.0, "Cho": 3.0}
MINOR = {
    "Ala": 0.015, "Asc": 0.04, "Asp": 0.08, "GABA": 0.05, "Glc": 0.05, "Gly": 0.03, "GSH": 0.06, "PE": 0.06,
    "sIns": 0.012, "Tau": 0.06,
}  # fmt: skip
TAILS = 3.0  # Student's degrees of freedom, so that a value which the data insist on is let go
LEAST = 0.01  # of the major sum, below which no reference counts as smaller


@dataclass(frozen=True)
class Expectation:
    what: dict[str, float]
    of: dict[str, float]
    ratio: float
    sd: float


def _expectations(names: Sequence[str]) -> list[Expectation]:
    chain = {"Lip13a": 1.0, "Lip13b": 1.0}
    listed = [
        *(Expectation({name: 1}, MAJOR, ratio, ratio) for name, ratio in MINOR.items()),
        Expectation({"NAAG": 1}, {"NAA": 1}, 0.12, 0.15),
        Expectation({"PCr": 1}, {"Cr": 1, "PCr": 1}, 0.5, 0.5),
        Expectation({"PCho": 1}, {"GPC": 1, "PCho": 1}, 0.35, 0.5),
        Expectation({"CrCH2": 1}, {"Cr": 1, "PCr": 1}, 0.0, 0.15),
        Expectation({"Lip09": 1}, chain, 0.2, 0.12),
        Expectation({"Lip20": 1}, chain, 0.15, 0.08),
    ]
    return [own for own in listed if set(own.what) <= set(names) and set(own.of) & set(names) - set(own.what)]


class Expectations:
    def __init__(self, names: Sequence[str]) -> None:
        def weights(parts: dict[str, float]) -> list[float]:
            return [parts.get(name, 0.0) for name in names]

        listed = _expectations(names)
        self.of = np.reshape([weights(own.of) for own in listed], (-1, len(names)))
        what = np.reshape([weights(own.what) for own in listed], self.of.shape)
        self.deviation = what - np.array([own.ratio for own in listed])[:, None] * self.of
        self.sd, self.major = np.array([own.sd for own in listed]), np.array(weights(MAJOR))

    def precision(self, amplitude: np.ndarray, resolution: float, *, yielding: bool = True) -> np.ndarray:
        """P, for a penalty aᵀPa near these amplitudes. `resolution` is an amplitude lost in the noise."""
        least = max(LEAST * self.major @ amplitude, resolution)
        variance = (self.sd * np.maximum(self.of @ amplitude, least)) ** 2
        if yielding:
            variance = (TAILS * variance + (self.deviation @ amplitude) ** 2) / (TAILS + 1)
        return self.deviation.T @ (self.deviation / variance[:, None])
