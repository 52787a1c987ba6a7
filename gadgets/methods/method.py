"""What all reconstruction methods share: the way from arrays to `Spectra`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gadgets.chain.gadget import Gadget
from recon_core.errors import InputError
from recon_core.fourier.inhomogeneity import Inhomogeneity
from recon_core.fourier.voxels import Imager
from recon_core.model.geometry import Grid
from recon_core.model.kspace import Scan, Slab
from recon_core.model.spectra import Compartments, Spectra
from recon_core.model.volume import Volume

LIPID_NAMES = ("lipid", "fat", "scalp")
FOLDED = "k-space is undersampled, so the image is folded over. Unfold it with --sens."


class Method(Gadget):
    """A gadget whose `on_scan` returns spectra."""

    def inhomogeneity(self, scan: Scan, slab: Slab, imager: Imager) -> Inhomogeneity:
        """The receive profile, field map and eddy-current phase of one slab, on the imager's grid."""
        grid = slab.grid.with_shape(imager.fourier.shape)
        known = Inhomogeneity(grid, self.run.volume("profile"), self.run.volume("b0"))
        if not (slab.water and scan.correct_eddy):
            return known
        return known.with_water(imager.water(slab.water, smooth=True), slab.water, scan.repair_jumps)

    def as_corrected(self, scan: Scan, inhomogeneities: Sequence[Inhomogeneity]) -> Scan:
        """The scan, without `correct_eddy` if the water gave no voxel a phase."""
        if not scan.correct_eddy:
            return scan
        voxels = sum(int(own.water.measured.sum()) for own in inhomogeneities if own.water)
        self.run.quality["eddy_current_voxels"] = voxels
        if voxels:
            return scan
        self.run.constants["eddy_currents"] = "not corrected here: the water is too weak"
        self.run.warn("Eddy currents were not corrected: the water reference is within its noise everywhere.")
        return replace(scan, correct_eddy=False)

    def warn_without_ecc(self, scan: Scan) -> None:
        """For a stored chain that lists its gadgets, and lacks the one that decides on the correction."""
        if scan.slabs[0].water and "eddy_currents" not in self.run.constants:
            self.run.warn(f"Eddy currents were not corrected, as the chain has no ecc before {self.name}.")

    def acts(self, name: str, scan: Scan) -> bool:
        """Whether there is such a map, and it is not zero all over the FOV."""
        if (volume := self.run.volume(name)) is None:
            return False
        if any(volume.on(slab.grid, extend=True).any() for slab in scan.slabs):
            return True
        self.run.warn(f"--{name} is zero in the whole field of view, so nothing was corrected with it.")
        return False

    def steps(self, scan: Scan) -> list[str]:
        """What coil combination and the maps do to the signals of a method that uses `inhomogeneity`."""
        named = {"profile": "Receive profile correction", "b0": "Frequency correction by a field map"}
        return coil_steps(scan, "WSVD coil combination") + [
            step for name, step in named.items() if self.acts(name, scan)
        ]

    def response_text(self, text: str) -> str:
        """What the method's spatial response rests on, with what an image-space file leaves unknown."""
        if not self.run.header.image_space:
            return text
        return f"{text}; approximate, as the file's grid is taken for unfiltered CSI with every encode"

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
        """`data` is (frames, ..., time) and `water` (..., time), each on its own readouts' times."""
        header, first = self.run.header, scan.slabs[0]
        signal = first.frames[0]
        sd = self.readout_sd(scan.adc_dwell_s or signal.dwell_s)
        before = ["Noise pre-whitening"] * (self.run.whitener is not None and signal.channels > 1)
        after = ["Eddy current correction"] * scan.correct_eddy
        self.run.quality["eddy_currents_corrected"] = scan.correct_eddy
        for warning in scan.eddy_warnings if scan.correct_eddy else ():
            self.run.warn(warning)
        result = Spectra(
            data,
            signal.dwell_s,
            header.frequency_hz,
            header.nucleus,
            header.centre_ppm,
            grid,
            self.name,
            compartments=compartments,
            start_s=float(signal.start_s.min()),
            steps=(*before, *scan.steps, *steps, *after),
        )
        reference = None
        if water is not None and first.water:
            reference = replace(
                result,
                data=water[None],
                dwell_s=first.water.dwell_s,
                start_s=float(first.water.start_s.min()),
                averages=float(first.water.repeats.max()) * (header.of_water().averages_each or 1),
                coarse=scan.coarse_water,
                steps=(*before, *steps, *after),
            )
        return replace(
            result,
            dimensions=scan.dimensions,
            water=reference,
            noise_sd=None if sd is None or noise_gain is None else sd * noise_gain,
            averages=float(signal.repeats.max()) * (header.averages_each or 1),
        )


def coil_steps(scan: Scan, without_maps: str) -> list[str]:
    """The name of the scan's coil combination, if it needs one."""
    slab = scan.slabs[0]
    return ["SENSE coil combination"] if slab.sens else [without_maps] * (slab.frames[0].channels > 1)


def lipid_labels(mask: Volume, label: int | None, setting: str) -> list[int]:
    """The label that `setting` gives, or else those whose names speak of lipid."""
    if label is None:
        named = mask.label_names.items()
        return [label for label, name in named if any(word in name.lower() for word in LIPID_NAMES)]
    if label and label not in mask.data:
        raise InputError(f"{mask.name} has no label {label}. Check {setting}.")
    return [label]


def is_tissue(label: int, name: str) -> bool:
    """Whether a compartment is there for its metabolites: it is neither label 0 nor named for lipid."""
    return bool(label) and not any(word in name.lower() for word in LIPID_NAMES)


def first_of(items: Sequence[str], most: int = 5) -> str:
    """A list for a warning."""
    return ", ".join(items[:most]) + f" and {len(items) - most} more" * (len(items) > most)


def stack_maps(parts: Sequence[np.ndarray], shape: Sequence[int]) -> np.ndarray:
    """Each slab's (voxels,) as one (read, phase, slice)."""
    return np.concatenate([part.reshape(shape) for part in parts], axis=2)


def stack_slabs(parts: Sequence[np.ndarray], shape: Sequence[int]) -> np.ndarray:
    """Each slab's (..., voxels, time) as one (..., read, phase, slice, time)."""
    slabs = [part.reshape(*part.shape[:-2], *shape, part.shape[-1]) for part in parts]
    return slabs[0] if len(slabs) == 1 else np.concatenate(slabs, axis=-2)
