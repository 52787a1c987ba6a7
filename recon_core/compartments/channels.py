"""Combining the channels of compartment signals when no sensitivities are known."""

import numpy as np

from recon_core.coils.wsvd import coil_vectors, combine, unit_scale


def compartment_vectors(
    signals: np.ndarray, voxel_signals: np.ndarray, voxel_vectors: np.ndarray, averaging: np.ndarray
) -> np.ndarray:
    """WSVD vectors for compartment signals (compartments, channels, time), scaled to agree with CSI.

    A coil's phase varies across a compartment, so its mean signal partly cancels, while CSI combines each
    voxel on its own and loses nothing. The loss is measured on `voxel_signals` (voxels, channels, time), the
    same data's channel images: it is the complex factor that best takes the combination of their
    compartment mean to the compartment mean of their combinations.
    """
    vectors = coil_vectors(signals)
    images = unit_scale(voxel_signals)
    weights = averaging.astype(np.float32)
    wanted = weights @ combine(voxel_vectors, images)
    got = combine(vectors, (weights @ images.reshape(len(images), -1)).reshape(-1, *images.shape[1:]))
    power = np.sum(np.abs(got).astype(float) ** 2, axis=1)
    factor = np.divide(
        np.sum(got.conj() * wanted, axis=1), power, out=np.ones(len(got), complex), where=power > 0
    )
    return (vectors * factor.conj()[:, None]).astype(np.complex64)
