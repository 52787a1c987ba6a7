"""Makes the backward echoes of bipolar EPSI agree with the forward ones."""

from dataclasses import replace
from functools import partial

from gadgets.chain.gadget import Gadget, GadgetSettings
from recon_core.model.kspace import Scan, Slab
from recon_core.spice.echoes import Ghost, estimate_ghost, is_bipolar, moving_axis, without_ghost

POOR_COHERENCE = 0.8


class EchoCorrection(Gadget):
    name = "echoes"

    class Settings(GadgetSettings):
        enabled: bool = True
        shift: float | None = None
        phase_rad: float | None = None

    def prepare(self, scan: Scan) -> Scan:
        return scan

    def on_scan(self, scan: Scan) -> Scan:
        if not (self.settings.enabled and is_bipolar(scan.slabs[0].frames[0])):
            if self.settings.enabled and (self.settings.shift or self.settings.phase_rad):
                self.run.warn(
                    "echoes.shift and echoes.phase_rad were not applied: the echoes are not bipolar."
                )
            return scan
        return replace(scan, slabs=[self._corrected(slab) for slab in scan.slabs])

    def _corrected(self, slab: Slab) -> Slab:
        shift, phase, signal = self.settings.shift, self.settings.phase_rad, slab.frames[0]
        if shift is not None or phase is not None:
            ghost = Ghost(shift or 0.0, phase or 0.0, 1.0)
        elif slab.navigator and slab.navigator.moves:
            ghost = estimate_ghost(slab.navigator, slab.grid.shape[moving_axis(signal)])
        else:
            self.run.warn(
                "The echoes are bipolar and there are no navigators, so odd and even ones were not aligned."
            )
            return slab
        if ghost.coherence < POOR_COHERENCE:
            self.run.warn(
                "A shift and a phase explain the navigators poorly, so ghosts may remain in the spectra."
            )
        self.run.constants.setdefault("echo_shift_cycles", []).append(ghost.shift)
        self.run.constants.setdefault("echo_phase_rad", []).append(ghost.phase)
        water = slab.water
        # A live scan's collector still holds the arrays. A file's are ours, and may be gigabytes.
        corrected = partial(without_ghost, ghost=ghost, overwrite=not self.run.live)
        if water and water.dwell_s == signal.dwell_s and is_bipolar(water):
            water = corrected(water)
        return replace(slab, frames=list(map(corrected, slab.frames)), water=water)
