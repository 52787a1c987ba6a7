"""The constants behind ratios and concentrations, and where each came from."""

from collections.abc import Mapping, Sequence

import numpy as np

from gadgets.chain.run import Run
from gadgets.quantify.settings import FitSettings
from recon_core.errors import InputError
from recon_core.model.header import GAMMA_MHZ_PER_T
from recon_core.tissues.labels import TISSUES

WATERS = ("water", *TISSUES)
EVERY = "metabolites"  # stands for each row that is given no value of its own
KIN = {"tNAA": "NAA", "tCr": "Cr", "tCho": "Cho", "Glx": "Glx"}  # the name under which a sum has its values
Sourced = dict[str, tuple[float, str]]


def sourced(source: str, **values: float) -> Sourced:
    return {name: (value, source) for name, value in values.items()}


def field_t(run: Run) -> float:
    return run.header.frequency_hz * 1e-6 / GAMMA_MHZ_PER_T[run.header.nucleus]


def check_names(settings: FitSettings, names: Sequence[str], sums: Mapping[str, Sequence[str]]) -> None:
    for key in ("t1_s", "t2_s"):
        if unknown := set(getattr(settings, key)) - {*names, *WATERS, EVERY, *(["Cho"] if sums else [])}:
            raise InputError(
                f"fit.{key} names {min(unknown)[:40]!r}, which the prior knowledge lacks. "
                f"Choose from {', '.join(names)}, water, {EVERY}, {', '.join(TISSUES)}."
            )


class Constants:
    """`used` gathers each constant that a result depends on, with its source."""

    def __init__(
        self, settings: FitSettings, run: Run, names: Sequence[str], sums: Mapping[str, Sequence[str]]
    ) -> None:
        self.settings, self.run, self.names, self.sums = settings, run, tuple(names), sums
        self.at_3t, self.at_7t = abs(field_t(run) - 3) < 0.4, abs(field_t(run) - 7) < 0.6
        self.used: dict[str, tuple[float | str, str]] = {}

    def stated(self, key: str, in_header: float | None, limit: float = np.inf) -> float | None:
        """A value of the sequence: the setting, or else the header's if that is plausible."""
        if (value := getattr(self.settings, key)) is not None:
            self.used[key] = value, f"fit.{key}"
        elif in_header is not None and 0 < in_header < limit:
            self.used[key] = (value := in_header), "the scan's header"
        return value

    def times(self, key: str, defaults: Sourced, names: Sequence[str]) -> dict[str, float]:
        """Each name's own value, its family's or that of all; first among the user's, then the defaults."""
        given = {name: (value, f"fit.{key}") for name, value in getattr(self.settings, key).items()}
        if self.sums and (others := [value for name, (value, _) in defaults.items() if name not in WATERS]):
            defaults = defaults | {
                EVERY: (round(float(np.mean(others)), 3), "assumed: the mean of the others")
            }
        times = {}
        for name in names:
            kin = [
                own
                for total, parts in self.sums.items()
                if name in (total, *parts)
                for own in (total, KIN.get(total, total))
            ]
            keys = [name, *kin, *[EVERY] * (name not in WATERS), *["water"] * (name in TISSUES[:2])]
            if known := next(
                (table[own] for table in (given, defaults) for own in keys if own in table), None
            ):
                self.used[f"{key} {name}"], times[name] = known, known[0]
        return times
