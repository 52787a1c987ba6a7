"""What a reconstruction tells the fit of its lines and its noise."""

from collections.abc import Sequence

import numpy as np

from gadgets.methods.method import first_of, is_tissue
from gadgets.quantify.fitter import is_apodised
from gadgets.quantify.lcm.sequence import Warn
from recon_core.lcm.fit import Fitted
from recon_core.lcm.known import Known, water_shape, without_ringing
from recon_core.lcm.model import BEYOND_WATER
from recon_core.model.spectra import Spectra

CORRECTED = "Eddy current correction"
LEAST_NOISE = 0.02  # of its RMS. A sample that the reconstruction has zeroed is not an exact one
DEPHASED_PPM = 0.07  # the width of a compartment's lines, as fitted, past which its levels were often far off
BROAD_AFTER_WATER = ", so levels and ratios there may be over 15% off. Shim better, or use more encodes."
BROAD_WITHOUT_WATER = (
    ", so levels there and in any large compartment may be far over 15% off. "
    "Give --water with the scan's encodes, and leave eddy-current correction on."
)


class Shapes:
    """`wanted` says whether to take the line shape from the water. None means for compartments only."""

    def __init__(self, spectra: Spectra, wanted: bool | None, warn: Warn) -> None:
        self.spectra, self.wanted, self.warn = spectra, wanted, warn
        self.hz_per_ppm = spectra.frequency_hz * 1e-6
        self.water = spectra.water if wanted or (wanted is None and spectra.compartments) else None
        if reason := self._unsuited():
            self.water = None
            if wanted:
                warn(f"fit.water_shape was not used: {reason}.")
        profile = spectra.noise_profile
        self.profile = None if profile is None else np.maximum(profile, LEAST_NOISE)
        self.first_noise = np.ones(spectra.fids.shape[1]) if self.profile is None else self.profile[:, 0]
        self.shaped = 0

    def _unsuited(self) -> str | None:
        spectra = self.spectra
        if (water := spectra.water) is None:
            return "there is no water reference"
        if water.coarse:
            return "the water reference has a lower resolution than the scan"
        if CORRECTED not in spectra.steps or CORRECTED not in water.steps:
            return "it needs eddy-current correction"
        if spectra.modelled or is_apodised(spectra):
            return "these spectra are modelled or apodised, so their lines are not the water's"
        return None

    def known(self, chosen: np.ndarray, fitted_points: int) -> list[Known] | None:
        """For each of the chosen locations."""
        if self.water is None and self.profile is None:
            return None
        found, times_s = [], self.spectra.times
        for place in np.flatnonzero(chosen):
            water = noise = None
            if own := self.water:
                water = water_shape(own.fids[0, place], own.times, times_s[:fitted_points], self.hz_per_ppm)
                self.shaped += water is not None
            if self.profile is not None:
                knots_s = np.linspace(times_s[0], times_s[-1], self.profile.shape[1])
                noise = np.interp(times_s, knots_s, self.profile[place] / self.first_noise[place])
            found.append(Known(water, noise))
        return found

    def conclude(self, chosen: np.ndarray, fitted: Sequence[Fitted | None]) -> str:
        """Warn of what is in doubt, and give the words to add to the model's description."""
        if self.wanted and self.water and self.shaped < len(fitted):
            self.warn(
                f"fit.water_shape was not used for {len(fitted) - self.shaped} of {len(fitted)} spectra: "
                "their water is too noisy, or ends too soon."
            )
        self._warn_of_dephasing(np.nonzero(chosen)[1], fitted)
        said = f"; the water's line shape in {self.shaped} of {len(fitted)} spectra" * bool(self.shaped)
        return said + "; samples weighted by their noise" * (self.profile is not None)

    def _warn_of_dephasing(self, places: np.ndarray, fitted: Sequence[Fitted | None]) -> None:
        if (parts := self.spectra.compartments) is None:
            return
        widths_hz = {
            place: max(own.weighted_width_hz, self._unused_water_hz(place))
            for place, own in zip(places, fitted, strict=True)
            if own and is_tissue(parts.labels[place], parts.names[place])
        }
        limit_hz = DEPHASED_PPM * self.hz_per_ppm
        if listed := [f"{parts.names[n]} ({hz:.0f} Hz)" for n, hz in widths_hz.items() if hz > limit_hz]:
            advice = BROAD_AFTER_WATER if self.shaped else BROAD_WITHOUT_WATER
            self.warn(f"The field spreads the lines of {first_of(listed)}{advice}")

    def _unused_water_hz(self, place: int) -> float:
        """The metabolites' width by the area under the water's decay.

        A Voigt line may settle on a narrow core and leave the broad base to the baseline. Water shows both.
        """
        water = self.spectra.water
        if self.water or water is None or water.coarse or not water.fids[0, place, 0]:
            return 0.0
        size = np.abs(without_ringing(water.fids[0, place], water.dwell_s, self.hz_per_ppm))
        if size[-1] > 0.1 * size[0]:  # it has not decayed, so its area is unknown
            return 0.0
        return float(size[0] / (np.pi * water.dwell_s * size.sum())) + BEYOND_WATER[0]
