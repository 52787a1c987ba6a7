"""Fits every spectrum with prior knowledge, once the spectra have gone out."""

from contextlib import nullcontext
from time import perf_counter

import numpy as np

from gadgets.chain.gadget import Gadget
from gadgets.chain.run import Run, Tabulated
from gadgets.quantify.maps import add_maps
from gadgets.quantify.quantities import Quantities, check_names, field_t
from gadgets.quantify.settings import FitSettings, presets, prior_file, prior_text
from readers.prior import parse_prior
from readers.scans import blaming
from recon_core.errors import InputError
from recon_core.fitting import amares
from recon_core.fitting.prior import Prior
from recon_core.fitting.quantify import detectability, ratio
from recon_core.limits import require_memory
from recon_core.model.fitted import FitOutcome
from recon_core.model.plausible import misread
from recon_core.model.spectra import Spectra

SEARCH_WIDTHS_HZ = (5.0, 25.0)
BATCH = 1024
PREFIX = "Fit: "  # tells these warnings from those of the reconstruction
FAILURE = "The fit failed, so there is no results.csv."
EMPTY, FAILED, MISFIT = "no signal", "fit failed", "misfit"


def load_prior(preset: str, field_t: float) -> Prior:
    with blaming(file) if (file := prior_file(preset)) else nullcontext():
        return parse_prior(prior_text(preset), field_t)


class Fit(Gadget):
    name = "fit"
    Settings = FitSettings

    def __init__(self, settings: FitSettings, run: Run) -> None:
        super().__init__(settings, run)
        self.prior: Prior | None = None
        try:
            self.prior = self._prior()
        except InputError as error:
            if not run.live:  # a file can be run again, but a scanner is waiting for its spectra
                raise
            run.warn(f"{PREFIX}The spectra were not fitted. {error}")

    def _prior(self) -> Prior:
        nucleus, field = self.run.header.nucleus, field_t(self.run)
        prior = load_prior(self.settings.preset, field) if self.settings.preset else None
        if prior is None or prior.nucleus != nucleus:
            suited = [name for name in presets() if nucleus.lower() in name.split("-")]
            remedy = f"Give --fit {' or '.join([*suited, 'FILE.toml'])}."
            if prior:
                raise InputError(
                    f"The prior knowledge is for {prior.nucleus}, but the scan is {nucleus}. {remedy}"
                )
            if len(suited) != 1:
                raise InputError(f"There is no default prior knowledge for {nucleus}. {remedy}")
            prior = load_prior(suited[0], field)
            self.run.settings[self.name]["preset"] = suited[0]
        check_names(self.settings, prior.names)
        for note in misread("The text of the prior knowledge", prior.names):
            self.run.warn(PREFIX + note)
        return prior

    def on_spectra(self, spectra: Spectra) -> Spectra:
        if prior := self.prior:
            self.run.deferred.append(lambda: self._attempt(spectra, prior))
        return spectra

    def _attempt(self, spectra: Spectra, prior: Prior) -> None:
        started, said = perf_counter(), len(self.run.warnings)
        try:
            self._fit(spectra, prior)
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

    def _fit(self, spectra: Spectra, prior: Prior) -> None:
        run, settings, shape = self.run, self.settings, spectra.fids.shape[:2]
        require_memory(40 * spectra.data.size, "The fit", "Use a smaller matrix")
        fids = spectra.fids.reshape(-1, spectra.points)
        occupied = self._occupied(spectra, fids)
        if not occupied.any():
            run.warn("No spectrum rises above its noise, so none was fitted.")
        noise_sd, doubt = self._noise(spectra)
        fits = amares.fit(
            fids[occupied],
            spectra.dwell_s,
            spectra.frequency_hz,
            spectra.centre_ppm,
            prior,
            start_s=spectra.start_s,
            dead_time_s=None if settings.dead_time_ms is None else settings.dead_time_ms / 1e3,
            noise_sd=None if noise_sd is None else noise_sd[occupied],
            progress=lambda done, total: run.progress("Fitting", done, total),
        )

        def spread(values: np.ndarray, fill: float = np.nan) -> np.ndarray:
            whole = np.full((len(fids), *values.shape[1:]), fill, np.result_type(values, np.float32))
            whole[occupied] = values
            return whole.reshape(*shape, *values.shape[1:])

        stepped = [key for d in spectra.dimensions for key, own in d.loop.steps.items() if len(set(own)) > 1]
        quantities = Quantities(settings, run, fits.names, stepped)
        ratios = [each for each in quantities.ratios() if each.name not in fits.names]
        names = (*fits.names, *(each.name for each in ratios))

        def padded(values: np.ndarray) -> np.ndarray:
            return np.concatenate([values, np.full((*shape, len(ratios)), np.nan)], axis=-1)

        amplitude, covariance = spread(fits.amplitude), spread(fits.covariance)
        with np.errstate(all="ignore"):
            values, sd = padded(amplitude), padded(np.sqrt(np.einsum("...ii->...i", covariance)))
            for row, each in enumerate(ratios, len(fits.names)):
                values[..., row], sd[..., row] = ratio(amplitude, covariance, each.above, each.below)
            crlb = 100 * sd / np.abs(values)
            tallest = fits.snr.max(axis=-1) * fits.noise_sd * np.sqrt(spectra.points / 2)
            residual = spread(np.abs(np.fft.fft(fids[occupied] - fits.model)).max(axis=-1) / tallest)[
                ..., None
            ]
        misfit = spread(fits.misfit)[..., None]
        reasons = [
            (~occupied.reshape(*shape, 1), EMPTY),
            (spread(fits.converged)[..., None] != 1, FAILED),
            ((misfit > settings.max_misfit) & (residual > settings.max_residual), MISFIT),
            (np.isnan(values), "denominator not positive"),
            (np.array(bool(doubt)), doubt),
            (~(crlb <= settings.max_crlb_percent), f"CRLB above {settings.max_crlb_percent:g}%"),
            *((np.array(names) == each.name, each.flag) for each in ratios),
        ]
        flags = np.full(values.shape, "", object)
        for where, text in reversed(reasons):
            flags[np.broadcast_to(where, flags.shape)] = text
        columns = {key: padded(spread(getattr(fits, key))) for key in ("shift_ppm", "linewidth_hz", "snr")}
        shared = {
            "dead_time_ms": 1e3 * spread(fits.dead_time_s)[..., None],
            "misfit": misfit,
            "residual": residual,
        }
        columns |= {key: np.broadcast_to(value, values.shape) for key, value in shared.items()}
        if (millimolar := quantities.concentrations(spectra, amplitude, fits.protons)) is not None:
            columns["concentration_mm"] = padded(millimolar)
        outcome = FitOutcome(
            names, values, crlb, flags.astype(str), columns, spread(fits.model), spread(fits.phase)
        )
        add_maps(run.maps, outcome, spectra, len(fits.names))
        self._record(outcome, prior, quantities)
        run.fit = outcome

    def _record(self, outcome: FitOutcome, prior: Prior, quantities: Quantities) -> None:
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
        if "Lac" in outcome.names and (outcome.flags[..., outcome.names.index("Lac")] == "").any():
            run.warn(
                "Lipid near 1.3 ppm can be fitted as lactate. Trust Lac only where its doublet is visible."
            )
        run.constants["fit_prior"] = prior.constants()
        if used := quantities.used:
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
