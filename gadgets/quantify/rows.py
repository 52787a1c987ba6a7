"""Estimates as rows: their ratios, columns and flags, laid out over frames and locations."""

from collections.abc import Sequence

import numpy as np

from gadgets.quantify.fitter import Estimates
from gadgets.quantify.linking import DEPENDS, SKIPPED, Relinked
from gadgets.quantify.quantities import PCR_OVER_ATP, Ratio
from gadgets.quantify.settings import FitSettings
from recon_core.fitting.quantify import ratio
from recon_core.model.fitted import NOT_TISSUE, UNCERTAINTY, FitParts

EMPTY, FAILED, MISFIT = "no signal", "fit failed", "misfit"
UNCERTAIN = 2  # times the limit on the CRLB
Reason = tuple[np.ndarray, str]  # where a flag applies, and the flag


class Rows:
    """`chosen` (frames, locations) marks the FIDs that were fitted. `other` adds a last row."""

    def __init__(
        self,
        found: Estimates,
        chosen: np.ndarray,
        names: Sequence[str],
        ratios: Sequence[Ratio],
        other: Relinked | None,
    ) -> None:
        self.found, self.chosen, self.other = found, chosen, other
        self.ratios = [*ratios, *([other.row] if other else [])]
        self.names = (*names, *(each.name for each in self.ratios))
        values, crlb = _with_ratios(found.amplitude, found.covariance, ratios)
        if other:
            values, crlb = np.column_stack([values, other.value]), np.column_stack([crlb, other.crlb_percent])
        self.values, self.crlb_percent = self.spread(values), self.spread(crlb)
        shared = {"dead_time_ms": 1e3 * found.dead_time_s, "misfit": found.misfit, "residual": found.residual}
        self.columns = {
            key: self.padded(self.spread(getattr(found, key))) for key in ("shift_ppm", "linewidth_hz", "snr")
        }
        self.columns |= {
            key: np.broadcast_to(self.spread(own)[..., None], self.values.shape)
            for key, own in shared.items()
        }
        if found.uncertainty is not None:
            wide = self.spread(_with_ratios(found.amplitude, found.uncertainty, ratios)[1])
            self.columns = {UNCERTAINTY: np.fmax(wide, self.crlb_percent), **self.columns}

    def spread(self, values: np.ndarray) -> np.ndarray:
        """The values of the chosen FIDs as (frames, locations, ...), with NaN for the others."""
        whole = np.full((*self.chosen.shape, *values.shape[1:]), np.nan, np.result_type(values, np.float32))
        whole[self.chosen] = values
        return whole

    def padded(self, values: np.ndarray) -> np.ndarray:
        """With NaN for the ratios."""
        return np.concatenate([values, np.full((*self.chosen.shape, len(self.ratios)), np.nan)], axis=-1)

    def parts(self) -> FitParts | None:
        if (parts := self.found.parts) is None:
            return None
        return FitParts(
            parts.ppm, parts.names, *map(self.spread, (parts.components, parts.baseline, parts.residual))
        )

    def flags(self, settings: FitSettings, doubt: str, wanted: np.ndarray) -> np.ndarray:
        """The first reason for each value. `doubt` is one for them all, and `wanted` marks locations."""
        found, other, names, limit = self.found, self.other, np.array(self.names), settings.max_crlb_percent
        poor = (found.misfit > settings.max_misfit) & (found.residual > settings.max_residual)
        whole = [(~found.converged, FAILED), (poor, MISFIT), *found.doubts]
        reasons: list[Reason] = [
            (~wanted[:, None], NOT_TISSUE),
            (~self.chosen[..., None], EMPTY),
            *((self._at(own), text) for own, text in whole),
        ]
        if other:
            unfitted = (~other.refitted, SKIPPED), (other.failed, FAILED)
            reasons += [((names == other.row.name) & self._at(own), text) for own, text in unfitted]
        reasons += [
            (np.isnan(self.values), "denominator not positive"),
            (np.array(bool(doubt)), doubt),
            (~(self.crlb_percent <= limit), f"CRLB above {limit:g}%"),
            (
                np.greater(self.columns.get(UNCERTAINTY, 0), UNCERTAIN * limit),
                f"uncertainty above {UNCERTAIN * limit:g}%",
            ),
            *((names == each.name, each.flag) for each in self.ratios if each.flag),
        ]
        if other:
            reasons.append(
                (np.isin(names, (*PCR_OVER_ATP, other.row.name)) & self._at(other.differs), DEPENDS)
            )
        flags = np.full(self.values.shape, "", object)
        for where, text in reversed(reasons):
            flags[np.broadcast_to(where, flags.shape)] = text
        return flags.astype(str)

    def _at(self, marked: np.ndarray) -> np.ndarray:
        return self.spread(marked)[..., None] == 1


def _with_ratios(
    amplitude: np.ndarray, covariance: np.ndarray, ratios: Sequence[Ratio]
) -> tuple[np.ndarray, np.ndarray]:
    """The amplitudes and then the ratios, and their SDs in per cent: each (n, rows)."""
    with np.errstate(all="ignore"):
        each = [ratio(amplitude, covariance, own.above, own.below) for own in ratios]
        values = np.column_stack([amplitude, *(value for value, _ in each)])
        sd = np.column_stack([np.sqrt(np.einsum("nii->ni", covariance)), *(sd for _, sd in each)])
        return values, 100 * sd / np.abs(values)
