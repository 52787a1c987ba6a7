"""Fits every spectrum, once the spectra have gone out."""

from time import perf_counter

import numpy as np

from gadgets.chain.gadget import Gadget
from gadgets.chain.run import Run
from gadgets.methods.method import is_tissue
from gadgets.quantify.concentrations import Concentrations
from gadgets.quantify.constants import Constants, check_names
from gadgets.quantify.fitter import Fitter, is_apodised
from gadgets.quantify.linking import relink
from gadgets.quantify.maps import add_maps
from gadgets.quantify.peaks import PeakFitter
from gadgets.quantify.quantities import Quantities
from gadgets.quantify.rows import EMPTY, FAILED, MISFIT, Rows
from gadgets.quantify.settings import LCM, FitSettings
from gadgets.quantify.tissues import composition, given_tissues
from recon_core.compartments.masks import coverage, drawn_slice, labels_of
from recon_core.errors import InputError
from recon_core.fitting.quantify import detectability
from recon_core.limits import require_memory
from recon_core.model.fitted import NOT_TISSUE, FitOutcome
from recon_core.model.spectra import Spectra

SEARCH_WIDTHS_HZ = (5.0, 25.0)
BATCH = 1024
PREFIX = "Fit: "  # tells these warnings from those of the reconstruction
FAILURE = "The fit failed, so there is no results.csv."


class Fit(Gadget):
    name = "fit"
    Settings = FitSettings

    def __init__(self, settings: FitSettings, run: Run) -> None:
        super().__init__(settings, run)
        self.fitter: Fitter | None = None
        self.tissues = given_tissues(run)
        self.mask = run.volume("mask") if settings.tissue_only else None
        try:
            self.fitter = self._fitter()
        except InputError as error:
            if not run.live:  # a file can be run again, but a scanner is waiting for its spectra
                raise
            run.warn(f"{PREFIX}The spectra were not fitted. {error}")

    def _fitter(self) -> Fitter:
        if self.settings.tissue_only and self.mask is None:
            raise InputError("fit.tissue_only needs a mask that says where the tissue is. Give --mask.")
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

    def _wanted(self, spectra: Spectra) -> np.ndarray:
        """Every location, or those that are mostly tissue: neither label 0 nor named for lipid."""
        if self.mask is None:
            return np.ones(spectra.fids.shape[1], bool)
        if parts := spectra.compartments:
            return np.array([*map(is_tissue, parts.labels, parts.names)])
        labels, names = labels_of(self.mask), self.mask.label_names
        shares = coverage(drawn_slice(self.mask, spectra.grid), spectra.grid, labels).fractions
        return shares @ np.array([is_tissue(n, names.get(n, "")) for n in labels.tolist()]) >= 0.5

    def _noise(self, spectra: Spectra) -> tuple[np.ndarray | None, str]:
        """The noise SD of each FID where its visible noise misleads, and a flag if that is unknown."""
        if not (spectra.modelled or is_apodised(spectra)):
            return None, ""
        why = "lie in a fitted subspace" if spectra.modelled else "are apodised"
        if spectra.noise_sd is None:
            self.run.warn(
                f"The spectra {why} and the raw noise is unknown, so the fit's bounds mean nothing."
            )
            return None, "noise unknown"
        self.run.warn(f"The spectra {why}, so the fit's bounds use the raw data's noise and are approximate.")
        noise_sd = spectra.noise_sd if spectra.fit_noise_sd is None else spectra.fit_noise_sd
        return np.broadcast_to(np.ravel(noise_sd), spectra.fids.shape[:2]).ravel(), ""

    def _fit(self, spectra: Spectra, fitter: Fitter) -> None:
        run = self.run
        require_memory(40 * spectra.data.size, "The fit", "Use a smaller matrix")
        chosen = self._occupied(spectra, spectra.fids.reshape(-1, spectra.points)).reshape(
            spectra.fids.shape[:2]
        )
        chosen &= (wanted := self._wanted(spectra))
        if not wanted.any():
            run.warn("No spectrum lies in the mask's tissue, so none was fitted. See fit.tissue_only.")
        elif not chosen.any():
            run.warn("No spectrum rises above its noise, so none was fitted.")
        noise_sd, doubt = self._noise(spectra)
        noise_sd = None if noise_sd is None else noise_sd[chosen.ravel()]
        found = fitter.estimate(spectra, chosen, noise_sd)
        stepped = [key for d in spectra.dimensions for key, own in d.loop.steps.items() if len(set(own)) > 1]
        constants = Constants(self.settings, run, fitter.names, fitter.sums)
        quantities = Quantities(constants, stepped)
        ratios = [each for each in fitter.ratios(quantities) if each.name not in fitter.names]
        other = (
            relink(fitter, ratios, found, spectra, chosen, noise_sd)
            if isinstance(fitter, PeakFitter)
            else None
        )
        if other and other.warning:
            run.warn(other.warning)
        rows, max_csf = Rows(found, chosen, fitter.names, ratios, other), self.settings.max_csf_fraction
        tissues = composition(run, self.tissues, spectra, max_csf) if self.tissues else None
        amplitude = rows.values[..., : len(fitter.names)]
        if (
            millimolar := Concentrations(constants, tissues).of(spectra, amplitude, fitter.protons)
        ) is not None:
            rows.columns["concentration_mm"] = rows.padded(millimolar)
        outcome = FitOutcome(
            rows.names,
            rows.values,
            rows.crlb_percent,
            rows.flags(self.settings, doubt, wanted),
            rows.columns,
            rows.spread(found.model),
            rows.spread(found.phase),
            rows.parts(),
            rows.spread(found.overall_snr),
            rows.spread(found.overall_width_hz),
            fitter.description,
            {each.name: each.note for each in rows.ratios if each.note},
            fitter.mapped,
            of_locations=tissues.columns() if tissues else {},
        )
        add_maps(run.maps, outcome, spectra, len(fitter.names), fitter.mapped)
        self._record(outcome, fitter, constants)
        run.fit = outcome

    def _record(self, outcome: FitOutcome, fitter: Fitter, constants: Constants) -> None:
        run, first = self.run, outcome.flags[..., 0]
        counts = {flag: int((first == flag).sum()) for flag in (EMPTY, NOT_TISSUE, FAILED, MISFIT)}
        fitted = first.size - counts[EMPTY] - counts[NOT_TISSUE]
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
