"""Lets CSI and the compartment methods take any repeating path, as encodes that share their sample times."""

from dataclasses import replace

import numpy as np

from gadgets.chain.gadget import Gadget, GadgetSettings
from recon_core.errors import InputError
from recon_core.fourier.periodic import aligned, as_series
from recon_core.model.header import Header
from recon_core.model.kspace import KSpace, Scan

CENTRE_PPM = {"1H": 3.0}  # midway between water and lipid
MAX_SPREAD_DWELLS = 8  # between the starts of shots; past it they are not one repeating path


def still_series(kspace: KSpace, header: Header) -> KSpace:
    """A repeating path as one shot for each of its points, in which k holds still."""
    series = as_series(kspace, header.samples_per_echo or None)
    if np.ptp(series.start_s) > MAX_SPREAD_DWELLS * series.dwell_s:
        raise InputError("These readouts start at very different times. Choose --method rapid or spice.")
    return series


class Align(Gadget):
    name = "align"

    class Settings(GadgetSettings):
        centre_ppm: float | None = None

    def prepare(self, scan: Scan) -> Scan | None:
        return None if self.run.header.samples_per_echo else scan

    def on_scan(self, scan: Scan) -> Scan:
        if (first := scan.slabs[0].frames[0]).moves:
            scan = replace(scan, adc_dwell_s=first.dwell_s)
            self.run.constants["adc_dwell_s"] = first.dwell_s
        self.aligned = False
        slabs = [
            replace(
                slab,
                frames=[self._still(f) for f in slab.frames],
                water=slab.water and self._still(slab.water),
            )
            for slab in scan.slabs
        ]
        return replace(scan, slabs=slabs, aligned=self.aligned)

    def _still(self, kspace: KSpace) -> KSpace:
        header = self.run.header
        series = still_series(kspace, header)
        if np.ptp(series.start_s) < 1e-3 * series.dwell_s:
            return series
        self.aligned = True
        centre_ppm = self.settings.centre_ppm
        if centre_ppm is None:
            centre_ppm = CENTRE_PPM.get(header.nucleus, header.centre_ppm)
        half_ppm = 0.5 / series.dwell_s / (header.frequency_hz * 1e-6)
        self.run.constants["aligned_band_ppm"] = [centre_ppm - half_ppm, centre_ppm + half_ppm]
        if abs(centre_ppm - header.centre_ppm) + 0.3 > half_ppm:
            self.run.warn(
                "The band is too narrow for both water and lipid; lines outside aligned_band_ppm are blurred."
            )
        return aligned(series, header.to_hz(centre_ppm))
