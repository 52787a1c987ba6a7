"""What the compartment methods say of their scale, their noise and their errors."""

import json
import shutil
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import mrsinode
from mrsinode.cli import main
from recon_core.compartments.blurring import blurring
from recon_core.phantoms.brain import BRAIN, TUMOUR, brain_phantom
from recon_core.phantoms.hardware import channel_noise
from recon_core.phantoms.phantom import refine
from recon_core.phantoms.sampling import full_encodes
from recon_core.phantoms.simulation import simulate
from tests.support.data import real
from tests.support.scans import GRID, run_chain, small_brain

FEW = {"select.central": "5x5"}


def settled(scan, method, settings=None, **inputs):
    run = run_chain(scan.header, scan.readouts(), method, settings, mask=scan.mask, **inputs)
    run.settle()
    return run


@cache
def badly_shimmed():
    phantom, k = brain_phantom(refine(GRID, 2), seed=3, b0_hz=12.0, lipid=0.3), full_encodes((7, 7, 1))
    return simulate(phantom, GRID.shape, k, points=256, dwell_s=1e-3, channels=2, noise_sd=0.5, water_k=k)


@pytest.mark.parametrize("method", ["slam", "slim"])
def test_many_channels_keep_the_scale_that_sensitivities_give(method):
    plain, sense = (
        run_chain(scan.header, scan.readouts(), method, FEW | settings, mask=scan.mask).spectra.water
        for scan in [small_brain(8)]
        for settings in ({}, {"sens.from_water": True})
    )
    assert np.abs(plain.data[0, BRAIN, 0] / sense.data[0, BRAIN, 0]) == pytest.approx(1, abs=0.015)
    assert np.abs(plain.data[0, TUMOUR, 0] / sense.data[0, TUMOUR, 0]) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(("method", "sense"), [("slim", False), ("slam-star", False), ("slam", True)])
def test_the_stated_noise_follows_that_of_a_field_corrected_fid(method, sense, monkeypatch):
    scan, frames = badly_shimmed(), 6
    if method != "slim":  # the way of large problems
        monkeypatch.setattr("recon_core.compartments.model.MAX_PRODUCTS", 0)
    if sense:
        k = full_encodes((GRID.shape[0] + 2, GRID.shape[1], 1))
        scan = simulate(scan.phantom, GRID.shape, k, points=64, dwell_s=4e-3, channels=3, noise_sd=0.5)
    rng, (shots, _, points), found = np.random.default_rng(0), scan.signal.data.shape, []
    for _ in range(frames):
        noisy = replace(
            scan, signal=replace(scan.signal, data=channel_noise(scan.covariance, shots, points, rng))
        )
        inputs = {"mask": scan.mask, "b0": scan.b0, "sens": scan.sens if sense else None}
        found.append(run_chain(scan.header, noisy.readouts(), method, **inputs).spectra)
    stated, power = found[0], np.mean([np.abs(own.fids[0]) ** 2 for own in found], axis=0)
    assert np.sqrt(power.mean(axis=1)) == pytest.approx(stated.noise_sd, rel=0.1)
    first = np.sqrt(np.mean(stated.noise_profile[:, :9] ** 2, axis=1)) * stated.noise_sd
    assert np.sqrt(power[:, : points // 4].mean(axis=1)) == pytest.approx(first, rel=0.15)
    assert np.abs(stated.noise_profile[:, 0] - 1).max() > (0.05 if sense else 0.25)


def test_blurring_is_the_error_of_the_peak_that_leaks_most():
    lines = np.exp(np.outer(2j * np.pi * np.array([-250, 125]) - 20, np.arange(512) * 1e-3))
    sums = np.array([[0.8, 0.2, 0], [0.05, 0.95, 0], [0, 0, 1]])
    noise = 1e-3 * np.random.default_rng(0).normal(size=(3, 512))
    shares, places = blurring(sums @ [[1, 2], [3, 2], [0, 0]] @ lines + noise, 1e-3, slice(0, 512), sums)
    assert shares == pytest.approx([0.4, -1 / 30, 0], abs=0.02) and places[0] == 128


def test_few_encodes_warn_of_a_small_compartment_and_all_encodes_do_not():
    scan = small_brain(1)
    for method, words in (("slam-star", "blurs neighbouring compartments into"), ("slim", "too few for")):
        few, whole = (
            [text for text in settled(scan, method, own).warnings if words in text] for own in (FEW, None)
        )
        assert "tumour (" in few[0] and not whole


def test_the_real_weighted_scan_warns_only_with_few_encodes_and_says_what_it_assumes():
    scan, mask = real("cardiac-31p/csi.nii.gz"), real("cardiac-31p/mask.nii.gz")
    whole, few = (mrsinode.recon(scan, mask=mask, **own).warnings for own in ({}, {"central": "5x5"}))
    assert not whole and "for unfiltered CSI" in " ".join(few)


def test_the_fit_takes_the_waters_shape_only_where_it_holds_and_warns_of_broad_lines():
    fit = {"fit.preset": "brain-lcm", "fit.echo_time_ms": 30}
    shaped, uncorrected = (
        settled(badly_shimmed(), "slam", fit | own)
        for own in ({}, {"ecc.enabled": False, "fit.water_shape": True})
    )
    assert "the water's line shape" in shaped.fit.description["model"]
    assert "water" not in uncorrected.fit.description["model"]
    said = " ".join(uncorrected.warnings)
    assert "fit.water_shape was not used: it needs eddy" in said and "spreads the lines of brain (" in said


def test_a_saved_result_is_fitted_with_its_noise_profile(tmp_path, capsys):
    sim, first, again = (tmp_path / name for name in ("sim", "first", "again"))
    assert main(["simulate", "demo", "-o", str(sim)]) == 0
    options = ["--mask", str(sim / "mask.nii.gz"), "--central", "6x8", "--method", "slam"]
    assert main(["recon", str(sim / "scan.h5"), "-o", str(first), *options, "--fit", "brain-lcm"]) == 0
    assert main(["fit", str(first), "-o", str(again), "--fit", "brain-lcm"]) == 0
    tables = [np.genfromtxt(own / "results.csv", delimiter=",", names=True) for own in (first, again)]
    assert tables[1]["amplitude"] == pytest.approx(tables[0]["amplitude"], rel=1e-3, nan_ok=True)
    alone = shutil.copy(first / "spectra.nii", tmp_path)
    assert "without their result folder" not in " ".join(capsys.readouterr().err.split())
    assert main(["fit", alone, "-o", str(tmp_path / "alone"), "--fit", "brain-lcm"]) == 0
    assert "without their result folder" in " ".join(capsys.readouterr().err.split())
    summary = json.loads((first / "summary.json").read_text())
    summary["quality"]["noise_profile"][0][0] = -1
    (first / "summary.json").write_text(json.dumps(summary))
    assert main(["fit", str(first), "-o", str(tmp_path / "damaged"), "--fit", "brain-lcm"]) == 2
    assert "summary.json is damaged" in " ".join(capsys.readouterr().err.split())
