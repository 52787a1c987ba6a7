import numpy as np
import pytest

from recon_core.coils.wsvd import combine
from recon_core.compartments.layouts import voxel_layout
from recon_core.compartments.model import CompartmentModel
from recon_core.compartments.slab import compartment_vectors
from recon_core.fourier.encoding import central_encodes
from recon_core.fourier.inhomogeneity import Inhomogeneity
from recon_core.model.geometry import Grid
from recon_core.model.kspace import KSpace
from recon_core.model.volume import Volume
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


@pytest.mark.parametrize("method", ["slam", "slam-star"])
@pytest.mark.parametrize("coils", [0, 3])
@pytest.mark.parametrize("field", ["none", "by time", "by voxels"])
def test_a_model_solved_in_order_serves_shuffled_shots(monkeypatch, method, coils, field):
    if field == "by voxels":
        monkeypatch.setattr("recon_core.compartments.model.MAX_PRODUCTS", 0)
    rng, grid = np.random.default_rng(3), Grid((5, 4, 1), np.array([200.0, 160, 10]))
    mask = Volume(rng.integers(0, 3, grid.shape), grid.affine)
    sens = Volume(1 + noise(*grid.shape, coils), grid.affine) if coils else None
    b0 = None if field == "none" else Volume(rng.normal(0, 10, grid.shape), grid.affine)
    k = rng.permutation(central_encodes(grid.shape))
    kspace = KSpace.phase_encoded(noise(len(k), 3, 12), k, 1e-3, rng.integers(1, 4, len(k)).astype(float))
    layout = voxel_layout(mask, [grid])

    def model():
        sources, membership = layout.sources[0], layout.membership[0]
        return CompartmentModel(method, grid, sources, membership, Inhomogeneity(grid, b0=b0), sens)

    direct, prepared = model(), model()
    expected, solution = direct.signals(kspace), direct.solution(kspace)
    prepared.solution(kspace.in_order())
    monkeypatch.delattr(CompartmentModel, "_fresh")
    assert_close(prepared.signals(kspace), expected)
    assert_close(prepared.solution(kspace).matrix[0], solution.matrix[0])
    assert_close(prepared.solution(kspace).noise_gains(kspace.repeats), solution.noise_gains(kspace.repeats))
