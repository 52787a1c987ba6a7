"""From a scan and a mask to the spectra of its compartments."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
from pydantic import Field

from gadgets.chain.gadget import GadgetSettings
from gadgets.chain.memo import Memo, digest
from gadgets.chain.values import Sizes, finer_grid
from gadgets.methods.mask_fit import check_mask_later
from gadgets.methods.method import Method
from gadgets.methods.slam.trust import assess, warn_of_encodes
from recon_core.compartments.layouts import MaskLayout, fine_layout, voxel_layout
from recon_core.compartments.model import CompartmentModel
from recon_core.compartments.slab import reconstruct_slab
from recon_core.errors import InputError
from recon_core.fourier.csi import Fourier
from recon_core.fourier.voxels import Imager, locates, scan_imagers
from recon_core.model.geometry import Grid
from recon_core.model.kspace import Scan
from recon_core.model.spectra import Compartments, Spectra
from recon_core.model.volume import Volume
from recon_core.tissues.response import compartment_response

# SLIM sums over the mask's points. These bound its time, and a mask with more is merged into coarser cells.
SLIM_POINTS = 400_000  # when one encoding serves all times
SLIM_TIMED_POINTS = 65_536  # when a field or eddy currents make it change with time
SLIM_PRODUCTS = 2.5e10  # then also points × signals × times, though never under 8 points a voxel
_recent = Memo(4)


@dataclass(frozen=True)
class Models:
    """The compartments, and for each slab how it is imaged and modelled."""

    compartments: Compartments
    imagers: list[Imager]
    slabs: list[CompartmentModel]
    warnings: list[str]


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
        models = self._models(scan)
        for label in models.compartments.labels:
            models.compartments.box(label)  # for the replies' headers
        for slab, model in zip(scan.slabs, models.slabs, strict=True):
            if not slab.frames[0].moves:
                model.solution(slab.frames[0].in_order())

    def on_scan(self, scan: Scan) -> Spectra:
        models = self._models(scan)
        parts = [
            reconstruct_slab(*each) for each in zip(scan.slabs, models.imagers, models.slabs, strict=True)
        ]
        shares = _shares(scan, models.slabs)
        waters = np.array([part.water for part in parts if part.water is not None])
        noise_gain, noise_profile = _noise([part.noise_gain for part in parts], shares)
        spectra = self.spectra(
            self.as_corrected(scan, [model.inhomogeneity for model in models.slabs]),
            models.compartments.grid,
            np.einsum("sc,sfct->fct", shares, np.array([part.frames for part in parts])),
            [self.name.upper().replace("-STAR", "*"), *self.steps(scan)],
            water=np.einsum("sc,sct->ct", shares, waters) if len(waters) else None,
            noise_gain=noise_gain,
            compartments=models.compartments,
        )
        spectra = replace(spectra, noise_profile=noise_profile)
        text = self.response_text("the compartment's response, from the reconstruction matrix")
        self.run.response = compartment_response(text, scan.slabs, models.slabs, shares)
        for warning in models.warnings:
            self.run.warn(warning)
        warn_of_encodes(self.run, scan, models.slabs, self.name)
        for name in np.array(models.compartments.names)[noise_gain == 0]:
            self.run.warn(f"No coil is sensitive anywhere in {name}, so its spectrum is zero.")
        check_mask_later(self.run, scan)
        self.run.deferred.append(
            partial(assess, self.run, scan, spectra, models.imagers, models.slabs, shares)
        )
        return spectra

    def _models(self, scan: Scan) -> Models:
        """A live scan finds those that `prepare` or an earlier scan has made."""
        if not self.run.live:
            return self._fresh_models(scan)
        first, maps = scan.slabs[0], [self.run.volume(name) for name in ("mask", "b0", "profile")]
        slabs = [[slab.grid, slab.sens, slab.water, slab.frames[0].data.shape[1:]] for slab in scan.slabs]
        size = len(first.frames[0].k) if self.name == "slim" else 0
        key = digest(self.name, self.settings, maps, slabs, scan.correct_eddy, scan.repair_jumps, size)
        models = _recent.get(key, partial(self._fresh_models, scan))
        if first.sens or locates(first.water, models.slabs[0].grid.shape):
            return models
        # Without either, the coil weights follow the signal itself.
        return replace(models, imagers=scan_imagers(models.imagers[0].fourier, scan, self.settings.threshold))

    def _fresh_models(self, scan: Scan) -> Models:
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
        return Models(layout.compartments, imagers, models, layout.warnings)


class SlamStar(Slam):
    name = "slam-star"


class Slim(Slam):
    name = "slim"

    def layout(self, mask: Volume, grids: list[Grid], scan: Scan) -> MaskLayout:
        signal = scan.slabs[0].frames[0]
        if not (scan.correct_eddy or self.run.volume("b0")):
            return fine_layout(mask, grids, SLIM_POINTS)
        products = len(signal.k) * signal.points * (signal.channels if scan.slabs[0].sens else 1)
        affordable = min(SLIM_PRODUCTS / products, SLIM_TIMED_POINTS)
        return fine_layout(mask, grids, int(max(affordable, 8 * grids[0].size)))


def _noise(gains: Sequence[np.ndarray], shares: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Each compartment's gain as the RMS over time, and its course in time unless that is flat."""
    at_knots = np.linalg.norm(shares[..., None] * np.array(np.broadcast_arrays(*gains)), axis=0)
    if (knots := at_knots.shape[1]) == 1:
        return at_knots[:, 0], None
    gain = np.sqrt(np.trapezoid(at_knots**2) / (knots - 1))
    profile = np.divide(at_knots, gain[:, None], out=np.ones_like(at_knots), where=gain[:, None] > 0)
    return gain, None if np.allclose(profile, 1, atol=0.01) else np.round(profile.astype(float), 4)


def _shares(scan: Scan, models: Sequence[CompartmentModel]) -> np.ndarray:
    """Each slab's weight (slabs, compartments) in a mean, on the scale of the scan's own voxels."""
    sizes = np.array([model.sources.sizes for model in models])
    return (sizes / sizes.sum(axis=0) * models[0].grid.size / scan.slabs[0].grid.size).astype(np.float32)
