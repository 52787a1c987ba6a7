"""Concentrations from a water reference, with relaxation and the tissues' own water."""

from collections.abc import Iterator

import numpy as np

from gadgets.quantify.constants import WATERS, Constants, Sourced, sourced
from gadgets.quantify.tissues import Composition
from recon_core.fitting.quantify import concentration, initial_amplitude, saturation
from recon_core.model.header import Header
from recon_core.model.spectra import Spectra
from recon_core.tissues.fractions import water_per_tissue_water
from recon_core.tissues.labels import TISSUES

_BRAIN = "3 T, mean of grey and white matter in Osprey's table"
BRAIN_T1_S = sourced(_BRAIN, NAA=1.41, Cr=1.35, Cho=1.19, mI=1.12, Lac=1.265, Glx=1.22, water=1.0815)
BRAIN_T2_S = sourced(_BRAIN, NAA=0.3005, Cr=0.156, Cho=0.233, mI=0.199, Lac=0.132, Glx=0.1265, water=0.0945)
_AT_3T, _AT_7T = "3 T, in Osprey's table", "7 T, in FSL-MRS's table"
DEFAULTS = {
    ("t1_s", 3): BRAIN_T1_S | sourced(_AT_3T, grey=1.331, white=0.832, CSF=3.817),
    ("t2_s", 3): BRAIN_T2_S | sourced(_AT_3T, grey=0.110, white=0.0792, CSF=0.503),
    ("t1_s", 7): sourced(_AT_7T, grey=2.05, white=1.21, CSF=4.43),
    ("t2_s", 7): sourced(_AT_7T, grey=0.050, white=0.055, CSF=1.05),
}
DENSITY = sourced("Osprey's table, which cites Ernst 1993", grey=0.78, white=0.65, CSF=0.97)


