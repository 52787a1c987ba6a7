"""One slab's frames and water reference as compartment signals, with the channels combined."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from recon_core.coils.wsvd import coil_vectors, combine
from recon_core.compartments.model import CompartmentModel
from recon_core.compartments.slam import require_signals
from recon_core.fourier.csi import WEIGHT_POINTS
from recon_core.fourier.voxels import Imager, like, weighting_data, within
from recon_core.model.kspace import KSpace, Slab
from recon_core.parallel import chunks, serial_blas

PIECE_VALUES = 1 << 20  # of the channel images that are held at once


@dataclass(frozen=True, eq=False)
class SlabResult:
    frames: np.ndarray  # (frames, compartments, time)
    water: np.ndarray | None
    noise_gain: np.ndarray  # (compartments, knots)


def reconstruct_slab(slab: Slab, imager: Imager, model: CompartmentModel) -> SlabResult:
    first = slab.frames[0]
    coils = first.channels if slab.sens else 1
    present = int(np.count_nonzero(model.sources.sizes))
    require_signals(min(len(kspace.k) for kspace in slab.frames) * coils, present)
    frames = np.array([model.signals(kspace) for kspace in slab.frames])
    water = None
    if slab.water:
        reference = like(slab.water, first) or within(slab.water, model.grid.shape)
        separable = len(reference.k) * coils >= present
        water = model.signals(reference) if separable else _means(reference, imager, model)
    weights = np.ones((model.sources.count, 1), np.complex64)
    if frames.shape[2] > 1:
        source = weighting_data(slab, model.grid.shape)[0]
        images = _channel_images(source.head(WEIGHT_POINTS), imager, model)
        signals = np.concatenate(frames, axis=-1) if source is first or water is None else water
        weights = compartment_vectors(signals, images, imager.vectors, model.response(first))
    gain = model.solution(first).noise_gains(first.repeats) * np.linalg.norm(weights, axis=1, keepdims=True)
    return SlabResult(combine(weights, frames), None if water is None else combine(weights, water), gain)


def _channel_images(kspace: KSpace, imager: Imager, model: CompartmentModel) -> Iterator[np.ndarray]:
    """Corrected images (voxels, channels, times), a few times at once."""
    correction = model.inhomogeneity.correction(kspace.times)
    for times in chunks(kspace.points, max(PIECE_VALUES // (model.grid.size * kspace.channels), 16)):
        images = imager.fourier.channels(replace(kspace, data=kspace.data[..., times]))
        if correction is not None:
            images *= np.broadcast_to(correction, (len(images), kspace.points))[:, None, times]
        yield images


@serial_blas()
def compartment_vectors(
    signals: np.ndarray, voxel_signals: Iterable[np.ndarray], voxel_vectors: np.ndarray, response: np.ndarray
) -> np.ndarray:
    """WSVD vectors for compartment signals (compartments, channels, time), scaled to agree with CSI.

    A coil's phase varies across a compartment, so its mean signal partly cancels, while CSI combines each
    voxel on its own and loses nothing. The loss is measured on `voxel_signals` (voxels, channels, time), the
    same data's channel images in pieces of time: it is the complex factor that best takes the combination of
    their compartment mean to the compartment mean of their combinations. The means are taken with the
    method's own `response` (compartments, voxels). A plain mean of blurred images reaches further than SLAM
    and SLIM do, so that more of it cancels, and they would be scaled too high.
    """
    vectors = coil_vectors(signals)
    weights = response.astype(np.complex64)
    power, overlap = np.zeros(len(vectors)), np.zeros(len(vectors), complex)
    for images in voxel_signals:
        means = (weights @ images.reshape(len(images), -1)).reshape(-1, *images.shape[1:])
        got = combine(vectors, means).astype(complex)
        power += np.sum(np.abs(got) ** 2, axis=1)
        overlap += np.sum(got.conj() * (weights @ combine(voxel_vectors, images)), axis=1)
    factor = np.divide(overlap, power, out=np.ones(len(vectors), complex), where=power > 0)
    return (vectors * factor.conj()[:, None]).astype(np.complex64)


def _averaging(model: CompartmentModel) -> np.ndarray:
    return model.membership / np.maximum(model.membership.sum(axis=1, keepdims=True), 1e-30)


def _means(water: KSpace, imager: Imager, model: CompartmentModel) -> np.ndarray:
    """For a reference with too few encodes to separate the compartments: the means of its coarse image."""
    if model.sens:
        images = imager.water(water, smooth=True)[None]
    else:
        images = imager.fourier.channels(water).swapaxes(0, 1)
    scale = np.prod(imager.fourier.matrix) / model.grid.size
    means = (_averaging(model) * scale).astype(np.float32) @ model.inhomogeneity.removed(images, water.times)
    return means.swapaxes(0, 1)
