"""Optional removal of the scalp's lipid from CSI, channel by channel. The water reference is not altered."""

from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np
from pydantic import Field

from gadgets.chain.gadget import Gadget, GadgetSettings
from gadgets.chain.run import Finding
from gadgets.methods.method import lipid_labels, stack_maps
from recon_core.compartments.masks import drawn_slice, labels_of
from recon_core.fourier.encoding import is_integer, is_undersampled
from recon_core.fourier.scalp import Regions, acquired, band_power, variance_ratio, without_scalp
from recon_core.limits import require_memory
from recon_core.model.geometry import Grid
from recon_core.model.kspace import KSpace, Scan, Slab
from recon_core.model.volume import Volume
from recon_core.parallel import serial_blas

LIPID_PPM, METABOLITES_PPM = (0.8, 1.7), (2.9, 3.4)
USUAL_SCALP = 2
MAX_ENCODES = 6000  # the work grows as their cube
THREADED_ENCODES = 1024  # up to which threads only wait for one another
STEP = "Scalp lipid removal by a mask"


@dataclass(frozen=True, eq=False)
class LipidMaps(Finding):
    """The size of the lipid band in the tissue's voxels."""

    section = "lipid"
    before: np.ndarray
    after: np.ndarray
    grid: Grid
    reduction: float


class Unsuited(Exception):
    """Why nothing is removed."""


