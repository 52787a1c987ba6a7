"""Fits every spectrum, once the spectra have gone out."""

from time import perf_counter

import numpy as np

from gadgets.chain.gadget import Gadget
from gadgets.chain.run import Run, Tabulated
from gadgets.quantify.concentrations import Concentrations
from gadgets.quantify.constants import Constants, check_names
from gadgets.quantify.fitter import Estimates, Fitter
from gadgets.quantify.linking import DEPENDS, SKIPPED, Relinked, relink
from gadgets.quantify.maps import add_maps
from gadgets.quantify.peaks import PeakFitter
from gadgets.quantify.quantities import PCR_OVER_ATP, Quantities, Ratio
from gadgets.quantify.settings import LCM, FitSettings
from gadgets.quantify.tissues import composition, given_tissues
from recon_core.errors import InputError
from recon_core.fitting.quantify import detectability, ratio
from recon_core.limits import require_memory
from recon_core.model.fitted import FitOutcome, FitParts
from recon_core.model.spectra import Spectra

SEARCH_WIDTHS_HZ = (5.0, 25.0)
BATCH = 1024
PREFIX = "Fit: "  # tells these warnings from those of the reconstruction
FAILURE = "The fit failed, so there is no results.csv."
EMPTY, FAILED, MISFIT = "no signal", "fit failed", "misfit"


