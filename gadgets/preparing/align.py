"""Lets CSI and the compartment methods take any repeating path, as encodes that share their sample times."""

from dataclasses import replace

import numpy as np

from gadgets.chain.gadget import Gadget, GadgetSettings
from recon_core.errors import InputError
from recon_core.fourier.periodic import aligned, as_series
from recon_core.model.kspace import KSpace, Scan

CENTRE_PPM = {"1H": 3.0}  # midway between water and lipid


class Align(Gadget):
    name = "align"

    class Settings(GadgetSettings):
        centre_ppm: float | None = None

    def prepare(self, scan: Scan) -> Scan | None:
        return None if self.run.header.number("SamplesPerEcho") else scan

    def on_scan(self, scan: Scan) -> Scan:
        if (first := scan.slabs[0].frames[0]).moves:
            self.run.constants["adc_dwell_s"] = first.dwell_s  # which sets the noise, unlike the echo spacing
        slabs = [
            replace(
                slab,
                frames=[self._still(f) for f in slab.frames],
                water=slab.water and self._still(slab.water),
            )
            for slab in scan.slabs
        ]
        return replace(scan, slabs=slabs)

    def _still(self, kspace: KSpace) -> KSpace:
        header = self.run.header
        series = as_series(kspace, int(header.number("SamplesPerEcho")) or None)
        if (spread_s := np.ptp(series.start_s)) < 1e-3 * series.dwell_s:
            return series
        if spread_s > 8 * series.dwell_s:
            raise InputError("These readouts start at very different times. Choose --method rapid or spice.")
        centre_ppm = self.settings.centre_ppm
        if centre_ppm is None:
            centre_ppm = CENTRE_PPM.get(header.nucleus, header.centre_ppm)
        hz_per_ppm = header.frequency_hz * 1e-6
        half_ppm = 0.5 / series.dwell_s / hz_per_ppm
        self.run.constants["aligned_band_ppm"] = [centre_ppm - half_ppm, centre_ppm + half_ppm]
        if abs(centre_ppm - header.centre_ppm) + 0.3 > half_ppm:
            self.run.warn(
                "The band is too narrow for both water and lipid; lines outside aligned_band_ppm are blurred."
            )
        return aligned(series, (centre_ppm - header.centre_ppm) * hz_per_ppm)
