"""What each location of a result receives from given densities.

A slab's response takes densities (x, y, z, kinds) on any division of its FOV, and returns (locations, kinds).
Those that know their encodes scan the densities and reconstruct them as the data were.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from recon_core.compartments.model import CompartmentModel
from recon_core.fourier.csi import Fourier
from recon_core.fourier.encoding import GridEncoding, central_encodes
from recon_core.fourier.voxels import Imager
from recon_core.model.geometry import Grid, as_shape, transform, voxel_positions
from recon_core.model.kspace import KSpace, Slab
from recon_core.model.spectra import Compartments, Spectra

Receive = Callable[[np.ndarray], np.ndarray]
BOX = "the voxel's box"
AS_FULL_CSI = "approximated by Fourier CSI with every encode of the grid"


@dataclass(frozen=True, eq=False)
class Response:
    """`slabs` are in the order of `grids`. Compartments add up their slabs, and a grid stacks them."""

    text: str  # what it rests on, for the table of constants
    grids: Sequence[Grid]
    slabs: Sequence[Receive]
    compartments: int = 0

    @property
    def locations(self) -> int:
        return self.compartments or sum(grid.size for grid in self.grids)

    def of(self, densities: Callable[[Grid], np.ndarray]) -> np.ndarray:
        """(locations, kinds), in the order of `Spectra.fids`."""
        parts = [receive(densities(grid)) for grid, receive in zip(self.grids, self.slabs, strict=True)]
        if self.compartments:
            return np.sum(parts, axis=0)
        slabs = [part.reshape(*self.grids[0].shape, -1) for part in parts]
        return np.concatenate(slabs, axis=2).reshape(self.locations, -1)


def _scanned(k: np.ndarray, densities: np.ndarray, coils: np.ndarray | None = None) -> np.ndarray:
    """Signals (encodes, coils, kinds). The sinc undoes the blur of having each cell's mean."""
    shape = as_shape(densities.shape[:3])
    encoding, cells = GridEncoding(k, shape), densities.reshape(-1, densities.shape[3]).astype(np.complex64)
    each = [cells] if coils is None else (cells * coil[:, None] for coil in coils.T)
    blur = np.prod(np.sinc(np.clip(k / shape, -0.5, 0.5)), axis=1) * len(cells)
    return (np.stack([encoding.forward(own) for own in each], 1) / blur[:, None, None]).astype(np.complex64)


def voxel_response(text: str, slabs: Sequence[Slab], imagers: Sequence[Imager]) -> Response:
    """Of Fourier or SENSE CSI, with the first frame's encodes, repeats and filter."""

    def receiver(slab: Slab, imager: Imager) -> Receive:
        grid, sens, first = slab.grid, slab.sens, slab.frames[0]
        shots = replace(first, data=np.empty((len(first.k), 0, 0)))  # so as not to keep the raw data

        def receive(densities: np.ndarray) -> np.ndarray:
            coils = sens.at(grid, voxel_positions(densities.shape[:3])) if sens else None
            kspace = replace(shots, data=_scanned(shots.encodes, densities, coils))
            return imager.image(kspace) if sens else imager.fourier.channels(kspace)[:, 0]

        return receive

    grids = [slab.grid.with_shape(imagers[0].fourier.shape) for slab in slabs]
    return Response(text, grids, [receiver(*each) for each in zip(slabs, imagers, strict=True)])


def compartment_response(
    text: str, slabs: Sequence[Slab], models: Sequence[CompartmentModel], shares: np.ndarray
) -> Response:
    """The continuous SRF of `recon_core.compartments.response`, integrated over the densities."""

    def receive(
        model: CompartmentModel, kspace: KSpace, share: np.ndarray, densities: np.ndarray
    ) -> np.ndarray:
        slab = model.solved(kspace, share)
        signals = _scanned(slab.k, densities, slab.weighting(voxel_positions(densities.shape[:3])))
        return slab.matrix @ signals.reshape(-1, signals.shape[2])

    each = zip(models, slabs, shares, strict=True)
    receivers = [partial(receive, model, slab.frames[0], share) for model, slab, share in each]
    return Response(text, [model.grid for model in models], receivers, shares.shape[1])


def box_response(box: Grid) -> Response:
    return Response(BOX, [box], [partial(_voxel_means, box)])


def _voxel_means(grid: Grid, densities: np.ndarray) -> np.ndarray:
    sizes = [n for own, fine in zip(grid.shape, densities.shape, strict=False) for n in (own, fine // own)]
    return densities.reshape(*sizes, -1).mean(axis=(1, 3, 5)).reshape(grid.size, -1)


def _full_csi(window: str, grid: Grid, densities: np.ndarray) -> np.ndarray:
    k = central_encodes(grid.shape)
    kspace = KSpace.phase_encoded(_scanned(k, densities), k, 1.0)
    return Fourier(grid.shape, grid.shape, window).channels(kspace)[:, 0]


def _slabs(grid: Grid) -> list[Grid]:
    if grid.thickness_mm is None:
        return [grid]
    x, y, slices = grid.shape
    centres = transform(grid.affine, np.array([[(x - 1) / 2, (y - 1) / 2, z] for z in range(slices)]))
    fov_mm = np.array([*grid.fov_mm[:2], grid.thickness_mm])
    return [Grid((x, y, 1), fov_mm, centre, grid.axes) for centre in centres]


def assumed_response(spectra: Spectra) -> Response:
    """The nearest that can be said of spectra whose encodes are not at hand."""
    if parts := spectra.compartments:
        return _assumed_compartments(parts, "SLAM*" in spectra.steps)
    window = next((own for own in ("hamming", "hann") if f"k-space filter: {own}" in spectra.steps), "none")
    text = f"{AS_FULL_CSI} and {'no' if window == 'none' else f'a {window.capitalize()}'} filter"
    grids = _slabs(spectra.grid)
    return Response(text, grids, [partial(_full_csi, window, grid) for grid in grids])


def _assumed_compartments(parts: Compartments, blurred: bool) -> Response:
    def receive(grid: Grid, image: np.ndarray, densities: np.ndarray) -> np.ndarray:
        voxels = _full_csi("none", grid, densities) if blurred else _voxel_means(grid, densities)
        return np.array([voxels[image.ravel() == label].sum(axis=0) for label in parts.labels]) / sizes

    sizes = np.array([[max(np.sum(parts.image == label), 1)] for label in parts.labels])
    grids = _slabs(parts.grid)
    images = np.split(parts.image, len(grids), axis=2)
    receivers = [partial(receive, *each) for each in zip(grids, images, strict=True)]
    text = f"{AS_FULL_CSI}, averaged over the compartment" if blurred else "approximated by its outline"
    return Response(text, grids, receivers, len(parts.labels))
