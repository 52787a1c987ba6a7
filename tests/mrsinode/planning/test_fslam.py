import json

import nibabel
import numpy as np
import pytest

import mrsinode
from mrsinode.cli import main
from recon_core.fourier.encoding import central_encodes
from recon_core.model.geometry import voxel_positions
from tests.support.pulseq import loaded


def chest(folder, seed=0, shape=(8, 16, 8)):
    """A mask with an off-centre heart (1) behind a sloping chest wall (2)."""
    rng, u = np.random.default_rng(seed), voxel_positions(shape)
    heart = np.linalg.norm((u - rng.uniform(-0.08, 0.08, 3)) / rng.uniform(0.18, 0.28, 3), axis=1) < 1
    labels = np.where(np.abs(u[:, 1] + 0.33 - 0.15 * u[:, 0]) < 0.08, 2, heart).astype(np.uint8)
    nibabel.Nifti1Image(labels.reshape(shape), np.diag([30.0, 15, 25, 1])).to_filename(folder / "mask.nii")
    return folder / "mask.nii", labels, u


def leakage_and_noise(k, labels, u):
    encoding = np.exp(-2j * np.pi * k @ u.T)
    row = np.linalg.pinv(encoding @ np.eye(3)[labels])[1]
    response = row @ encoding
    leakage = sum(np.var(response[labels == c]) * np.sum(labels == c) for c in range(3))
    return np.array([leakage, np.linalg.norm(row)])


def recovery(k, labels, u, shape=(8, 16, 8)):
    """Of a target that fills its voxels, by the closed form of a box's transform."""
    encoding = np.exp(-2j * np.pi * k @ u.T) @ np.eye(3)[labels]
    return (np.linalg.pinv(encoding)[1] @ (encoding[:, 1] * np.sinc(k / shape).prod(axis=1))).real


@pytest.mark.parametrize("seed", range(4))
def test_the_default_leaks_less_at_little_noise(tmp_path, seed):
    mask, labels, u = chest(tmp_path, seed)
    plan = mrsinode.fslam(mask, matrix="8x16x8", encodes="4x4x4", target=1)
    ratios = leakage_and_noise(plan.k, labels, u) / leakage_and_noise(central_encodes((4, 4, 4)), labels, u)
    assert (ratios <= [0.75, 1.1]).all()
    assert ratios == pytest.approx([plan.figures["leakage_ratio"], plan.figures["noise_ratio"]])
    assert (np.diff(plan.k[:4, 0]) > 0).all()
    assert 0.9 <= recovery(plan.k, labels, u) == pytest.approx(plan.figures["recovery"], abs=1e-4)


def test_the_recovery_can_be_set_or_left_free_and_warns_when_out_of_reach(tmp_path, capsys):
    shape = (8, 16, 1)
    mask, labels, u = chest(tmp_path, shape=shape)
    free, strict = (
        mrsinode.fslam(mask, matrix=shape, encodes="4x4", target=1, min_recovery=least) for least in (0, 0.97)
    )
    assert recovery(free.k, labels, u, shape) < 0.97 <= recovery(strict.k, labels, u, shape)
    assert not any("recovers" in warning for warning in free.warnings + strict.warnings)

    command = ["fslam", "--mask", mask, "--matrix", "8x16", "--target", "1", "-o", tmp_path / "plan"]
    assert main([*command, "--encodes", "8x16", "--min-recovery", "0.99"]) == 0
    kept, said = recovery(central_encodes(shape), labels, u, shape), capsys.readouterr()
    assert f"recovers {kept:.2f} of its signal" in said.out
    page = (tmp_path / "plan/report.html").read_text("utf-8")
    assert f"The plan recovers {kept:.3f}" in page and "Recovery, central" in page


def test_free_encodes_and_shared_readouts_repeat_and_are_no_worse(tmp_path):
    mask = chest(tmp_path, shape=(8, 16, 1))[0]
    plain, free, again = (
        mrsinode.fslam(mask, matrix="8x16", encodes="3x4", target=1, trade_off=0, **more)
        for more in ({"averages": 5}, *[{"free": True, "readouts": 60}] * 2)
    )
    assert free.figures["leakage_ratio"] < plain.figures["leakage_ratio"] < 1
    assert free.repeats.sum() == 60
    assert free.repeats.min() >= 1
    assert np.array_equal(free.k, again.k)


@pytest.mark.parametrize(
    ("matrix", "encodes", "method"), [("1x16", "4", "slim"), ("8x16", "3x4", "slam")], ids=["1D", "2D"]
)
def test_the_command_writes_its_files_once(tmp_path, matrix, encodes, method):
    mask = chest(tmp_path, shape=(8, 16, 1))[0]
    command = ["fslam", "--mask", mask, "--matrix", matrix, "--encodes", encodes, "--method", method]
    command += ["--target", "1", "--target", "2", "--weight", "other=0,5", "-o", tmp_path / "plan"]
    assert main(command) == 0
    document = json.loads((tmp_path / "plan/encodes.json").read_text())
    assert np.shape(document["k"])[1] == 3
    assert document["planning"]["figures"]["scan_time_s"] is None
    assert document["planning"]["figures"]["leakage_ratio"] < 1
    assert document["planning"]["settings"]["weights"]["0"] == 0.5
    assert "How few encodes" in (tmp_path / "plan/report.html").read_text("utf-8")
    assert main(command) == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"target": "liver"}, "Choose from"),
        ({"encodes": "9x4x4"}, "more than the matrix"),
        ({"matrix": None}, "either"),
        ({"readouts": 10}, "--readouts"),
        ({"max_noise": float("nan")}, "--max-noise"),
        ({"min_recovery": 90}, "--min-recovery"),
        ({"weights": {1: -1}}, "--weight"),
    ],
)
def test_bad_input_is_refused(tmp_path, change, message):
    with pytest.raises(mrsinode.InputError, match=message):
        mrsinode.fslam(chest(tmp_path)[0], **{"matrix": "8x16x8", "encodes": "4x4x4", "target": 1, **change})


def test_the_plan_comes_with_a_sequence_that_plays_it_and_never_replaces_an_earlier_one(tmp_path, capsys):
    mask, out = chest(tmp_path, shape=(8, 16, 1))[0], tmp_path / "plan"
    command = ["fslam", "--mask", mask, "--matrix", "8x16", "--target", "1", "--nucleus", "31P", "-o", out]
    assert main([*command, "--encodes", "3x4", "--sequence", "steam"]) == 2
    assert not out.exists()
    assert main([*command, "--encodes", "3x4", "--tr-ms", "700", "--sequence", "fid"]) == 0
    assert "TR 700 ms" in capsys.readouterr().out
    (file,) = out.glob("fid-*.seq")
    table, played = json.loads((out / "encodes.json").read_bytes()), loaded(file)
    per_metre = played.calculate_kspace()[0][:2, ::1024].T[-12:]
    assert np.allclose(np.abs(per_metre * table["fov_mm"][:2] / 1e3), np.abs(table["k"])[:, :2], atol=1e-3)
    assert file.with_suffix(".html").exists()

    assert main([*command, "--encodes", "3x3", "--sequence", "fid", "--overwrite"]) == 0
    assert file.exists() and len(list(out.glob("fid-*.seq"))) == 2
