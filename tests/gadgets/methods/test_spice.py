"""SPICE from the readouts to the spectra."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import mrsinode
from mrsinode.offline.simulation import write_simulation
from recon_core.errors import InputError
from recon_core.phantoms.spice import spice_scan
from tests.support.node import inline_samples
from tests.support.scans import error, run_chain


@cache
def small(**options):
    usual = {"matrix": (20, 24, 1), "training": (8, 8, 1), "points": 96, "dwell_s": 1e-3, "echoes": 48}
    return spice_scan(**usual | options)


def solve(scan, maps=("b0", "anatomy"), **settings):
    settings = {f"spice.{key}": value for key, value in ({"nuisance": False} | settings).items()}
    inputs = {name: getattr(scan, name) for name in maps}
    return run_chain(scan.header, scan.readouts(), "spice", settings, **inputs)


def brain_error(scan, run):
    maps, spectra = scan.true_maps(), run.spectra
    truth = sum(maps[one.name][..., None] * one.fid(spectra.times) for one in scan.phantom.species)
    brain = maps["Cr"] > 0.3 * maps["Cr"].max()
    return error(spectra.data[0][brain], truth[brain])


@pytest.mark.parametrize(
    ("options", "penalty"),
    [({}, "l1"), ({"slow_epsi": True, "channels": 2, "bipolar": False, "partial_fourier": 0.8}, "l2")],
)
def test_it_halves_the_error_of_either_scan_alone(options, penalty):
    scan, maps = small(**options), ("b0", "anatomy", "sens")
    run = solve(scan, maps, penalty=penalty)
    alone = min(brain_error(scan, solve(scan, maps, output=output)) for output in ("csi", "epsi"))
    assert brain_error(scan, run) < 0.5 * alone < 0.15
    assert run.spectra.modelled
    assert run.spectra.data.shape == (1, 20, 24, 1, 96)
    assert run.spectra.dwell_s == pytest.approx(1e-3)
    assert run.quality["spice_misfit"] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("scale", [1e-12, 1e9])
def test_defaults_need_neither_a_scale_nor_a_noise_scan(scale):
    scan = small()
    signal, reference = (
        replace(one, data=one.data * np.float32(scale)) for one in (scan.signal, scan.reference)
    )
    run = solve(replace(scan, signal=signal, reference=reference, noise=None), penalty="l2")
    assert error(run.spectra.data / np.float32(scale), solve(scan, penalty="l2").spectra.data) < 0.03


def test_inline_equals_offline_which_warns_without_a_field_map(tmp_path):
    write_simulation(small(), tmp_path)
    result = mrsinode.recon(tmp_path / "scan.h5", method="spice")
    assert error(inline_samples(tmp_path, "spice"), result.spectra.data.ravel()) < 1e-3
    assert any("--b0" in warning for warning in result.warnings)
    result.save(tmp_path / "out")
    assert "SPICE model" in (tmp_path / "out/report.html").read_text()


def test_refusals(monkeypatch):
    with pytest.raises(InputError, match="needs training data"):
        solve(replace(small(), reference=None))
    with pytest.raises(InputError, match="is empty"):
        solve(small(), low_ppm=6)
    with pytest.raises(InputError, match="hold at most"):
        solve(small(), rank=64, low_ppm=1.9, high_ppm=2.1)
    monkeypatch.setenv("MRSINODE_MEMORY_GB", "0.005")
    with pytest.raises(InputError, match="SPICE needs about"):
        solve(small())
