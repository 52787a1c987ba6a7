"""Decides on eddy-current correction. The method applies it, since only the method knows its voxels."""

from dataclasses import replace

import numpy as np

from gadgets.chain.gadget import Gadget, GadgetSettings
from recon_core.fourier.csi import Fourier
from recon_core.fourier.voxels import Imager
from recon_core.model.kspace import Scan, Slab
from recon_core.spectral.eddy import phasor, resample_phase, water_phase

SINGLETS_PPM = (1.7, 3.35)  # NAA, creatine and choline, in a brain or in a phantom at room temperature
SMOOTHING_PPM = 0.1
UPRIGHT_DEG = 35.0  # within which a peak counts as being in absorption
WORSE_DEG = 15.0  # by which the correction must turn it away, to be judged a second one
FORCE = "To correct them all the same, give --ecc."


class EddyCurrents(Gadget):
    name = "ecc"

    class Settings(GadgetSettings):
        enabled: bool | None = None  # by default, unless it has been done already
        repair_jumps: bool = True

    def prepare(self, scan: Scan) -> Scan:
        correct = self.settings.enabled is not False and scan.slabs[0].water is not None
        return replace(scan, correct_eddy=correct, repair_jumps=self.settings.repair_jumps)

    def on_scan(self, scan: Scan) -> Scan:
        water, signal = scan.slabs[0].water, scan.slabs[0].frames[0]
        if_corrected: list[str] = []  # the method may yet find the water of no use
        correct, reason = self._decision(scan, if_corrected)
        self.run.constants["eddy_currents"] = f"{'corrected' if correct else 'not corrected here'}: {reason}"
        if correct and water and water.times[-1] < 0.9 * signal.times[-1]:
            if_corrected.append(
                f"The water reference ends at {water.times[-1] * 1e3:.0f} ms, before the signal does; "
                "from there its phase was continued at its late frequency."
            )
        repair = self.settings.repair_jumps
        return replace(scan, correct_eddy=correct, repair_jumps=repair, eddy_warnings=tuple(if_corrected))

    def _decision(self, scan: Scan, if_corrected: list[str]) -> tuple[bool, str]:
        header, enabled = self.run.header, self.settings.enabled
        if scan.slabs[0].water is None:
            if enabled:
                self.run.warn(
                    "Eddy currents were not corrected, as there is no water reference. See --water."
                )
            return False, "there is no water reference"
        if enabled is not None:
            return enabled, "as asked"
        if header.eddy_corrected:
            self.run.warn(
                f"The file says that eddy currents are corrected already, so they were left. {FORCE}"
            )
            return False, "the file says that it has been done already"
        if (
            header.image_space
            and header.nucleus == "1H"
            and (phases := self._phases_deg(scan.slabs[len(scan.slabs) // 2]))
        ):
            return self._by_phases(*phases, if_corrected)
        return True, "there is a water reference"

    def _by_phases(self, stored: float, corrected: float, if_corrected: list[str]) -> tuple[bool, str]:
        header = self.run.header
        found = f"the peaks are {stored:.0f}° out of phase as stored, and {corrected:.0f}° if corrected"
        if header.eddy_corrected is None and stored < UPRIGHT_DEG and corrected > stored + WORSE_DEG:
            self.run.warn(f"The scanner seems to have corrected eddy currents already: {found}. {FORCE}")
            self.run.header = header.having(eddy_corrected=True)  # so that our own files say so
            return False, f"it has been done already, for {found}"
        if corrected > UPRIGHT_DEG + WORSE_DEG:
            if_corrected.append(
                f"Eddy currents were corrected, but {found}. If the scanner had corrected them already, "
                "or the water is of another scan, give --no-ecc."
            )
        return True, found

    def _phases_deg(self, slab: Slab) -> tuple[float, float] | None:
        """How far the tallest singlet is from absorption, without and with the correction.

        The correction leaves peaks in absorption. A second one turns them by the water's phase.
        """
        from recon_core.spectral.corrections import find_peaks  # SciPy is slow to import

        header, first, shape = self.run.header, slab.frames[0], slab.grid.shape
        low, high = map(header.to_hz, SINGLETS_PPM)
        if slab.water is None or first.channels > 1 or max(-low, high) * first.dwell_s >= 0.5:
            return None
        imager = Imager(Fourier(shape, shape), np.ones((slab.grid.size, 1), np.complex64))
        alike = [frame.data for frame in slab.frames if frame.data.shape == first.data.shape]
        fids, water = imager.image(replace(first, data=np.mean(alike, axis=0))), imager.water(slab.water)
        eddy = phasor(resample_phase(water_phase(water).radians, slab.water.times, first.times))
        phases = []
        for signals in (fids, fids / eddy):
            peaks = find_peaks(
                signals[None], first.dwell_s, low, high, SMOOTHING_PPM * header.frequency_hz * 1e-6
            )
            # Each voxel counts by its water. The mean is of the angles' sizes, as they differ between voxels.
            if not (weights := np.abs(water[:, 0]).astype(float) * peaks.found).any():
                return None
            phases.append(float(np.degrees(np.average(np.abs(peaks.phase_rad), weights=weights))))
        return phases[0], phases[1]
