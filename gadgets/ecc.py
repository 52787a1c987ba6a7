"""Turns on eddy-current correction. The method applies it, since only the method knows its voxels."""

from dataclasses import replace

from gadgets.base import Gadget, GadgetSettings
from recon_core.model.kspace import Scan


class EddyCurrents(Gadget):
    name = "ecc"

    class Settings(GadgetSettings):
        enabled: bool = True
        repair_jumps: bool = True

    def prepare(self, scan: Scan) -> Scan:
        return self.on_scan(scan)

    def on_scan(self, scan: Scan) -> Scan:
        water, signal = scan.slabs[0].water, scan.slabs[0].frames[0]
        correct = self.settings.enabled and water is not None
        self.run.quality["eddy_currents_corrected"] = correct
        if correct and water and water.times[-1] < 0.9 * signal.times[-1]:
            self.run.warn(
                f"The water reference ends at {water.times[-1] * 1e3:.0f} ms, before the signal does; "
                "from there its phase was continued at its late frequency."
            )
        return replace(scan, correct_eddy=correct, repair_jumps=self.settings.repair_jumps)
