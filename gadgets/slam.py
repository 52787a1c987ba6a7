"""Compartment means by SLAM and SLAM*."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import Field

from gadgets.base import GadgetSettings
from gadgets.method import Method
from gadgets.values import Sizes, finer_grid
from recon_core.coils.wsvd import combine
from recon_core.compartments.channels import compartment_vectors
from recon_core.compartments.masks import coverage, drawn_slice, label_name, labels_of, require_compartments
from recon_core.compartments.slam import (
    Solution,
    Sources,
    require_signals,
    row_weights,
    solve_slam,
    solve_slam_star,
)
from recon_core.errors import InputError
from recon_core.fourier.csi import WEIGHT_POINTS, Fourier
from recon_core.fourier.voxels import WaterImage, scan_vectors, weighting_data
from recon_core.model.geometry import Shape
from recon_core.model.kspace import KSpace, Scan, Slab
from recon_core.model.spectra import Compartments, Spectra

POOR_CONDITION = 20.0


@dataclass(frozen=True)
class SlabResult:
    frames: np.ndarray
    water: np.ndarray | None
    noise_gain: np.ndarray


class Slam(Method):
    name = "slam"
    family = "slam"

    class Settings(GadgetSettings):
        threshold: float = Field(0.02, ge=0, lt=1)
        weighting: Literal["repeats", "noise", "none"] = "repeats"
        matrix: Sizes | None = None

    def on_scan(self, scan: Scan) -> Spectra:
        matrix = scan.slabs[0].grid.shape
        fourier = Fourier(matrix, finer_grid(self.settings.matrix, matrix, "slam.matrix"))
        compartments = self._compartments(scan, fourier.shape)
        images = np.split(np.searchsorted(compartments.labels, compartments.image), len(scan.slabs), axis=2)
        sources = [
            Sources.on_grid(image.ravel(), fourier.shape, len(compartments.labels)) for image in images
        ]
        parts = [
            self._slab(scan, slab, fourier, own, vectors)
            for slab, own, vectors in zip(scan.slabs, sources, scan_vectors(fourier, scan), strict=True)
        ]
        sizes = np.array([own.sizes for own in sources])
        shares = (sizes / sizes.sum(axis=0) * np.prod(fourier.shape) / np.prod(matrix)).astype(np.float32)
        waters = [part.water for part in parts if part.water is not None]
        return self.spectra(
            scan,
            compartments.grid,
            np.einsum("sc,sfct->fct", shares, np.array([part.frames for part in parts])),
            [self.name.upper().replace("-STAR", "*")]
            + ["WSVD coil combination"] * (scan.slabs[0].frames[0].channels > 1),
            water=np.einsum("sc,sct->ct", shares, np.array(waters)) if waters else None,
            noise_gain=np.linalg.norm(shares * np.array([part.noise_gain for part in parts]), axis=0),
            compartments=compartments,
        )

    def _compartments(self, scan: Scan, shape: Shape) -> Compartments:
        if (mask := self.placed("mask")) is None:
            raise InputError(f"The method {self.name} needs compartments. Give a label image with --mask.")
        labels = labels_of(mask)
        grid = scan.grid.with_shape((*shape[:2], shape[2] * len(scan.slabs)))
        drawn = drawn_slice(mask, grid)
        filled = [coverage(drawn, slab.grid.with_shape(shape), labels) for slab in scan.slabs]
        image = np.concatenate([part.voxel_labels().reshape(shape) for part in filled], axis=2)
        kept = np.isin(labels, image)
        require_compartments(
            mask, labels, np.any([part.fractions.any(axis=0) for part in filled], axis=0), kept
        )
        present = tuple(labels[kept].tolist())
        return Compartments(present, tuple(label_name(mask, label) for label in present), image, grid)

    def _slab(
        self, scan: Scan, slab: Slab, fourier: Fourier, sources: Sources, vectors: np.ndarray
    ) -> SlabResult:
        eddy = WaterImage.of(fourier, slab.water, vectors) if slab.water and scan.correct_eddy else None
        solutions: dict[bytes, Solution] = {}

        def phasor(kspace: KSpace) -> np.ndarray | None:
            return eddy.phasor(kspace.times, scan.repair_jumps) if eddy else None

        def solved(kspace: KSpace, kind: type[Slam]) -> Solution:
            key = b"".join(
                (
                    kind.name.encode(),
                    kspace.encodes.tobytes(),
                    kspace.repeats.tobytes(),
                    kspace.times.tobytes(),
                )
            )
            if key not in solutions:
                solutions[key] = kind.solve(self, kspace, sources, fourier.shape, phasor(kspace))
            return solutions[key]

        def channels(kspace: KSpace, kind: type[Slam]) -> np.ndarray:
            return solved(kspace, kind).apply(kspace.data)

        present = int(np.count_nonzero(sources.sizes))
        require_signals(min(len(kspace.k) for kspace in slab.frames), present)
        frames = np.array([channels(kspace, type(self)) for kspace in slab.frames])
        water = None
        if slab.water:
            water = channels(slab.water, type(self) if len(slab.water.k) >= present else SlamStar)
        weights = np.ones((sources.count, 1), np.complex64)
        if frames.shape[2] > 1:
            source = weighting_data(slab, fourier.shape)[0]
            head = source.head(WEIGHT_POINTS)
            images = fourier.channels(head)
            if (phase := phasor(head)) is not None:
                images *= phase.conj()[:, None]
            signals = np.concatenate(frames, axis=-1) if source is slab.frames[0] or water is None else water
            weights = compartment_vectors(signals, images, vectors, sources.averaging())
        solution = solved(slab.frames[0], type(self))
        self.run.quality["condition_number"] = max(
            solution.condition, self.run.quality.get("condition_number", 0)
        )
        if solution.condition > POOR_CONDITION:
            self.run.warn(
                "The compartments are hard to tell apart with these encodes (condition number "
                f"{solution.condition:.3g}). "
                "Use more encodes or fewer labels."
            )
        gain = solution.noise_gain(slab.frames[0].repeats) * np.linalg.norm(weights, axis=1)
        return SlabResult(combine(weights, frames), None if water is None else combine(weights, water), gain)

    def solve(
        self, kspace: KSpace, sources: Sources, shape: Shape, inhomogeneity: np.ndarray | None
    ) -> Solution:
        weights = row_weights(kspace.repeats, self.settings.weighting)
        return solve_slam(kspace.encodes, weights, sources, None, inhomogeneity, self.settings.threshold)


class SlamStar(Slam):
    name = "slam-star"

    def solve(
        self, kspace: KSpace, sources: Sources, shape: Shape, inhomogeneity: np.ndarray | None
    ) -> Solution:
        weights = row_weights(kspace.repeats, self.settings.weighting)
        return solve_slam_star(
            kspace.encodes, weights, sources, shape, None, inhomogeneity, self.settings.threshold
        )
