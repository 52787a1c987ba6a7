"""SPICE from the readouts to the spectra."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.ndimage import center_of_mass

import mrsinode
from gadgets.methods.spice import Spice
from mrsinode.offline.simulation import write_simulation
from recon_core.errors import InputError
from recon_core.phantoms.brain import CONCENTRATIONS
from recon_core.phantoms.hardware import EddyCurrents
from recon_core.phantoms.moving import acquire_paths
from recon_core.phantoms.spice import spice_scan
from recon_core.spice.nuisance.removal import Remover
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


def test_a_second_removal_gives_back_what_the_first_took(monkeypatch):
    clean, dirty = small(), small(lipid=10.0)
    brain = clean.true_maps()["Cr"] > 2

    def band(run):
        ppm = run.spectra.ppm()
        return np.fft.fftshift(np.fft.fft(run.spectra.data[0][brain]), axes=1)[:, (ppm > 1) & (ppm < 4)]

    wanted, twice = band(solve(clean)), solve(dirty, nuisance=True, replica=False)
    assert any("spice.replica" in warning for warning in twice.warnings)
    monkeypatch.setattr(Remover, "again", lambda self, *_: self.first())
    assert error(band(twice), wanted) < 0.85 * error(band(solve(dirty, nuisance=True, replica=False)), wanted)


def test_a_volume_is_neither_mirrored_nor_shifted():
    scan = small(matrix=(12, 14, 8), training=(6, 6, 4), echoes=32, points=64, channels=2, snr=60.0)
    spectra, true = solve(scan, ("b0", "sens")).spectra, scan.true_maps()
    species = [one for one in scan.phantom.species if one.name in CONCENTRATIONS]
    maps = spectra.data[0] @ np.linalg.pinv([one.fid(spectra.times) for one in species])
    for name in ("NAA", "Lac"):  # the second is in the lesion alone, which is off-centre along every axis
        found = maps[..., list(CONCENTRATIONS).index(name)].real
        wrong = [np.roll(found, step, axis) for axis in range(3) for step in (-1, 1)]
        wrong += [np.flip(found, axis) for axis in range(3)] * (name == "Lac")
        assert error(found, true[name]) < 0.6 * min(error(own, true[name]) for own in wrong)
        centres = [center_of_mass(own * (own > 0.3 * own.max())) for own in (found, true[name])]
        assert centres[0] == pytest.approx(centres[1], abs=0.15)


@pytest.mark.parametrize(("penalty", "lipid"), [("l1", 0.0), ("l2", 0.0), ("l1", 10.0)])
def test_the_noise_map_agrees_with_monte_carlo(penalty, lipid):
    scans = [small(noise_seed=seed, lipid=lipid) for seed in range(3)]
    options = {"penalty": penalty, "nuisance": bool(lipid)}
    found = [solve(scan, replica=not n, **options).spectra for n, scan in enumerate(scans)]
    brain, ppm = scans[0].true_maps()["Cr"] > 2, found[0].ppm()
    spectra = np.fft.fftshift(np.fft.fft([own.data[0][brain] for own in found], norm="ortho"), axes=2)
    scatter = spectra[..., (ppm > 1.8) & (ppm < 4)].var(axis=0, ddof=1).mean()
    assert np.sqrt(np.mean(found[0].noise_sd[brain] ** 2) / scatter) == pytest.approx(1, abs=0.15)


@cache
def with_eddies(strength, water="epsi"):
    """Both scans and the water, from the signal equation with a phase that varies across the slice."""
    scan, eddy = (
        small(snr=None, echoes=64),
        EddyCurrents(8.0 * strength, (14.0 * strength, -10.0 * strength, 0)),
    )
    matrix, sens, rng = scan.header.matrix, scan.sens.data, np.random.default_rng(0)

    def again(shots, phantom):
        k = np.broadcast_to(shots.k, (len(shots.k), shots.points, 3))
        data = acquire_paths(phantom, matrix, k, shots.dwell_s, shots.points, sens=sens, eddy=eddy).data
        noise = rng.normal(size=(*data.shape, 2)) @ [1, 1j] * (1e-3 / shots.dwell_s) ** 0.5 * 20
        return replace(shots, data=(data + noise).astype(np.complex64))

    unsuppressed = replace(scan.phantom, species=(scan.phantom.water,))
    signal, reference = again(scan.signal, scan.phantom), again(scan.reference, scan.phantom)
    water = again(scan.signal if water == "epsi" else scan.reference, unsuppressed)
    return replace(scan, signal=signal, reference=reference, water=water)


@pytest.mark.parametrize("water", ["epsi", "csi"])
def test_eddy_currents_that_vary_in_space_are_corrected(water):
    scan = with_eddies(1, water)
    run, calm = solve(scan), with_eddies(0)
    assert brain_error(scan, run) < 1.15 * brain_error(calm, solve(replace(calm, water=None)))
    assert "Eddy current correction" in run.spectra.steps
    left = run_chain(
        scan.header, scan.readouts(), "spice", {"ecc.enabled": False, "spice.nuisance": False}, b0=scan.b0
    )
    assert brain_error(scan, left) > 5 * brain_error(scan, run)
    assert "Eddy current correction" not in left.spectra.steps


@pytest.mark.parametrize("kind", ["unencoded", "noise"])
def test_water_that_cannot_serve_is_not_recorded_as_a_correction(kind):
    scan = with_eddies(1, "csi")
    noise = np.random.default_rng(0).normal(size=(*scan.water.data.shape, 2)).astype(np.float32)
    water = {
        "unencoded": scan.water.take(np.flatnonzero(~scan.water.encodes.any(axis=1))),
        "noise": replace(scan.water, data=noise.view(np.complex64)[..., 0]),
    }[kind]
    run = solve(replace(scan, water=water), penalty="l2")
    assert "Eddy current correction" not in run.spectra.steps
    assert run.constants["eddy_currents"].startswith("not corrected")
    assert any("Eddy currents were not corrected" in warning for warning in run.warnings)


def test_a_drift_between_the_scans_is_taken_out():
    scan = small()
    turn = np.exp(2j * np.pi * 6.0 * scan.signal.times).astype(np.complex64)
    drifted = replace(scan, signal=replace(scan.signal, data=scan.signal.data * turn))
    still, run = (solve(own, penalty="l2") for own in (scan, drifted))
    assert still.constants["spice_drift_hz"] == [0]
    assert run.constants["spice_drift_hz"] == pytest.approx([6], abs=0.15)
    assert brain_error(scan, run) < 1.05 * brain_error(scan, still)
    assert brain_error(scan, solve(drifted, penalty="l2", align=False)) > 1.3 * brain_error(scan, run)
    assert len(run.spectra.steps) == len(still.spectra.steps) + 1


def test_equal_frames_give_equal_spectra(monkeypatch):
    once = Spice.on_scan

    def twice(self, scan):
        return once(self, replace(scan, slabs=[replace(own, frames=own.frames * 2) for own in scan.slabs]))

    monkeypatch.setattr(Spice, "on_scan", twice)
    first, second = solve(small(lipid=10.0), nuisance=True, replica=False, penalty="l2").spectra.data
    assert error(second, first) < 1e-3


@pytest.mark.parametrize(
    ("nuisance", "steps"),
    [
        ({}, []),
        ({"lipid": 10.0}, ["Lipid removal"]),
        ({"residual_water": 20.0}, ["Water removal"]),
        ({"lipid": 10.0, "residual_water": 20.0}, ["Water and lipid removal"]),
    ],
)
def test_the_steps_name_only_what_was_removed(nuisance, steps):
    run = solve(small(**nuisance), nuisance=True, output="csi")
    assert [step for step in run.spectra.steps if "removal" in step] == steps
