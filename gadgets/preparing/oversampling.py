"""Removes readout oversampling where the header declares it."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

from pydantic import Field

from gadgets.chain.gadget import Gadget, GadgetSettings
from recon_core.errors import InputError
from recon_core.fourier.periodic import path_period
from recon_core.model.header import Header
from recon_core.model.kspace import KSpace, Scan
from recon_core.model.readout import Readout
from recon_core.spectral.oversampling import remove_oversampling
from recon_core.spectral.thinning import can_thin, thin_fid, thin_path

NOT_APPLIED = "oversampling.factor was not applied to the readouts during which k moves."
BAND_PPM, OTHER_BAND_PPM = {"1H": 10.0}, 50.0  # around the transmitter, of the lines along a path


class Oversampling(Gadget):
    name = "oversampling"
    per_file = True

    class Settings(GadgetSettings):
        factor: int | None = Field(None, ge=1, le=64)

    def on_readout(self, readout: Readout) -> Iterable[Readout]:
        if readout.role == "noise" or readout.k is None:
            return (readout,)
        if len(readout.k) > 1:
            if (self.settings.factor or 1) > 1 and PathOversampling.name not in self.run.stages:
                self.run.warn(NOT_APPLIED)
            return (readout,)
        channels, samples = readout.shape
        factor = self.settings.factor or _declared(self.run.header, readout.whole_samples or samples)
        if samples < 2 * factor:
            raise InputError(
                f"{samples} samples cannot be oversampled {factor} times. Set oversampling.factor."
            )
        if factor > 1:
            removal = partial(remove_oversampling, factor=factor)
            if readout.role == "reference":  # a model is learnt from it, which must not hold a cut's ringing
                removal = partial(thin_fid, factor=factor, first=0)
            if readout.whole_samples:  # all partitions keep to the times of the whole readout
                first = -int(readout.start_s / readout.dwell_s + 0.25) % factor
                removal = partial(thin_fid, factor=factor, first=first)
                readout.start_s += first * readout.dwell_s
                readout.whole_samples //= factor
            readout.apply(removal, (channels, samples // factor))
            readout.dwell_s *= factor
        self.run.constants["oversampling_removed"] = factor
        return (readout,)


class PathOversampling(Gadget):
    """Thins EPSI's and a spiral's paths, if asked to. It needs them all at once, and their echoes aligned.

    A header's word is not enough. The methods fit every sample at its own k, which keeps out what lies
    beyond the FOV better than thinning does, and with less noise.
    """

    name = "path-oversampling"

    def on_scan(self, scan: Scan) -> Scan:
        header, factor = self.run.header, self.run.settings_of(Oversampling.Settings).factor or 1
        if factor == 1 or not scan.slabs[0].frames[0].moves:
            return scan
        parts = [own for slab in scan.slabs for own in (*slab.frames, slab.water, slab.reference)]
        whole_echoes = header.samples_per_echo % factor == 0
        if not (whole_echoes and all(can_thin(own, factor) for own in parts if own and own.moves)):
            self.run.warn(f"{NOT_APPLIED} Their path needs every sample.")
            return scan
        band_hz = BAND_PPM.get(header.nucleus, OTHER_BAND_PPM) * header.frequency_hz * 1e-6

        def thinned(own: KSpace) -> KSpace:
            if not own.moves:
                return own
            return thin_path(own, factor, band_hz, path_period(own, header.samples_per_echo or None))

        slabs = [
            replace(
                slab,
                frames=[thinned(frame) for frame in slab.frames],
                water=slab.water and thinned(slab.water),
                reference=slab.reference and thinned(slab.reference),
            )
            for slab in scan.slabs
        ]
        if header.samples_per_echo:
            self.run.header = header.having(samples_per_echo=header.samples_per_echo // factor)
        self.run.constants["path_oversampling_removed"] = factor
        return replace(scan, slabs=slabs)


def _declared(header: Header, samples: int) -> int:
    points = header.spectral_points
    if header.remove_oversampling is False or samples == points:
        return 1
    implied = 2 if samples == 2 * points or (not points and header.remove_oversampling) else 1
    stated = (header.oversampling, header.converter_oversampling, implied)
    return max(round(next(factor for factor in stated if factor is not None)), 1)