class Concentrations:
    def __init__(self, constants: Constants, tissues: Composition | None) -> None:
        self.constants, self.tissues = constants, tissues
        self.settings, self.run = constants.settings, constants.run
        self.waters = TISSUES if tissues else WATERS[:1]

    def _water_timing(self, tr_ms: float, te_ms: float, flip_deg: float) -> tuple[float, float, float]:
        """The water reference's own values, where a setting or its header gives others than the scan's."""
        scan, water = self.run.header, self.run.header.of_water()

        def own(key: str, name: str, scans: float, limit: float) -> float:
            differs = getattr(water, name) != getattr(scan, name)
            if (
                value := self.constants.stated(key, getattr(water, name) if differs else None, limit)
            ) is not None:
                return value
            if differs:
                self.constants.used[key] = scans, "assumed to be the scan's"
                self.run.warn(f"Concentrations assume that the water's {name} is the scan's. See fit.{key}.")
            return scans

        return (
            own("water_repetition_time_ms", "repetition_time_ms", tr_ms, np.inf),
            own("water_echo_time_ms", "echo_time_ms", te_ms, 2000),
            own("water_flip_deg", "flip_angle_deg", flip_deg, 180),
        )

    def _frame_timings(self, spectra: Spectra, *usual: float) -> Iterator[tuple[float, ...]]:
        """The TR, TE and flip angle of each frame: those of its loops, unless a setting gives one for all."""
        given = (self.settings.repetition_time_ms, self.settings.echo_time_ms, self.settings.flip_deg)
        for step in spectra.frame_steps():
            own = Header(0.0).at(step)
            stated = (own.repetition_time_ms, own.echo_time_ms, own.flip_angle_deg)
            for key, value, setting in zip(
                ("repetition_time_ms", "echo_time_ms", "flip_deg"), stated, given, strict=True
            ):
                if value and setting is None:
                    self.constants.used[key] = (
                        self.constants.used[key][0],
                        "the first frame's; each frame uses its own",
                    )
            yield tuple(
                value if value and setting is None else scans
                for value, setting, scans in zip(stated, given, usual, strict=True)
            )

    def _relaxation(self, names: list[str]) -> dict[str, tuple[float, float]]:
        """The T1 and T2 of those that have both."""
        field = 3 if self.constants.at_3t else 7 if self.constants.at_7t else 0
        t1_s, t2_s = (
            self.constants.times(key, DEFAULTS.get((key, field), {}), names) for key in ("t1_s", "t2_s")
        )
        return {name: (t1_s[name], t2_s[name]) for name in names if name in t1_s and name in t2_s}

    def _water_left(self, left: np.ndarray) -> np.ndarray:
        """At each location, the water's signal over that of its tissue water without relaxation."""
        if not (tissues := self.tissues):
            return left
        given: Sourced = {
            name: (own, "fit.water_density") for name, own in self.settings.water_density.items()
        }
        densities = DENSITY | given
        self.constants.used |= {f"water_density {name}": densities[name] for name in TISSUES}
        self.constants.used["max_csf_fraction"] = self.settings.max_csf_fraction, "fit.max_csf_fraction"
        self.constants.used["tissue weighting"] = tissues.weighting, tissues.source
        visible = water_per_tissue_water(
            tissues.fractions, np.array([densities[n][0] for n in TISSUES]), left
        )
        return np.where(tissues.reasons == "", visible, np.nan)

    def of(self, spectra: Spectra, amplitude: np.ndarray, protons: np.ndarray) -> np.ndarray | None:
        """In mmol per kg of tissue water, like `amplitude`. None where they cannot be had."""
        if spectra.water is None or spectra.nucleus != "1H":
            if self.run.inputs.tissues and self.tissues:
                self.run.warn("There are tissue fractions but no concentrations, which need --water.")
            return None
        if spectra.water.coarse:
            self.run.warn(
                "There are no concentrations: the water reference has a lower resolution than the scan, so "
                "their ratio is wrong near every edge. Match the scan to it with --central."
            )
            return None
        constants, header = self.constants, self.run.header
        names, sums, before = constants.names, constants.sums, dict(constants.used)
        tr_ms = constants.stated("repetition_time_ms", header.repetition_time_ms)
        te_ms = constants.stated("echo_time_ms", header.echo_time_ms, 2000)
        single = [name for name, own in zip(names, protons, strict=True) if own > 0 and name not in sums]
        times_s = self._relaxation([*single, *self.waters])
        absent = [name for name in (*single, *self.waters) if name not in times_s]
        lacking = ["fit.repetition_time_ms"] * (not tr_ms) + ["fit.echo_time_ms"] * (te_ms is None)
        lacking += [f"fit.t1_s and fit.t2_s for {', '.join(absent)}"] * bool(absent)
        if not tr_ms or te_ms is None or set(self.waters) & set(absent):
            constants.used = before
            self.run.warn(f"There are no concentrations, as relaxation is unknown. Set {', '.join(lacking)}.")
            return None
        if absent:
            self.run.warn(f"Some concentrations are missing, as relaxation is unknown. Set {lacking[0]}.")
        flip_deg = constants.stated("flip_deg", header.flip_angle_deg, 180) or 90.0
        constants.used.setdefault("flip_deg", (flip_deg, "assumed, as in Eq. 13 of Bhaduri 2018"))
        constants.used["water_mm"] = self.settings.water_mm, "fit.water_mm"
        if not sums:
            constants.used |= {
                f"protons {name}": (float(own), "prior knowledge")
                for name, own in zip(names, protons, strict=True)
            }
        water_timing = self._water_timing(tr_ms, te_ms, flip_deg)
        water_left = self._water_left(
            np.array([_left(*times_s[name], *water_timing) for name in self.waters])
        )
        left = [
            [
                _left(*times_s[name], *timing) if name in single and name in times_s else np.nan
                for name in names
            ]
            for timing in self._frame_timings(spectra, tr_ms, te_ms, flip_deg)
        ]
        delay_s = (self.settings.dead_time_ms or 0.0) / 1e3
        water = initial_amplitude(spectra.water.fids[0], spectra.water.times + delay_s)
        visible = np.array(left)[:, None] / water_left[:, None]
        millimolar = concentration(amplitude, protons, water, self.settings.water_mm, visible)
        for total, parts in sums.items():
            millimolar[..., names.index(total)] = sum(millimolar[..., names.index(name)] for name in parts)
        self._warn_of_omitted(np.isfinite(amplitude).any(axis=(0, 2)))
        return millimolar

    def _warn_of_omitted(self, fitted: np.ndarray) -> None:
        if self.tissues and (reasons := [own for own in self.tissues.reasons[fitted].tolist() if own]):
            counts = " and ".join(f"{reasons.count(own)} {own}" for own in sorted(set(reasons)))
            self.run.warn(f"Of {fitted.sum()} fitted locations, some have no concentration: {counts}.")


def _left(t1_s: float, t2_s: float, tr_ms: float, te_ms: float, flip_deg: float) -> float:
    """The share of a signal that relaxation leaves."""
    return saturation(tr_ms / 1e3, t1_s, flip_deg) * float(np.exp(-min(te_ms / 1e3 / t2_s, 50)))
