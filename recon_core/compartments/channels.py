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


def phase_coherence(
    voxel_signals: np.ndarray, voxel_vectors: np.ndarray, averaging: np.ndarray
) -> np.ndarray:
    """|Σ a| / Σ |a| for each compartment, where a is each combined voxel's share of their common FID.

    It is one where no common FID stands out, as in noise, and where the coils look alike throughout, so
    that they cannot be the cause.
    """
    combined = combine(voxel_vectors, unit_scale(voxel_signals))
    result = np.ones(len(averaging))
    for compartment, weights in enumerate(averaging):
        own = np.flatnonzero(weights > 1e-9)
        if len(own) < 2:
            continue
        root = np.sqrt(weights[own])
        left, values, _ = np.linalg.svd(root[:, None] * combined[own], full_matrices=False)
        shares = root * left[:, 0] / np.abs(root * left[:, 0]).sum()
        if values[0] > 2 * values[1] and np.linalg.norm(np.abs(shares) @ voxel_vectors[own]) < 0.9:
            result[compartment] = abs(shares.sum())
    return result
