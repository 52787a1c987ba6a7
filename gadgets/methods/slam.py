"""Compartment means by SLAM, SLAM* and SLIM."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
from pydantic import Field

from gadgets.chain.gadget import GadgetSettings
from gadgets.chain.memo import Memo, digest
from gadgets.chain.values import Sizes, finer_grid
from gadgets.methods.method import Method
from mrsinode.report.methods.compartments import add_trust_panels
from recon_core.compartments.layouts import MaskLayout, fine_layout, voxel_layout
from recon_core.compartments.model import CompartmentModel
from recon_core.compartments.slab import reconstruct_slab
from recon_core.errors import InputError
from recon_core.fourier.csi import Fourier
from recon_core.fourier.encoding import central_encodes, is_integer, is_orthogonal, is_undersampled
from recon_core.fourier.voxels import Imager, locates, scan_imagers
from recon_core.model.geometry import Grid
from recon_core.model.kspace import KSpace, Scan
from recon_core.model.spectra import Compartments, Spectra
from recon_core.model.volume import Volume

POOR_CONDITION = 20.0
SLIM_PRODUCTS = 2.5e10  # points × signals × times that SLIM may spend on its encoding
_recent = Memo(4)


class Slam(Method):
    """Each slab is solved on its own, and a compartment's slabs are averaged by their volumes."""

    name = "slam"
    family = "slam"

    class Settings(GadgetSettings):
        threshold: float = Field(0.02, ge=0, lt=1)
        weighting: Literal["repeats", "noise", "none"] = "repeats"
        matrix: Sizes | None = None

    def layout(self, mask: Volume, grids: list[Grid], scan: Scan) -> MaskLayout:
        return voxel_layout(mask, grids)

    def prepare(self, scan: Scan) -> None:
        for slab, model in zip(scan.slabs, self._models(scan)[2], strict=True):
            if not slab.frames[0].moves:
                model.solution(slab.frames[0].in_order())

    def on_scan(self, scan: Scan) -> Spectra:
        if self.run.live:
            scan = replace(
                scan, slabs=[replace(s, frames=[f.in_order() for f in s.frames]) for s in scan.slabs]
            )
        compartments, imagers, models = self._models(scan)
        parts = [reconstruct_slab(*each) for each in zip(scan.slabs, imagers, models, strict=True)]
        sizes = np.array([model.sources.sizes for model in models])
        shares = (sizes / sizes.sum(axis=0) * models[0].grid.size / scan.slabs[0].grid.size).astype(
            np.float32
        )
        waters = [part.water for part in parts if part.water is not None]
        gain = np.linalg.norm(shares * np.array([part.noise_gain for part in parts]), axis=0)
        spectra = self.spectra(
            self.as_corrected(scan, [model.inhomogeneity for model in models]),
            compartments.grid,
            np.einsum("sc,sfct->fct", shares, np.array([part.frames for part in parts])),
            [self.name.upper().replace("-STAR", "*"), *self.steps(scan)],
            water=np.einsum("sc,sct->ct", shares, np.array(waters)) if waters else None,
            noise_gain=gain,
            compartments=compartments,
        )
        self._judge(scan, models, compartments, gain)
        self.run.deferred.append(partial(self._report, scan, spectra, imagers, models, shares))
        return spectra

    def _models(self, scan: Scan) -> tuple[Compartments, list[Imager], list[CompartmentModel]]:
        if not self.run.live:
            return self._fresh_models(scan)
        first, maps = scan.slabs[0], [self.run.volume(name) for name in ("mask", "b0", "profile")]
        slabs = [[slab.grid, slab.sens, slab.water, slab.frames[0].data.shape[1:]] for slab in scan.slabs]
        size = len(first.frames[0].k) if self.name == "slim" else 0
        key = digest(self.name, self.settings, maps, slabs, scan.correct_eddy, scan.repair_jumps, size)
        compartments, imagers, models = _recent.get(key, partial(self._fresh_models, scan))
        if not (first.sens or locates(first.water, models[0].grid.shape)):  # then they follow the signal
            imagers = scan_imagers(imagers[0].fourier, scan, self.settings.threshold)
        return compartments, imagers, models

    def _fresh_models(self, scan: Scan) -> tuple[Compartments, list[Imager], list[CompartmentModel]]:
        if (mask := self.run.volume("mask")) is None:
            raise InputError(f"The method {self.name} needs compartments. Give a label image with --mask.")
        settings, matrix = self.settings, scan.slabs[0].grid.shape
        fourier = Fourier(matrix, finer_grid(settings.matrix, matrix, "slam.matrix"))
        grids = [slab.grid.with_shape(fourier.shape) for slab in scan.slabs]
        layout = self.layout(mask, grids, scan)
        imagers = scan_imagers(fourier, scan, settings.threshold)
        models = [
            CompartmentModel(
                self.name,
                grid,
                sources,
                membership,
                self.inhomogeneity(scan, slab, imager),
                slab.sens,
                settings.weighting,
                settings.threshold,
            )
            for slab, grid, imager, sources, membership in zip(
                scan.slabs, grids, imagers, layout.sources, layout.membership, strict=True
            )
        ]
        return layout.compartments, imagers, models

    def _judge(
        self, scan: Scan, models: Sequence[CompartmentModel], compartments: Compartments, gain: np.ndarray
    ) -> None:
        first = scan.slabs[0]
        condition = max(
            model.solution(slab.frames[0]).condition for slab, model in zip(scan.slabs, models, strict=True)
        )
        self.run.quality["condition_number"] = condition
        if condition > POOR_CONDITION:
            self.run.warn(
                "The compartments are hard to tell apart with these encodes (condition number "
                f"{condition:.3g}). "
                "Use more encodes or fewer labels."
            )
        elif late_s := [
            slab.frames[0].times[np.argmax(each > POOR_CONDITION)]
            for slab, model in zip(scan.slabs, models, strict=True)
            if (each := model.solution(slab.frames[0]).conditions) is not None and each.max() > POOR_CONDITION
        ]:
            self.run.warn(
                "The field's phase makes the compartments hard to tell apart with these encodes, first at "
                f"{min(late_s) * 1e3:.0f} ms, so the FIDs may be wrong or noisy from there. Use more encodes."
            )
        for name in np.array(compartments.names)[gain == 0]:
            self.run.warn(f"No coil is sensitive anywhere in {name}, so its spectrum is zero.")
        if "aligned_band_ppm" in self.run.constants:
            return
        if self.name == "slam-star" and not is_integer(first.frames[0].encodes):
            self.run.warn(
                "These encodes are fractional. fSLAM plans them for --method slam or slim, not for SLAM*."
            )
        elif self.name == "slam-star" and not first.sens and is_undersampled(first.frames[0].encodes):
            self.run.warn(
                "k-space is undersampled, so SLAM* mixes in what folds over. Add --sens, "
                "or use --method slam."
            )

    def _report(
        self,
        scan: Scan,
        spectra: Spectra,
        imagers: Sequence[Imager],
        models: Sequence[CompartmentModel],
        shares: np.ndarray,
    ) -> None:
        signals, matrix = [slab.frames[0] for slab in scan.slabs], scan.slabs[0].grid.shape

        def csi() -> np.ndarray:
            each = zip(signals, imagers, models, strict=True)
            return np.array(
                [model.inhomogeneity.removed(imager.image(s), s.times) for s, imager, model in each]
            )

        def csi_noise_gain() -> np.ndarray:
            k = central_encodes(matrix)
            full = KSpace.phase_encoded(np.empty((len(k), 1, 1)), k, 1.0)
            return np.array([imager.noise_gain(full) for imager in imagers])

        quality, k = self.run.quality, signals[0].encodes
        whole = (
            quality.get("encodes_acquired", len(k)) == len(k)
            and is_orthogonal(k, matrix)
            and not is_undersampled(k)
        )
        whole &= bool(np.all(np.ptp(k, axis=0) >= np.array(matrix) - 2))
        slabs = [
            model.solved(signal, share) for model, signal, share in zip(models, signals, shares, strict=True)
        ]
        add_trust_panels(self.run, spectra, slabs, csi if whole else None, csi_noise_gain)


class SlamStar(Slam):
    name = "slam-star"


class Slim(Slam):
    name = "slim"

    def layout(self, mask: Volume, grids: list[Grid], scan: Scan) -> MaskLayout:
        signal = scan.slabs[0].frames[0]
        if not (scan.correct_eddy or self.run.volume("b0")):
            return fine_layout(mask, grids, 400_000)
        products = len(signal.k) * signal.points * (signal.channels if scan.slabs[0].sens else 1)
        return fine_layout(mask, grids, int(max(min(SLIM_PRODUCTS / products, 65_536), 8 * grids[0].size)))