def _spread(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The values of the chosen FIDs as (frames, locations, ...), with NaN for the others."""
    whole = np.full((*chosen.shape, *values.shape[1:]), np.nan, np.result_type(values, np.float32))
    whole[chosen] = values
    return whole


def _spread_parts(parts: FitParts, chosen: np.ndarray) -> FitParts:
    curves = (_spread(own, chosen) for own in (parts.components, parts.baseline, parts.residual))
    return FitParts(parts.ppm, parts.names, *curves)


class Fit(Gadget):
    name = "fit"
    Settings = FitSettings

    def __init__(self, settings: FitSettings, run: Run) -> None:
        super().__init__(settings, run)
        self.fitter: Fitter | None = None
        self.tissues = given_tissues(run)
        try:
            self.fitter = self._fitter()
        except InputError as error:
            if not run.live:  # a file can be run again, but a scanner is waiting for its spectra
                raise
            run.warn(f"{PREFIX}The spectra were not fitted. {error}")

    def _fitter(self) -> Fitter:
        fitter: Fitter
        if self.settings.preset == LCM:
            from gadgets.quantify.lcm.fitter import BasisFitter

            fitter = BasisFitter(self.settings, self.run)
        else:
            fitter = PeakFitter(self.settings, self.run)
        check_names(self.settings, fitter.names, fitter.sums)
        return fitter

    def on_spectra(self, spectra: Spectra) -> Spectra:
        if fitter := self.fitter:
            self.run.deferred.append(lambda: self._attempt(spectra, fitter))
        return spectra

    def _attempt(self, spectra: Spectra, fitter: Fitter) -> None:
        started, said = perf_counter(), len(self.run.warnings)
        try:
            self._fit(spectra, fitter)
        except Exception as error:  # whatever it is, the spectra are still worth having
            cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            self.run.warn(f"{FAILURE} {cause}")
        self.run.warnings[said:] = [PREFIX + text for text in self.run.warnings[said:]]
        self.run.timings_s[self.name] = perf_counter() - started

    def _occupied(self, spectra: Spectra, fids: np.ndarray) -> np.ndarray:
        """Which FIDs are worth fitting. Only a grid's are tested against the noise."""
        size = np.abs(fids).max(axis=-1)
        occupied = np.isfinite(size) & (size > 0)
        if spectra.compartments or spectra.grid.size == 1 or not self.settings.empty_snr:
            return occupied
        occupied &= size > 1e-6 * size[occupied].max(initial=0)
        for part in np.array_split(np.flatnonzero(occupied), len(fids) // BATCH + 1):
            occupied[part] = (
                detectability(fids[part], spectra.dwell_s, SEARCH_WIDTHS_HZ) >= self.settings.empty_snr
            )
        return occupied

    def _noise(self, spectra: Spectra) -> tuple[np.ndarray | None, str]:
        """The noise SD of each FID where its visible noise misleads, and a flag if that is unknown."""
        filtered = any("apodi" in step.lower() for step in spectra.steps)
        if not (spectra.modelled or filtered):
            return None, ""
        why = "lie in a fitted subspace" if spectra.modelled else "are apodised"
        if spectra.noise_sd is None:
            self.run.warn(
                f"The spectra {why} and the raw noise is unknown, so the fit's bounds mean nothing."
            )
            return None, "noise unknown"
        self.run.warn(f"The spectra {why}, so the fit's bounds use the raw data's noise and are approximate.")
        return np.broadcast_to(np.ravel(spectra.noise_sd), spectra.fids.shape[:2]).ravel(), ""

    def _fit(self, spectra: Spectra, fitter: Fitter) -> None:
        run = self.run
        require_memory(40 * spectra.data.size, "The fit", "Use a smaller matrix")
        chosen = self._occupied(spectra, spectra.fids.reshape(-1, spectra.points)).reshape(
            spectra.fids.shape[:2]
        )
        if not chosen.any():
            run.warn("No spectrum rises above its noise, so none was fitted.")
        noise_sd, doubt = self._noise(spectra)
        noise_sd = None if noise_sd is None else noise_sd[chosen.ravel()]
        found = fitter.estimate(spectra, chosen, noise_sd)
        stepped = [key for d in spectra.dimensions for key, own in d.loop.steps.items() if len(set(own)) > 1]
        constants = Constants(self.settings, run, fitter.names, fitter.sums)
        quantities = Quantities(constants, stepped)
        ratios = [each for each in fitter.ratios(quantities) if each.name not in fitter.names]
        values, crlb = _with_ratios(found, ratios)
        other = (
            relink(fitter, ratios, found, spectra, chosen, noise_sd)
            if isinstance(fitter, PeakFitter)
            else None
        )
        if other:
            ratios.append(other.row)
            values, crlb = np.column_stack([values, other.value]), np.column_stack([crlb, other.crlb_percent])
            if other.warning:
                run.warn(other.warning)
        names = (*fitter.names, *(each.name for each in ratios))

        def padded(values: np.ndarray) -> np.ndarray:
            return np.concatenate([values, np.full((*chosen.shape, len(ratios)), np.nan)], axis=-1)

        values, crlb = (_spread(own, chosen) for own in (values, crlb))
        columns = {
            key: padded(_spread(getattr(found, key), chosen)) for key in ("shift_ppm", "linewidth_hz", "snr")
        }
        shared = {"dead_time_ms": 1e3 * found.dead_time_s, "misfit": found.misfit, "residual": found.residual}
        columns |= {
            key: np.broadcast_to(_spread(own, chosen)[..., None], values.shape) for key, own in shared.items()
        }
        amplitude = values[..., : len(fitter.names)]
        max_csf = self.settings.max_csf_fraction
        tissues = composition(run, self.tissues, spectra, max_csf) if self.tissues else None
        if (
            millimolar := Concentrations(constants, tissues).of(spectra, amplitude, fitter.protons)
        ) is not None:
            columns["concentration_mm"] = padded(millimolar)
        reasons = [
            *self._reasons(found, chosen),
            *(_unfitted_again(other, names, chosen) if other else ()),
            (np.isnan(values), "denominator not positive"),
            (np.array(bool(doubt)), doubt),
            (~(crlb <= self.settings.max_crlb_percent), f"CRLB above {self.settings.max_crlb_percent:g}%"),
            *((np.array(names) == each.name, each.flag) for each in ratios if each.flag),
        ]
        if other:
            rows = np.isin(names, (*PCR_OVER_ATP, other.row.name))
            reasons.append((rows & (_spread(other.differs, chosen)[..., None] == 1), DEPENDS))
        flags = np.full(values.shape, "", object)
        for where, text in reversed(reasons):
            flags[np.broadcast_to(where, flags.shape)] = text
        parts = found.parts and _spread_parts(found.parts, chosen)
        model, phase, snr, width_hz = (
            _spread(own, chosen)
            for own in (found.model, found.phase, found.overall_snr, found.overall_width_hz)
        )
        outcome = FitOutcome(
            names,
            values,
            crlb,
            flags.astype(str),
            columns,
            model,
            phase,
            parts,
            snr,
            width_hz,
            fitter.description,
            {each.name: each.note for each in ratios if each.note},
            fitter.mapped,
            of_locations=tissues.columns() if tissues else {},
        )
        add_maps(run.maps, outcome, spectra, len(fitter.names), fitter.mapped)
        self._record(outcome, fitter, constants)
        run.fit = outcome

    def _reasons(self, found: Estimates, chosen: np.ndarray) -> list[tuple[np.ndarray, str]]:
        """The flags of whole spectra, each with where it applies as (frames, locations, 1)."""
        poor = (found.misfit > self.settings.max_misfit) & (found.residual > self.settings.max_residual)
        listed = [(~found.converged, FAILED), (poor, MISFIT), *found.doubts]
        return [
            (~chosen[..., None], EMPTY),
            *((_spread(where, chosen)[..., None] == 1, text) for where, text in listed),
        ]

    def _record(self, outcome: FitOutcome, fitter: Fitter, constants: Constants) -> None:
        run, first = self.run, outcome.flags[..., 0]
        counts = {flag: int((first == flag).sum()) for flag in (EMPTY, FAILED, MISFIT)}
        fitted = first.size - counts[EMPTY]
        run.quality |= {"fit_spectra": fitted, "fit_failed": counts[FAILED], "fit_misfit": counts[MISFIT]}
        if bad := counts[FAILED] + counts[MISFIT]:
            run.warn(f"{bad} of {fitted} fits failed or do not match their spectrum. They are flagged.")
        elif fitted and (outcome.flags != "").all():
            run.warn(
                "Every fitted value is flagged. Check the SNR, and that the prior knowledge suits the scan."
            )
        fitter.conclude(outcome.names, outcome.flags)
        if used := constants.used:
            run.constants["fit"] = {
                key: {"value": value, "source": source} for key, (value, source) in used.items()
            }
            columns, rows = ("Constant", "Value", "Source"), [(key, *entry) for key, entry in used.items()]
            text = (
                "A constant marked unverified was not checked against its paper. "
                "Each has a setting under fit. "
                "Under a surface coil the header's flip angle is only nominal."
            )
            run.findings.append(Tabulated("Constants of the quantification", text, columns, rows))


def _unfitted_again(
    other: Relinked, names: tuple[str, ...], chosen: np.ndarray
) -> list[tuple[np.ndarray, str]]:
    """Why the row of the second fit has no value, each with where that applies."""
    row, listed = np.array(names) == other.row.name, ((~other.refitted, SKIPPED), (other.failed, FAILED))
    return [(row & (_spread(where, chosen)[..., None] == 1), text) for where, text in listed]


def _with_ratios(found: Estimates, ratios: list[Ratio]) -> tuple[np.ndarray, np.ndarray]:
    """The amplitudes and then the ratios, and their bounds in per cent: each (n, rows)."""
    with np.errstate(all="ignore"):
        each = [ratio(found.amplitude, found.covariance, own.above, own.below) for own in ratios]
        values = np.column_stack([found.amplitude, *(value for value, _ in each)])
        sd = np.column_stack([np.sqrt(np.einsum("nii->ni", found.covariance)), *(sd for _, sd in each)])
        return values, 100 * sd / np.abs(values)
