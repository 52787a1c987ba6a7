"""Fitting with AMARES, from a preset or a file of prior knowledge."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from gadgets.chain.run import Run
from gadgets.quantify.constants import field_t
from gadgets.quantify.fitter import Estimates
from gadgets.quantify.quantities import Quantities, Ratio
from gadgets.quantify.settings import LCM, FitSettings, presets, prior_file, prior_text
from readers.prior import parse_prior
from readers.scans import blaming
from recon_core.errors import InputError
from recon_core.fitting import amares
from recon_core.fitting.prior import Prior
from recon_core.model.plausible import misread
from recon_core.model.spectra import Spectra

SHORT_ECHO_MS = 80.0  # below which macromolecules and multiplets lie under the singlets


def load_prior(preset: str, field_t: float) -> Prior:
    with blaming(file) if (file := prior_file(preset)) else nullcontext():
        return parse_prior(prior_text(preset), field_t)


def _molar_note(ratio: Ratio, protons: np.ndarray) -> str:
    """How a ratio of two peaks relates to that of their molecules, if the two differ."""
    above, below = protons[ratio.above != 0], protons[ratio.below != 0]
    if len(above) != 1 or len(below) != 1 or above[0] == below[0]:
        return ""
    factor = above[0] / below[0]
    times = {2: "twice", 3: "three times"}.get(factor, f"{factor:.3g} times")
    return f"{times} the molar ratio ({above[0]:g} protons over {below[0]:g})"


class PeakFitter:
    def __init__(self, settings: FitSettings, run: Run) -> None:
        self.settings, self.run, self.preset = settings, run, settings.preset
        self.prior = prior = self._prior()
        self.names = prior.names
        self.protons = np.array([peak.protons for peak in prior.peaks if peak.name in prior.names])
        self.sums: dict[str, tuple[str, ...]] = {}
        self.mapped: tuple[str, ...] | None = None
        source = "a file" if prior_file(self.preset) else self.preset
        self.description = {
            "method": "AMARES, in the time domain",
            "model": f"{prior.lineshape.capitalize()} peaks, with prior knowledge from {source}",
            "baseline": f"Any signal within {prior.baseline_ms:g} ms" if prior.baseline_ms else "None",
        }

    def _prior(self) -> Prior:
        nucleus, field = self.run.header.nucleus, field_t(self.run)
        prior = load_prior(self.preset, field) if self.preset else None
        if prior is None or prior.nucleus != nucleus:
            suited = [name for name in presets() if nucleus.lower() in name.split("-")]
            remedy = f"Give --fit {' or '.join([*suited, 'FILE.toml'])}."
            if prior:
                raise InputError(
                    f"The prior knowledge is for {prior.nucleus}, but the scan is {nucleus}. {remedy}"
                )
            if len(suited) != 1:
                raise InputError(f"There is no default prior knowledge for {nucleus}. {remedy}")
            self.preset = self.run.settings["fit"]["preset"] = suited[0]
            prior = load_prior(suited[0], field)
        return prior

    def estimate(
        self, spectra: Spectra, chosen: np.ndarray, noise_sd: np.ndarray | None, prior: Prior | None = None
    ) -> Estimates:
        fids, dead_time_ms = spectra.fids[chosen], self.settings.dead_time_ms
        fits = amares.fit(
            fids,
            spectra.dwell_s,
            spectra.frequency_hz,
            spectra.centre_ppm,
            prior or self.prior,
            start_s=spectra.start_s,
            dead_time_s=None if dead_time_ms is None else dead_time_ms / 1e3,
            noise_sd=noise_sd,
            progress=lambda done, total: self.run.progress("Fitting", done, total),
        )
        tallest = np.arange(len(fids)), fits.snr.argmax(axis=-1)
        with np.errstate(all="ignore"):
            height = fits.snr[tallest] * fits.noise_sd * np.sqrt(spectra.points / 2)
            residual = np.abs(np.fft.fft(fids - fits.model)).max(axis=-1) / height
        return Estimates(
            fits.amplitude,
            fits.covariance,
            fits.shift_ppm,
            fits.linewidth_hz,
            fits.snr,
            fits.dead_time_s,
            fits.misfit,
            residual,
            fits.converged,
            fits.phase,
            fits.model,
            fits.snr[tallest],
            fits.linewidth_hz[tallest],
        )

    def ratios(self, quantities: Quantities) -> list[Ratio]:
        return [replace(each, note=_molar_note(each, self.protons)) for each in quantities.ratios()]

    def conclude(self, names: Sequence[str], flags: np.ndarray) -> None:
        run, echo_ms = self.run, self.settings.echo_time_ms or self.run.header.echo_time_ms
        for note in misread("The text of the prior knowledge", self.names):
            run.warn(note)
        if "Lac" in names and (flags[..., names.index("Lac")] == "").any():
            run.warn(
                "Lipid near 1.3 ppm can be fitted as lactate. Trust Lac only where its doublet is visible."
            )
        if self.preset == "brain-1h" and not (echo_ms and echo_ms >= SHORT_ECHO_MS):
            when = f"At TE {echo_ms:g} ms" if echo_ms else "If the TE is short"
            run.warn(
                f"{when}, the numbers of brain-1h are not concentrations: macromolecules and multiplets lie "
                f"under its singlets, and its bounds leave that out. Use --fit {LCM}."
            )
        run.constants["fit_prior"] = self.prior.constants()
