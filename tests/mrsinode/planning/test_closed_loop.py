"""Plan, simulate a TWIX scan that does not record its k, and reconstruct it by the table."""

from dataclasses import replace

import numpy as np
import pytest

import mrsinode
from protocols.nifti import write_volume
from recon_core.phantoms.cardiac import cardiac_phantom
from recon_core.phantoms.phantom import Phantom, Species
from recon_core.phantoms.sampling import full_encodes
from recon_core.phantoms.signal import encode
from tests.support.twix import Line, write_twix
from tests.support.twix_csi import csi_measurement

MATRIX, HEART, CHEST = (8, 16, 8), 1, 2
BOX = {"dReadoutFOV": 240.0, "dPhaseFOV": 240.0, "dThickness": 200.0}
KEYS = {f"sSliceArray.asSlice[0].{key}": value for key, value in BOX.items()}


def twix(path, shape, data):
    cells = [dict(zip(("Par", "Lin", "Seg"), cell, strict=True)) for cell in np.ndindex(*shape[::-1])]
    write_twix(
        path,
        csi_measurement(shape, [Line(*each) for each in zip(data, cells, strict=True)], KEYS),
        version="ve",
    )
    return path


@pytest.mark.parametrize("seed", [0, 1])
def test_planned_encodes_keep_the_heart_and_let_less_chest_wall_into_it(seed, tmp_path):
    like = twix(tmp_path / "csi.dat", MATRIX, np.ones((1024, 1, 64), np.complex64))
    grid = mrsinode.recon(like).spectra.grid
    phantom = cardiac_phantom(grid.with_shape((24, 32, 24)), seed=seed, heterogeneity=0.25)
    write_volume(mask := tmp_path / "mask.nii", phantom.labels, phantom.grid.affine)
    plan = mrsinode.fslam(mask, like=like, encodes="4x4x4", target=HEART)
    plan.save(tmp_path / "plan")
    wall = [replace(s, amplitude=s.amplitude * (phantom.labels == CHEST)) for s in phantom.species]

    def contamination(name, k, **options):
        flat = np.ones((*phantom.grid.shape, 1), np.complex64)
        data = encode(replace(phantom, species=tuple(wall)), MATRIX, k, np.arange(64) * 1e-4, flat, None)
        result = mrsinode.recon(twix(tmp_path / name, (4, 4, 4), data), mask=mask, method="slam", **options)
        return np.linalg.norm(result.spectra.data[0, HEART]) / np.linalg.norm(result.spectra.data[0, CHEST])

    central = full_encodes((4, 4, 4))
    central = central[np.lexsort(central.T)]
    planned = contamination("planned.dat", plan.k, encodes=tmp_path / "plan" / "encodes.json")
    plain = contamination(
        "central.dat", central, settings={"slam.matrix": MATRIX, "layout.half_voxel": False}
    )
    assert planned < plain

    labels = np.kron(phantom.labels, np.ones((3, 3, 3), np.uint8))
    heart = Species("uniform", np.float32(labels == HEART), np.ones_like)
    alone = Phantom(grid.with_shape(labels.shape), labels, {}, (heart,), phantom.frequency_hz)
    scan = twix(tmp_path / "heart.dat", (4, 4, 4), encode(alone, MATRIX, plan.k, np.arange(64) * 1e-4))
    result = mrsinode.recon(scan, mask=mask, method="slam", encodes=tmp_path / "plan" / "encodes.json")
    recovery = np.abs(result.spectra.fids[0, HEART]).mean()
    assert recovery >= 0.9
    assert recovery == pytest.approx(plan.figures["recovery"], abs=0.005)
