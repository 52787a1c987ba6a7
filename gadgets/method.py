"""What all reconstruction methods share: the way from arrays to `Spectra`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gadgets.base import Gadget
from recon_core.errors import InputError
from recon_core.model.geometry import Grid
from recon_core.model.kspace import Scan
from recon_core.model.spectra import Compartments, Spectra
from recon_core.model.volume import Volume


class Method(Gadget):
    """A gadget whose `on_scan` returns spectra."""

    def placed(self, name: str) -> Volume | None:
        """The mask or map, which only a scan with a known geometry can use."""
        volume = self.run.volume(name)
        if volume is not None and self.run.header.parameters.get("GeometryKnown") == 0:
            raise InputError(
                f"The scan does not state its geometry, so --{name} cannot be placed on it. Leave it out."
            )
        return volume

    def readout_sd(self, dwell_s: float) -> float | None:
        """The noise SD of one complex sample of one readout, if there was a noise scan."""
        return float(np.sqrt(self.run.whitener.density / dwell_s)) if self.run.whitener else None

    def spectra(
        self,
        scan: Scan,
        grid: Grid,
        data: np.ndarray,
        steps: Sequence[str],
        *,
        water: np.ndarray | None = None,
        noise_gain: np.ndarray | None = None,
        compartments: Compartments | None = None,
    ) -> Spectra:
        """`data` is (frames, ..., time), and `water` the same without frames, each on its own readouts'
        times.
        """
        header, first = self.run.header, scan.slabs[0]
        signal, sd = first.frames[0], self.readout_sd(first.frames[0].dwell_s)
        before = ["Noise pre-whitening"] * (self.run.whitener is not None and signal.channels > 1)
        after = ["Eddy current correction"] * scan.correct_eddy
        result = Spectra(
            data, signal.dwell_s, header.frequency_hz, header.nucleus, header.centre_ppm, grid, self.name,
            compartments=compartments, start_s=float(signal.start_s.min()), steps=(*before, *steps, *after),
        )  # fmt: skip
        reference = None
        if water is not None and first.water:
            reference = replace(
                result,
                data=water[None],
                dwell_s=first.water.dwell_s,
                start_s=float(first.water.start_s.min()),
                averages=float(first.water.repeats.max()),
            )
        return replace(
            result,
            dimensions=scan.dimensions,
            water=reference,
            noise_sd=None if sd is None or noise_gain is None else sd * noise_gain,
            averages=float(signal.repeats.max()),
        )


def stack_slabs(parts: Sequence[np.ndarray], shape: Sequence[int]) -> np.ndarray:
    """Each slab's (..., voxels, time) as one (..., read, phase, slice, time)."""
    slabs = [part.reshape(*part.shape[:-2], *shape, part.shape[-1]) for part in parts]
    return slabs[0] if len(slabs) == 1 else np.concatenate(slabs, axis=-2)
