import numpy as np

from recon_core.coils.wsvd import combine
from recon_core.compartments.slab import compartment_vectors
from tests.recon_core.plain import assert_close, noise


def test_combined_compartments_keep_the_scale_of_csi_when_coil_phases_cancel():
    member = np.arange(30) % 3
    sens, density, fids = 0.5 + noise(30, 4), np.linspace(0.5, 2, 30), noise(3, 50)
    images = sens[:, :, None] * (density[:, None] * fids[member])[:, None]
    averaging = np.eye(3)[member].T / 10
    means = np.tensordot(averaging, images, 1)
    gain = np.linalg.norm(sens, axis=1)
    expected = (averaging @ (gain * density))[:, None] * fids
    assert (np.linalg.norm(means, axis=1) < 0.8 * np.abs(expected)).all()
    pieces = np.split(images, [20], axis=-1)
    assert_close(
        combine(compartment_vectors(means, pieces, sens / gain[:, None], averaging), means), expected
    )
