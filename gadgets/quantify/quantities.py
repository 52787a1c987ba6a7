"""Which ratios and concentrations a fit gives, and the constants behind them."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gadgets.chain.run import Run
from gadgets.quantify.settings import FitSettings
from recon_core.errors import InputError
from recon_core.fitting.quantify import concentration, initial_amplitude, saturation
from recon_core.model.header import GAMMA_MHZ_PER_T, Header
from recon_core.model.spectra import Spectra

PLAIN_RATIOS = (("NAA", "Cr"), ("Cho", "Cr"), ("Cho", "NAA"))
ATP = {"gamma": ("gATP",), "gamma-alpha": ("gATP", "aATP"), "all": ("gATP", "aATP", "bATP")}
DPG = ("DPG1", "DPG2")
EVERY = "metabolites"  # stands for each row that is given no value of its own
KIN = {"tNAA": "NAA", "tCr": "Cr", "tCho": "Cho", "Glx": "Glx"}  # the name under which a sum has its values
Sourced = dict[str, tuple[float, str]]


def _sourced(source: str, **values: float) -> Sourced:
    return {name: (value, source) for name, value in values.items()}


_OXFORD = _sourced("Tyler 2009; unverified", PCr=3.8, gATP=2.4, aATP=2.5, bATP=2.7, DPG1=1.39, DPG2=1.39)
CARDIAC_T1_S = {
    "3t-oxford": _OXFORD,
    "3t-hopkins": _OXFORD | _sourced("El-Sharkawy 2009; unverified", PCr=5.8, gATP=3.1),
    "7t-oxford": _sourced(
        "Rodgers 2014; unverified", PCr=3.09, gATP=1.82, aATP=1.39, bATP=1.02, DPG1=3.05, DPG2=3.05
    ),
}
_BRAIN = "3 T, mean of grey and white matter in Osprey's table"
BRAIN_T1_S = _sourced(_BRAIN, NAA=1.41, Cr=1.35, Cho=1.19, mI=1.12, Lac=1.265, Glx=1.22, water=1.0815)
BRAIN_T2_S = _sourced(_BRAIN, NAA=0.3005, Cr=0.156, Cho=0.233, mI=0.199, Lac=0.132, Glx=0.1265, water=0.0945)


@dataclass(frozen=True, eq=False)
class Ratio:
    """(above·A) / (below·A). `flag` marks every one of its values."""

    name: str
    above: np.ndarray
    below: np.ndarray
    flag: str = ""


def field_t(run: Run) -> float:
    return run.header.frequency_hz * 1e-6 / GAMMA_MHZ_PER_T[run.header.nucleus]


def check_names(settings: FitSettings, names: Sequence[str], sums: Mapping[str, Sequence[str]]) -> None:
    for key in ("t1_s", "t2_s"):
        if unknown := set(getattr(settings, key)) - {*names, "water", EVERY, *(["Cho"] if sums else [])}:
            raise InputError(
                f"fit.{key} names {min(unknown)[:40]!r}, which the prior knowledge lacks. "
                f"Choose from {', '.join(names)}, water, {EVERY}."
            )


class Quantities:
    """`used` gathers each constant that a result depends on, with its source."""

    def __init__(
        self,
        settings: FitSettings,
        run: Run,
        names: Sequence[str],
        stepped: Collection[str] = (),
        sums: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        self.sums = sums or {}
        self.stepped = stepped  # the keys that differ between frames
        self.settings, self.run, self.names = settings, run, tuple(names)
        self.at_3t, self.at_7t = abs(field_t(run) - 3) < 0.4, abs(field_t(run) - 7) < 0.6
        self.used: Sourced = {}

    def _weights(self, weights: dict[str, float]) -> np.ndarray:
        return np.array([weights.get(name, 0.0) for name in self.names])

    def _stated(self, key: str, in_header: float | None, limit: float = np.inf) -> float | None:
        """A value of the sequence: the setting, or else the header's if that is plausible."""
        if (value := getattr(self.settings, key)) is not None:
            self.used[key] = value, f"fit.{key}"
        elif in_header is not None and 0 < in_header < limit:
            self.used[key] = (value := in_header), "the scan's header"
        return value

    def _times(self, key: str, defaults: Sourced, names: Sequence[str]) -> dict[str, float]:
        given = {name: (value, f"fit.{key}") for name, value in getattr(self.settings, key).items()}
        if self.sums and defaults:
            typical = np.mean([value for name, (value, _) in defaults.items() if name != "water"])
            defaults = defaults | {EVERY: (round(float(typical), 3), "assumed: the mean of the others")}
        times = {}
        for name in names:
            kin = [
                own
                for total, parts in self.sums.items()
                if name in (total, *parts)
                for own in (total, KIN.get(total, total))
            ]
            keys = [name, *kin, *[EVERY] * (name != "water")]
            if known := next(
                (table[own] for table in (given, defaults) for own in keys if own in table), None
            ):
                self.used[f"{key} {name}"], times[name] = known, known[0]
        return times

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
            usual = (0.15, "Oxford, 7 T; unverified") if self.at_7t else (0.11, "Neubauer 1992; unverified")
            given = self.settings.blood_factor
            self.used["blood_factor"] = usual if given is None else (given, "fit.blood_factor")
            share |= dict.fromkeys(DPG, -self.used["blood_factor"][0])
        elif not self.settings.t1_s:
            return [*plain, raw]
        factors = self._saturation(["PCr", *share], cardiac)
        above, below = (
            self._weights({name: weight / factors.get(name, 1.0) for name, weight in part.items()})
            for part in ({"PCr": 1.0}, share)
        )
        return [*plain, Ratio("PCr/ATP", above, below, "" if factors else "no saturation correction"), raw]

    def _saturation(self, names: Sequence[str], cardiac: bool) -> dict[str, float]:
        header, before = self.run.header, dict(self.used)
        by_field = "3t-oxford" if self.at_3t else "7t-oxford" if self.at_7t else ""
        t1_s = self._times("t1_s", CARDIAC_T1_S.get(self.settings.t1_set or by_field * cardiac, {}), names)
        # One correction serves all frames, so a value that differs between them counts as unknown.
        tr_ms = self._stated(
            "repetition_time_ms", None if "RepetitionTime" in self.stepped else header.repetition_time_ms
        )
        flip_deg = self._stated(
            "flip_deg", None if "ExcitationFlipAngle" in self.stepped else header.flip_angle_deg, 180
        )
        if tr_ms and flip_deg and len(t1_s) == len(names):
            factors = {name: saturation(tr_ms / 1e3, t1_s[name], flip_deg) for name in names}
            self.used |= {f"saturation {name}": (round(f, 5), "computed") for name, f in factors.items()}
            return factors
        self.used = before
        lacking = ["fit.repetition_time_ms"] * (not tr_ms) + ["fit.flip_deg"] * (not flip_deg)
        if absent := [name for name in names if name not in t1_s]:
            lacking.append(f"fit.t1_s for {', '.join(absent)}")
        self.run.warn(
            "PCr/ATP is not corrected for saturation, and is flagged, because the TR, flip angle or a T1 "
            f"is unknown. Set {' and '.join(lacking)}."
        )
        return {}

    def _water_timing(self, tr_ms: float, te_ms: float, flip_deg: float) -> tuple[float, float, float]:
        """The water reference's own values, where a setting or its header gives others than the scan's."""
        scan, water = self.run.header, self.run.header.of_water()

        def own(key: str, name: str, scans: float, limit: float) -> float:
            differs = getattr(water, name) != getattr(scan, name)
            if (value := self._stated(key, getattr(water, name) if differs else None, limit)) is not None:
                return value
            if differs:
                self.used[key] = scans, "assumed to be the scan's"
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
                    self.used[key] = self.used[key][0], "the first frame's; each frame uses its own"
            yield tuple(
                value if value and setting is None else scans
                for value, setting, scans in zip(stated, given, usual, strict=True)
            )

    def concentrations(
        self, spectra: Spectra, amplitude: np.ndarray, protons: np.ndarray
    ) -> np.ndarray | None:
        """In mmol per litre of tissue water, like `amplitude`. None where they cannot be had."""
        if spectra.water is None or spectra.nucleus != "1H":
            return None
        if spectra.water.coarse:
            self.run.warn(
                "There are no concentrations: the water reference has a lower resolution than the scan, so "
                "their ratio is wrong near every edge. Match the scan to it with --central."
            )
            return None
        header, names, before = self.run.header, (*self.names, "water"), dict(self.used)
        tr_ms = self._stated("repetition_time_ms", header.repetition_time_ms)
        te_ms = self._stated("echo_time_ms", header.echo_time_ms, 2000)
        single = [n for n, own in zip(names, (*protons, 2), strict=True) if own > 0 and n not in self.sums]
        t1_s = self._times("t1_s", BRAIN_T1_S if self.at_3t else {}, single)
        t2_s = self._times("t2_s", BRAIN_T2_S if self.at_3t else {}, single)
        absent = [name for name in single if name not in t1_s or name not in t2_s]
        lacking = ["fit.repetition_time_ms"] * (not tr_ms) + ["fit.echo_time_ms"] * (te_ms is None)
        lacking += [f"fit.t1_s and fit.t2_s for {', '.join(absent)}"] * bool(absent)
        if not tr_ms or te_ms is None or "water" in absent:
            self.used = before
            self.run.warn(f"There are no concentrations, as relaxation is unknown. Set {', '.join(lacking)}.")
            return None
        if absent:
            self.run.warn(f"Some concentrations are missing, as relaxation is unknown. Set {lacking[0]}.")
        flip_deg = self._stated("flip_deg", header.flip_angle_deg, 180) or 90.0
        self.used.setdefault("flip_deg", (flip_deg, "assumed, as in Eq. 13 of Bhaduri 2018"))
        self.used["water_mm"] = self.settings.water_mm, "fit.water_mm"
        self.used |= {
            f"protons {n}": (float(p), "prior knowledge")
            for n, p in zip(names, protons, strict=False)
            if not self.sums
        }
        water_timing = self._water_timing(tr_ms, te_ms, flip_deg)
        left = np.full((len(amplitude), 1, len(names)), np.nan)
        for frame, own in enumerate(self._frame_timings(spectra, tr_ms, te_ms, flip_deg)):
            for index, name in enumerate(names):
                tr, te, flip = water_timing if index == len(self.names) else own
                if name in single and name not in absent:
                    decay = np.exp(-min(te / 1e3 / t2_s[name], 50))
                    left[frame, 0, index] = saturation(tr / 1e3, t1_s[name], flip) * decay
        times_s = spectra.water.times + (self.settings.dead_time_ms or 0.0) / 1e3
        water = initial_amplitude(spectra.water.fids[0], times_s)
        visible = left[..., :-1] / left[..., -1:]
        millimolar = concentration(amplitude, protons, water, self.settings.water_mm, visible)
        for total, parts in self.sums.items():
            millimolar[..., names.index(total)] = sum(millimolar[..., names.index(name)] for name in parts)
        return millimolar
