"""Optional removal of residual water, or of any band, by HSVD. The water reference is left as it is."""

import numpy as np
from pydantic import Field

from gadgets.chain.gadget import GadgetSettings
from gadgets.spectral.corrections import Correction, band_hz
from recon_core.errors import InputError
from recon_core.model.spectra import Spectra
from recon_core.spectral.hsvd import remove_band

WATER_PPM = (4.2, 5.1)


class WaterRemoval(Correction):
    name = "hsvd"

    class Settings(GadgetSettings):
        enabled: bool = True
        low_ppm: float | None = None
        high_ppm: float | None = None
        order: int = Field(25, ge=1, le=128)

    def on_spectra(self, spectra: Spectra) -> Spectra:
        if not self.settings.enabled:
            return spectra
        low, high = self.settings.low_ppm, self.settings.high_ppm
        if spectra.nucleus != "1H" and None in (low, high):
            raise InputError(f"{spectra.nucleus} has no water band. Set hsvd.low_ppm and hsvd.high_ppm.")
        low, high = WATER_PPM[0] if low is None else low, WATER_PPM[1] if high is None else high
        band = band_hz(spectra, low, high, "The band from hsvd.low_ppm to hsvd.high_ppm")
        order = min(self.settings.order, max(spectra.points // 4, 1))  # higher orders fit noise unstably
        fids = remove_band(spectra.data.reshape(-1, spectra.points), spectra.dwell_s, *band, order)
        if np.array_equal(fids, spectra.data.reshape(fids.shape)):
            self.run.warn(f"HSVD found nothing between {low:g} and {high:g} ppm, so nothing was removed.")
            return spectra
        step = f"HSVD removal of {low:g} to {high:g} ppm"
        return self.altered(spectra, fids, [step], low_ppm=low, high_ppm=high, order=order)
