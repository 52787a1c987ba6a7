"""Fourier and SENSE CSI, and single voxels."""

from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from gadgets.chain.gadget import GadgetSettings
from gadgets.chain.values import Sizes, finer_grid
from gadgets.methods.method import FOLDED, Method, stack_maps, stack_slabs
from recon_core.fourier.csi import Fourier, kspace_filter
from recon_core.fourier.encoding import is_orthogonal, is_undersampled
from recon_core.fourier.voxels import like, scan_imagers
from recon_core.limits import require_memory
from recon_core.model.kspace import Scan
from recon_core.model.spectra import Spectra
from recon_core.tissues.response import voxel_response


class Csi(Method):
    name = "csi"

    class Settings(GadgetSettings):
        filter: Literal["none", "hamming", "hann", "acquired"] = "none"
        matrix: Sizes | None = None
        threshold: float = Field(0.02, ge=0, lt=1)

    def on_scan(self, scan: Scan) -> Spectra:
        matrix, first = scan.slabs[0].grid.shape, scan.slabs[0].frames[0]
        shape = finer_grid(self.settings.matrix, matrix, "csi.matrix")
        fourier = Fourier(matrix, shape, self.settings.filter)
        grid = scan.grid.with_shape((*shape[:2], shape[2] * len(scan.slabs)))
        signals = first.points * (3 * len(scan.slabs[0].frames) + 4)  # with their working copies
        per_voxel = signals + first.channels * (512 + 3 * first.channels)  # and the coils' statistics
        require_memory(8 * grid.size * per_voxel, "The result", "Use a smaller matrix")
        if not (scan.slabs[0].sens or scan.aligned):
            self._check_encodes(first.encodes, fourier)
        images: list[np.ndarray] = []
        waters, gains, inhomogeneities = [], [], []
        imagers = scan_imagers(fourier, scan, self.settings.threshold)
        text = self.response_text("the voxel's response, from the encodes used and the k-space filter")
        self.run.response = voxel_response(text, scan.slabs, imagers)
        for slab, imager in zip(scan.slabs, imagers, strict=True):
            inhomogeneities.append(inhomogeneity := self.inhomogeneity(scan, slab, imager))
            image = np.empty((len(slab.frames), len(imager.vectors), first.points), np.complex64)
            for index, kspace in enumerate(slab.frames):
                image[index] = imager.image(kspace)
                self.run.progress(
                    "Reconstructing", len(images) * len(image) + index + 1, len(scan.slabs) * len(image)
                )
            images.append(inhomogeneity.removed(image, first.times))
            if slab.water:
                water = like(slab.water, slab.frames[0]) or slab.water  # so that both are blurred alike
                waters.append(inhomogeneity.removed(imager.water(water), water.times))
            gain = imager.noise_gain(slab.frames[0])[:, None].astype(np.complex64)
            if slab.mixing is not None:
                gain *= fourier.noise_factor(slab.frames[0], slab.mixing)[:, None]
            gains.append(np.abs(replace(inhomogeneity, water=None).removed(gain, first.times[:1])))
        steps = ["Fourier CSI"] * (grid.size > 1) + self.steps(scan)
        if np.ptp(kspace_filter(fourier.filter, first)) > 0:
            steps.append(f"k-space filter: {fourier.filter}")
        elif fourier.filter != "none":
            self.run.warn(f"csi.filter={fourier.filter} weights these encodes equally, so it did nothing.")
        return self.spectra(
            self.as_corrected(scan, inhomogeneities),
            grid,
            stack_slabs(images, shape),
            steps + ["Signal averaging"] * bool(first.repeats.max() > 1),
            water=stack_slabs(waters, shape) if waters else None,
            noise_gain=stack_maps(gains, shape),
        )

    def _check_encodes(self, k: np.ndarray, fourier: Fourier) -> None:
        if not is_orthogonal(k, fourier.shape):
            self.run.warn(
                "These encodes are fractional or beyond the grid, so CSI is only a rough picture. Use a mask."
            )
        elif is_undersampled(k):
            self.run.warn(FOLDED)
