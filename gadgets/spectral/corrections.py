"""Optional frequency referencing, phasing and apodisation. None alters `water` or `noise_sd`."""

from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field

from gadgets.chain.gadget import Gadget, GadgetSettings
from recon_core.errors import InputError
from recon_core.model.spectra import Spectra
from recon_core.spectral.corrections import Peaks, find_peaks, phase_ramp, shifted, window

# Singlets in ppm; the first of each nucleus is the default.
PEAKS = {"1H": {"naa": 2.01, "cr": 3.03, "cho": 3.21, "water": 4.65}, "31P": {"pcr": 0.0}}
SEARCH_AND_SMOOTHING_PPM = {"1H": (0.15, 0.1)}
OTHER_NUCLEI_PPM = (1.5, 0.6)


def band_hz(spectra: Spectra, low_ppm: float, high_ppm: float, what: str) -> tuple[float, float]:
    """A range of shifts in Hz. It must ascend and lie within the spectrum."""
    half = 0.5e6 / (spectra.dwell_s * spectra.frequency_hz)
    first, last = spectra.centre_ppm - half, spectra.centre_ppm + half
    if not first <= low_ppm < high_ppm <= last:
        raise InputError(
            f"{what} is {low_ppm:g} to {high_ppm:g} ppm, but must ascend within the spectrum's "
            f"{first:.2f} to {last:.2f} ppm. Change it."
        )
    return spectra.to_hz(low_ppm), spectra.to_hz(high_ppm)


class Correction(Gadget):
    """A gadget that alters spectra and says so."""

    def altered(self, spectra: Spectra, fids: np.ndarray, steps: list[str], **constants: Any) -> Spectra:
        self.run.constants.update({f"{self.name}_{key}": value for key, value in constants.items()})
        return replace(spectra, data=fids.reshape(spectra.data.shape), steps=(*spectra.steps, *steps))

    def warn_before_fit(self, message: str) -> None:
        chain = list(self.run.stages)
        if self.name in chain and "fit" in chain[chain.index(self.name) :]:
            self.run.warn(message)


class PeakSettings(GadgetSettings):
    enabled: bool = True
    peak: str | None = None
    ppm: float | None = None
    search_ppm: float | None = Field(None, gt=0)


class PeakCorrection(Correction):
    """A correction that can be measured on a reference peak."""

    def reference_ppm(self, spectra: Spectra) -> float:
        peak, known = self.settings.peak, PEAKS.get(spectra.nucleus, {})
        if self.settings.ppm is not None:
            if peak is not None:
                raise InputError(f"Both {self.name}.peak and {self.name}.ppm are set. Give one.")
            return self.settings.ppm
        name = (peak or next(iter(known), "")).strip().lower()
        if name not in known:
            raise InputError(
                f"{self.name}.peak must name a peak of {spectra.nucleus} "
                f"({', '.join(known) or 'none is known'})."
                f" Choose one, or set {self.name}.ppm."
            )
        return known[name]

    def locate(self, spectra: Spectra, fids: np.ndarray, ppm: float) -> Peaks:
        """The reference peak in (frames, n, time), with a warning for signals that lack it."""
        search, smoothing = SEARCH_AND_SMOOTHING_PPM.get(spectra.nucleus, OTHER_NUCLEI_PPM)
        search = self.settings.search_ppm or search
        band = band_hz(spectra, ppm - search, ppm + search, f"The search range of {self.name}")
        peaks = find_peaks(fids, spectra.dwell_s, *band, smoothing * spectra.frequency_hz * 1e-6)
        self.run.constants.update({f"{self.name}_reference_ppm": ppm, f"{self.name}_search_ppm": search})
        if missing := int(np.sum(~peaks.found)):
            self.run.warn(
                f"{missing} of {peaks.found.size} spectra have no clear peak within {search:g} ppm of "
                f"{ppm:g} ppm, so their {self.name} was not corrected automatically."
            )
        return peaks

    def measured(self, key: str, values: np.ndarray) -> None:
        self.run.quality[key] = {"min": float(values.min()), "max": float(values.max())}


