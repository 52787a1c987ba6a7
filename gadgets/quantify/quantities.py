"""Which ratios a fit of peaks gives, and the corrections of PCr/ATP."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from gadgets.quantify.constants import Constants, sourced
from recon_core.fitting.quantify import saturation

PLAIN_RATIOS = (("NAA", "Cr"), ("Cho", "Cr"), ("Cho", "NAA"))
ATP = {"gamma": ("gATP",), "gamma-alpha": ("gATP", "aATP"), "all": ("gATP", "aATP", "bATP")}
DPG = ("DPG1", "DPG2")
PCR_OVER_ATP = ("PCr/ATP", "PCr/ATP uncorrected")
_OXFORD = sourced("Tyler 2009; unverified", PCr=3.8, gATP=2.4, aATP=2.5, bATP=2.7, DPG1=1.39, DPG2=1.39)
CARDIAC_T1_S = {
    "3t-oxford": _OXFORD,
    "3t-hopkins": _OXFORD | sourced("El-Sharkawy 2009; unverified", PCr=5.8, gATP=3.1),
    "7t-oxford": sourced(
        "Rodgers 2014; unverified", PCr=3.09, gATP=1.82, aATP=1.39, bATP=1.02, DPG1=3.05, DPG2=3.05
    ),
}


@dataclass(frozen=True, eq=False)
class Ratio:
    """(above·A) / (below·A). `flag` marks every one of its values."""

    name: str
    above: np.ndarray
    below: np.ndarray
    flag: str = ""
    note: str = ""


class Quantities:
    def __init__(self, constants: Constants, stepped: Collection[str] = ()) -> None:
        self.constants, self.stepped = constants, stepped  # the keys that differ between frames
        self.settings, self.run, self.names = constants.settings, constants.run, constants.names

    def _weights(self, weights: dict[str, float]) -> np.ndarray:
        return np.array([weights.get(name, 0.0) for name in self.names])

    def ratios(self) -> list[Ratio]:
        plain = [
            Ratio(f"{above}/{below}", self._weights({above: 1}), self._weights({below: 1}))
            for above, below in PLAIN_RATIOS
            if {above, below} <= set(self.names)
        ]
        atp = ATP[self.settings.atp]
        if not {"PCr", *atp} <= set(self.names):
            return plain
        share = dict.fromkeys(atp, 1 / len(atp))
        raw = Ratio("PCr/ATP uncorrected", self._weights({"PCr": 1}), self._weights(share))
        cardiac = set(DPG) <= set(self.names)
        if cardiac:
            usual = (
                (0.15, "Oxford, 7 T; unverified")
                if self.constants.at_7t
                else (0.11, "Neubauer 1992; unverified")
            )
            given = self.settings.blood_factor
            self.constants.used["blood_factor"] = blood = (
                usual if given is None else (given, "fit.blood_factor")
            )
            share |= dict.fromkeys(DPG, -blood[0])
        elif not self.settings.t1_s:
            return [*plain, raw]
        factors = self._saturation(["PCr", *share], cardiac)
        above, below = (
            self._weights({name: weight / factors.get(name, 1.0) for name, weight in part.items()})
            for part in ({"PCr": 1.0}, share)
        )
        return [*plain, Ratio("PCr/ATP", above, below, "" if factors else "no saturation correction"), raw]

    def _saturation(self, names: Sequence[str], cardiac: bool) -> dict[str, float]:
        header, before = self.run.header, dict(self.constants.used)
        by_field = "3t-oxford" if self.constants.at_3t else "7t-oxford" if self.constants.at_7t else ""
        t1_s = self.constants.times(
            "t1_s", CARDIAC_T1_S.get(self.settings.t1_set or by_field * cardiac, {}), names
        )
        # One correction serves all frames, so a value that differs between them counts as unknown.
        tr_ms = self.constants.stated(
            "repetition_time_ms", None if "RepetitionTime" in self.stepped else header.repetition_time_ms
        )
        flip_deg = self.constants.stated(
            "flip_deg", None if "ExcitationFlipAngle" in self.stepped else header.flip_angle_deg, 180
        )
        if tr_ms and flip_deg and len(t1_s) == len(names):
            factors = {name: saturation(tr_ms / 1e3, t1_s[name], flip_deg) for name in names}
            self.constants.used |= {
                f"saturation {name}": (round(f, 5), "computed") for name, f in factors.items()
            }
            return factors
        self.constants.used = before
        lacking = ["fit.repetition_time_ms"] * (not tr_ms) + ["fit.flip_deg"] * (not flip_deg)
        if absent := [name for name in names if name not in t1_s]:
            lacking.append(f"fit.t1_s for {', '.join(absent)}")
        self.run.warn(
            "PCr/ATP is not corrected for saturation, and is flagged, because the TR, flip angle or a T1 "
            f"is unknown. Set {' and '.join(lacking)}."
        )
        return {}
