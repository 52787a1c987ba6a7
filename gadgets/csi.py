"""Fourier CSI, and single voxels."""

from typing import Literal

import numpy as np

from gadgets.base import GadgetSettings
from gadgets.method import Method, stack_slabs
from gadgets.values import Sizes, finer_grid
from recon_core.fourier.csi import Fourier
from recon_core.fourier.encoding import is_orthogonal
from recon_core.fourier.voxels import WaterImage, scan_vectors
from recon_core.limits import require_memory
from recon_core.model.kspace import KSpace, Scan
from recon_core.model.spectra import Spectra


class Csi(Method):
    name = "csi"

    class Settings(GadgetSettings):
        filter: Literal["none", "hamming", "hann", "acquired"] = "none"
        matrix: Sizes | None = None

    def on_scan(self, scan: Scan) -> Spectra:
        matrix, first = scan.slabs[0].grid.shape, scan.slabs[0].frames[0]
        shape = finer_grid(self.settings.matrix, matrix, "csi.matrix")
        fourier = Fourier(matrix, shape, self.settings.filter)
        grid = scan.grid.with_shape((*shape[:2], shape[2] * len(scan.slabs)))
        per_voxel = first.points * (3 * len(scan.slabs[0].frames) + 4) + first.channels * (
            512 + 3 * first.channels
        )
        require_memory(8 * grid.size * per_voxel, "The result", "Use a smaller matrix")
        self._check_encodes(first, fourier)
        images: list[np.ndarray] = []
        waters, gains = [], []
        for slab, vectors in zip(scan.slabs, scan_vectors(fourier, scan), strict=True):
            image = np.empty((len(slab.frames), len(vectors), first.points), np.complex64)
            for index, kspace in enumerate(slab.frames):
                image[index] = fourier.combined(kspace, vectors)
                self.run.progress(
                    "Reconstructing", len(images) * len(image) + index + 1, len(scan.slabs) * len(image)
                )
            if slab.water:
                water = WaterImage.of(fourier, slab.water, vectors)
                waters.append(water.signals)
                if scan.correct_eddy:
                    image *= water.phasor(first.times, scan.repair_jumps).conj()
                    waters[-1] = water.signals * water.phasor(water.times_s, scan.repair_jumps).conj()
            images.append(image)
            gains.append(np.full((len(vectors), 1), fourier.noise_gain(slab.frames[0])))
        steps = ["Fourier CSI"] * (grid.size > 1) + ["WSVD coil combination"] * (first.channels > 1)
        steps += [f"k-space filter: {fourier.filter}"] * (fourier.filter != "none")
        return self.spectra(
            scan,
            grid,
            stack_slabs(images, shape),
            steps + ["Signal averaging"] * bool(first.repeats.max() > 1),
            water=stack_slabs(waters, shape) if waters else None,
            noise_gain=stack_slabs(gains, shape)[..., 0],
        )

    def _check_encodes(self, kspace: KSpace, fourier: Fourier) -> None:
        k = kspace.encodes
        if not is_orthogonal(k, fourier.shape):
            self.run.warn(
                "These encodes are fractional or beyond the grid, so CSI is only a rough picture. Use a mask."
            )
        elif any(len(steps) > 1 and np.diff(steps).min() > 1 for steps in map(np.unique, np.round(k).T)):
            self.run.warn("k-space is undersampled, so the image is folded over. Unfold it with --sens.")