class FrequencyReference(PeakCorrection):
    name = "frequency"

    class Settings(PeakSettings):
        shift_hz: float | None = None
        per_frame: bool = False

    def on_spectra(self, spectra: Spectra) -> Spectra:
        settings, fids = self.settings, spectra.fids
        if not settings.enabled:
            return spectra
        if settings.shift_hz is not None:
            return self._fixed(spectra, settings.shift_hz)
        ppm = self.reference_ppm(spectra)
        peaks = self.locate(spectra, fids.reshape(1, -1, spectra.points) if settings.per_frame else fids, ppm)
        if not peaks.found.any():
            return spectra
        shift = np.where(peaks.found, spectra.to_hz(ppm) - peaks.frequency_hz, 0)
        self.measured("frequency_shift_hz", shift[peaks.found])
        fids = shifted(fids, spectra.times, shift.reshape(-1, fids.shape[1]))
        return self.altered(spectra, fids, [f"Frequency referencing to the peak at {ppm:g} ppm"])

    def _fixed(self, spectra: Spectra, shift_hz: float) -> Spectra:
        settings = self.settings
        if settings.peak or settings.ppm is not None or settings.search_ppm or settings.per_frame:
            raise InputError("frequency.shift_hz is a fixed shift. Leave out the other frequency settings.")
        if abs(shift_hz) * spectra.dwell_s >= 0.5:
            raise InputError(
                f"frequency.shift_hz must be under half the bandwidth, {0.5 / spectra.dwell_s:g} Hz."
            )
        fids = shifted(spectra.fids, spectra.times, np.array(shift_hz))
        return self.altered(
            spectra, fids, [f"Frequency shift of {shift_hz:g} Hz"] * bool(shift_hz), shift_hz=shift_hz
        )


class Phasing(PeakCorrection):
    name = "phase"

    class Settings(PeakSettings):
        automatic: bool | None = None  # by default, when a peak is given or no angle is
        zero_deg: float | None = None
        first_deg_per_ppm: float | None = None
        pivot_ppm: float | None = None

    def on_spectra(self, spectra: Spectra) -> Spectra:
        settings, fids = self.settings, spectra.fids
        if not settings.enabled:
            return spectra
        zero, first, automatic = settings.zero_deg, settings.first_deg_per_ppm, settings.automatic
        if automatic is None:
            automatic = bool(settings.peak) or settings.ppm is not None or (zero is None and first is None)
        steps: list[str] = []
        constants: dict[str, float] = {}
        if first:
            pivot = spectra.centre_ppm if settings.pivot_ppm is None else settings.pivot_ppm
            rad_per_hz = np.radians(first) / (spectra.frequency_hz * 1e-6)
            fids = phase_ramp(fids, spectra.dwell_s, rad_per_hz, spectra.to_hz(pivot))
            spectra = replace(spectra, first_order_deg=spectra.first_order_deg + first * spectra.width_ppm)
            steps.append(f"First-order phasing by {first:g} degrees per ppm about {pivot:g} ppm")
            constants |= {"first_deg_per_ppm": first, "pivot_ppm": pivot}
            self.warn_before_fit(
                "First-order phasing wraps samples round the ends of the signal, which biases the fit. "
                "Fit without it: the fit models the dead time itself."
            )
        if automatic:
            ppm = self.reference_ppm(spectra)
            peaks = self.locate(spectra, fids.mean(axis=0, keepdims=True), ppm)
            if peaks.found.any():
                self.measured("phase_added_deg", -np.degrees(peaks.phase_rad[peaks.found]))
                fids = fids * np.exp(-1j * peaks.phase_rad * peaks.found).astype(fids.dtype)[:, None]
                steps.append(f"Zero-order phasing on the peak at {ppm:g} ppm")
        if zero:
            fids = fids * complex(np.exp(1j * np.radians(zero)))
            steps.append(f"Zero-order phasing by {zero:g} degrees")
            constants["zero_deg"] = zero
        return self.altered(spectra, fids, steps, **constants)


class Apodisation(Correction):
    name = "apodise"

    class Settings(GadgetSettings):
        enabled: bool = True
        lorentzian_hz: float = Field(0, ge=0, le=1e4)
        gaussian_hz: float = Field(0, ge=0, le=1e4)

    def on_spectra(self, spectra: Spectra) -> Spectra:
        if not self.settings.enabled:
            return spectra
        lorentzian, gaussian = self.settings.lorentzian_hz, self.settings.gaussian_hz
        widths = {"Lorentzian": lorentzian, "Gaussian": gaussian}
        steps = [f"{shape} apodisation of {hz:g} Hz" for shape, hz in widths.items() if hz]
        if not steps:
            self.run.warn("Nothing was apodised: set apodise.lorentzian_hz or apodise.gaussian_hz.")
            return spectra
        self.warn_before_fit(
            "Apodisation colours the noise, so the fit's bounds no longer hold and its lines are too wide. "
            "Fit without it."
        )
        data = spectra.data * window(spectra.times, lorentzian, gaussian).astype(spectra.data.real.dtype)
        return self.altered(spectra, data, steps, lorentzian_hz=lorentzian, gaussian_hz=gaussian)
