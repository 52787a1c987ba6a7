"""Removes readout oversampling where the header declares it."""

from collections.abc import Iterable
from functools import partial

from pydantic import Field

from gadgets.chain.gadget import Gadget, GadgetSettings
from recon_core.errors import InputError
from recon_core.model.readout import Readout
from recon_core.spectral.oversampling import remove_oversampling


class Oversampling(Gadget):
    name = "oversampling"
    per_file = True

    class Settings(GadgetSettings):
        factor: int | None = Field(None, ge=1, le=64)

    def on_readout(self, readout: Readout) -> Iterable[Readout]:
        if readout.role == "noise" or readout.k is None:
            return (readout,)
        if len(readout.k) > 1:
            if (self.settings.factor or 1) > 1:
                self.run.warn("oversampling.factor was not applied to the readouts during which k moves.")
            return (readout,)
        channels, samples = readout.shape
        factor = self.settings.factor or self._declared(samples)
        if samples < 2 * factor:
            raise InputError(
                f"{samples} samples cannot be oversampled {factor} times. Set oversampling.factor."
            )
        if factor > 1:
            readout.apply(partial(remove_oversampling, factor=factor), (channels, samples // factor))
            readout.dwell_s *= factor
        self.run.constants["oversampling_removed"] = factor
        return (readout,)

    def _declared(self, samples: int) -> int:
        header = self.run.header
        points = header.spectral_points
        if header.remove_oversampling is False or samples == points:
            return 1
        implied = 2 if samples == 2 * points or (not points and header.remove_oversampling) else 1
        stated = (header.oversampling, header.converter_oversampling, implied)
        return max(round(next(factor for factor in stated if factor is not None)), 1)
