from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from gadgets.chain.config import Config
from mrsinode.report.methods import drawn
from protocols.nifti import write_volume
from recon_core.errors import InputError
from recon_core.fourier.encoding import central_encodes, grid_encoding_matrix
from recon_core.fourier.scalp import FLOOR, Regions, without_scalp
from recon_core.phantoms.brain import brain_phantom
from recon_core.phantoms.phantom import refine
from recon_core.phantoms.simulation import simulate
from tests.support.examination import Patient, patient, same
from tests.support.node import running_node
from tests.support.peer import spectra_in
from tests.support.scans import GRID, error, run_chain

HEAD = GRID.with_shape((14, 17, 1))
ON = {"lipid.enabled": True}


@cache
def head(lipid=60.0, channels=1, noise_sd=0.5):
    phantom = brain_phantom(refine(HEAD, 5), seed=4, b0_hz=10, lipid=lipid)
    return simulate(
        phantom, HEAD.shape, points=128, dwell_s=1e-3, channels=channels, noise_sd=noise_sd, noise_readouts=24
    )


def recon(scan, settings=ON, method=None, **inputs):
    return run_chain(scan.header, scan.readouts(), method, settings, **{"mask": scan.mask} | inputs)


def voxels(*labels):
    return np.isin(head().phantom.labels, labels).reshape(14, 5, 17, 5).mean(axis=(1, 3)).ravel() > 0.9


def heights(run, ppm):
    spectra = np.abs(np.fft.fftshift(np.fft.fft(run.spectra.fids[0]), axes=-1))
    return spectra[:, np.abs(run.spectra.ppm() - ppm) < 0.1].max(axis=1)


@cache
def cleaned():
    return recon(head())


def test_ringing_falls_while_naa_and_lactate_stay():
    scan = head(channels=2)
    truth, plain = (recon(own, {}, "csi", mask=None) for own in (head(0.0, 2), scan))
    run, brain, lesion = recon(scan), voxels(1, 2), voxels(2)
    after, before = (np.abs(heights(own, 1.3) - heights(truth, 1.3))[brain].mean() for own in (run, plain))
    assert after < 0.1 * before
    assert np.median(np.abs(heights(run, 2.01) / heights(truth, 2.01) - 1)[brain]) < 0.05
    assert np.median(np.abs(heights(run, 1.31) / heights(truth, 1.31) - 1)[lesion]) < 0.1
    assert run.spectra.method == "csi" and "Scalp lipid removal by a mask" in run.spectra.steps
    assert not run.warnings and run.quality["lipid_band_reduction"] > 3
    assert next(drawn(run.findings)).title == "Lipid removal"


def test_the_matrix_is_the_wiener_filter_written_plainly(monkeypatch):
    monkeypatch.setattr("recon_core.fourier.scalp.SMOOTH_WEIGHT", 0)
    scalp, tissue = np.random.default_rng(0).random((2, 12, 10, 6))
    k = central_encodes((4, 5, 2))
    encoding = grid_encoding_matrix(k, scalp.shape)
    of_scalp, of_tissue = ((encoding * own.ravel()) @ encoding.conj().T / own.size for own in (scalp, tissue))
    rest = of_tissue + FLOOR * np.eye(len(k))
    got = without_scalp(k, Regions(scalp, tissue, np.ones(3)), 7, 0)
    assert error(got, rest @ np.linalg.inv(rest + 7 * of_scalp)) < 1e-4


def test_the_stated_noise_is_that_of_each_voxel():
    noisy, exact = cleaned().spectra, recon(head(noise_sd=0.0)).spectra
    ratio = np.std(noisy.data - exact.data, axis=-1)[0] / noisy.noise_sd
    assert noisy.noise_sd.min() < 0.3 * noisy.noise_sd.max()
    assert abs(ratio.mean() - 1) < 0.03 and ratio.std() < 0.06


def test_an_unnamed_scalp_is_label_2_unless_that_is_a_lesion():
    scan, wanted = head(), cleaned().spectra.data
    unnamed = replace(scan.mask, label_names={})
    run = recon(scan, mask=replace(unnamed, data=np.array([0, 1, 1, 2], "u1")[unnamed.data]))
    assert "label 2 was taken" in run.warnings[0] and error(run.spectra.data, wanted) < 1e-4
    assert "lies inside" in recon(scan, mask=unnamed).warnings[1]
    alone = recon(scan, {"lipid.label": 3}, mask=replace(unnamed, data=unnamed.data * (unnamed.data == 3)))
    assert error(alone.spectra.fids[:, voxels(1, 2)], wanted.reshape(1, -1, 128)[:, voxels(1, 2)]) < 0.1
    with pytest.raises(InputError, match="no label 9"):
        recon(scan, {"lipid.label": 9})


def test_nothing_is_removed_where_it_cannot_be():
    scan = patient(1).scan
    for reason, run in {
        "Give --mask": recon(scan, mask=None),
        "is named scalp": recon(scan, mask=replace(scan.mask, label_names={2: "tumour"})),
        "for --method csi": recon(scan, method="slam", mask=patient(1).mask),
        "not 1H": recon(replace(scan, header=replace(scan.header, nucleus="31P"))),
        "undersampled": recon(head(), ON | {"select.step": "2x1"}),
        "no more lipid": recon(head(), {"lipid.label": 2}),
    }.items():
        assert any(text.startswith("Lipid was not removed") and reason in text for text in run.warnings)
        assert not any("lipid" in step for step in run.spectra.steps)
    assert Config().setting({"lipid.enabled": "false"}).chosen_method(has_mask=True) == "slam-star"


def test_the_node_gives_csi_its_mask(tmp_path):
    scan, path = head(), tmp_path / "mask.nii"
    write_volume(path, np.array([0, 1, 1, 2], "u1")[scan.mask.data], scan.mask.affine)
    (tmp_path / "chain.toml").write_text("[lipid]\nenabled = true\n")
    with running_node(tmp_path, mask=path, config=tmp_path / "chain.toml") as port:
        assert same(spectra_in(Patient(scan).send(port, "signal")), cleaned().spectra.data)