class LipidRemoval(Gadget):
    name = "lipid"

    class Settings(GadgetSettings):
        enabled: bool = True
        label: int | None = Field(None, ge=1)
        margin_mm: float = Field(2.0, ge=0, le=20)
        strength: float = Field(1.0, ge=1e-3, le=1e3)

    def prepare(self, scan: Scan) -> Scan:
        return scan

    def on_scan(self, scan: Scan) -> Scan:
        if not self.settings.enabled:
            return scan
        try:
            return self._cleaned(scan, self._mask(scan))
        except Unsuited as reason:
            self.run.warn(f"Lipid was not removed: {reason}")
            return scan

    def _mask(self, scan: Scan) -> Volume:
        header, first = self.run.header, scan.slabs[0].frames[0]
        if "csi" not in self.run.stages:
            raise Unsuited("lipid.enabled is for --method csi.")
        if header.nucleus != "1H":
            raise Unsuited(f"the nucleus is {header.nucleus}, not 1H.")
        if len(first.k) == 1:
            raise Unsuited("a single voxel does not show where its lipid lies.")
        if (mask := self.run.volume("mask")) is None:
            raise Unsuited("it needs a mask with the scalp. Give --mask.")
        if not is_integer(first.encodes) or is_undersampled(first.encodes):
            raise Unsuited("it needs Cartesian encodes that are not undersampled.")
        if max(-header.to_hz(LIPID_PPM[0]), header.to_hz(METABOLITES_PPM[1])) * first.dwell_s > 0.5:
            raise Unsuited(f"the spectrum does not span {LIPID_PPM[0]:g} to {METABOLITES_PPM[1]:g} ppm.")
        if np.ptp([header.to_hz(ppm) for ppm in METABOLITES_PPM]) * first.dwell_s * first.points < 1:
            raise Unsuited("the readouts are too short to tell lipid from metabolites.")
        return mask

    def _labels(self, mask: Volume) -> list[int]:
        if labels := lipid_labels(mask, self.settings.label, "lipid.label"):
            return labels
        if USUAL_SCALP in mask.label_names or USUAL_SCALP not in labels_of(mask):
            raise Unsuited("no label of the mask is named scalp, lipid or fat. Set lipid.label.")
        self.run.warn(
            f"The mask does not name its scalp, so label {USUAL_SCALP} was taken for it. "
            "If that is wrong, set lipid.label."
        )
        return [USUAL_SCALP]

    def _cleaned(self, scan: Scan, mask: Volume) -> Scan:
        labels, slabs, maps, reasons = self._labels(mask), [], [], []
        mask = drawn_slice(mask, scan.grid)
        for slab in scan.slabs:
            try:
                with serial_blas() if len(slab.frames[0].k) <= THREADED_ENCODES else nullcontext():
                    slab, powers = self._slab(slab, Regions.of(mask, labels, slab.grid))
            except Unsuited as reason:
                reasons.append(reason)
                powers = np.zeros((2, slab.grid.size))
            slabs.append(slab)
            maps.append(np.sqrt(powers))
        if len(reasons) == len(slabs):
            raise reasons[0]
        if reasons:
            self.run.warn(f"Lipid was not removed from {len(reasons)} of {len(slabs)} slices: {reasons[0]}")
        before, after = (stack_maps(own, slabs[0].grid.shape) for own in zip(*maps, strict=True))
        reduction = float(np.linalg.norm(before) / np.linalg.norm(after))
        self.run.quality["lipid_band_reduction"] = reduction
        self.run.constants["lipid_labels"] = labels
        self.run.findings.append(LipidMaps(before, after, scan.grid, reduction))
        return replace(scan, slabs=slabs, steps=(*scan.steps, STEP))

    def _slab(self, slab: Slab, regions: Regions) -> tuple[Slab, np.ndarray]:
        """The slab without its scalp, and the power of the lipid band in its tissue, before and after."""
        scalp, tissue = regions.voxels(slab.grid.shape)
        if not (scalp.any() and tissue.any()):
            raise Unsuited("the field of view does not hold both the mask's scalp and voxels free of it.")
        if not (regions.scalp_is_outside or self.settings.label):
            raise Unsuited("what seemed the mask's scalp lies inside its other labels. Set lipid.label.")

        def power(kspace: KSpace, band_ppm: tuple[float, float]) -> np.ndarray:
            low, high = map(self.run.header.to_hz, band_ppm)
            return band_power(kspace, slab.grid.shape, (low, high))

        before, metabolites = (power(slab.frames[0], band) for band in (LIPID_PPM, METABOLITES_PPM))
        lipid = before.max(axis=1)
        if lipid[scalp].mean() <= lipid[tissue].mean():
            raise Unsuited("the mask's scalp holds no more lipid than its tissue. Check lipid.label.")
        contrast = np.sqrt(lipid[scalp].mean() / max(np.median(metabolites[tissue].max(axis=1)), 1e-100))
        ratio = self.settings.strength * variance_ratio(float(contrast))
        mixings: dict[bytes, np.ndarray] = {}
        frames = []
        for frame in slab.frames:
            if (key := frame.k.tobytes()) not in mixings:
                mixings[key] = self._mixing(frame, regions, ratio)
            data = mixings[key] @ frame.data.reshape(len(frame.k), -1)
            frames.append(replace(frame, data=data.reshape(frame.data.shape)))
        powers = np.array([before.sum(axis=1), power(frames[0], LIPID_PPM).sum(axis=1)]) * tissue
        if powers[1].sum() >= powers[0].sum():
            raise Unsuited(
                "it would not fall in the tissue. There is little of it, the mask does not fit, "
                "or k-space was filtered."
            )
        self.run.constants.setdefault("lipid_variance_ratio", []).append(ratio)
        return replace(slab, frames=frames, mixing=next(iter(mixings.values()))), powers

    def _mixing(self, kspace: KSpace, regions: Regions, ratio: float) -> np.ndarray:
        shots = acquired(kspace)
        if len(shots) > MAX_ENCODES:
            raise Unsuited(f"{len(shots)} encodes are past its limit of {MAX_ENCODES}. See --central.")
        require_memory(
            80 * len(shots) ** 2 + 8 * len(kspace.k) ** 2 + 2 * kspace.data.nbytes,
            "Removing lipid",
            "Keep fewer encodes with --central",
        )
        mixing = np.eye(len(kspace.k), dtype=np.complex64)
        mixing[np.ix_(shots, shots)] = without_scalp(
            kspace.encodes[shots], regions, ratio, self.settings.margin_mm
        )
        return mixing
