"""`sparse` and `tikhonov` from the readouts to the spectra."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import mrsinode
from mrsinode.offline.simulation import write_simulation
from recon_core.errors import InputError
from recon_core.fourier.periodic import as_series
from recon_core.model.readout import Flag, counters, placement
from recon_core.phantoms.hardware import EddyCurrents
from recon_core.phantoms.phantom import coordinates
from recon_core.phantoms.spiral import encode_periods, spiral_scan
from tests.support.data import real
from tests.support.node import inline_samples
from tests.support.scans import error, run_chain

EDDY = EddyCurrents(10.0, (14.0, -9.0, 0.0))
CORRECTED = "Eddy current correction"


@cache
def small(**options):
    return spiral_scan((16, 16, 1), **{"echoes": 64, "channels": 2, "broadening_hz": 10.0} | options)


def solve(scan, method="sparse", settings=None, **inputs):
    settings = {f"{method}.{key}": value for key, value in (settings or {}).items()}
    return run_chain(scan.header, scan.readouts(), method, settings, **inputs)


def brain_error(scan, run):
    maps, spectra = scan.true_maps(), run.spectra
    truth = sum(maps[one.name][..., None] * one.fid(spectra.times) for one in scan.phantom.species)
    brain = maps["Cr"] > 0.7 * maps["Cr"].max()
    return error(spectra.data[0][brain], truth[brain])


@pytest.mark.parametrize("options", [{}, {"path": "rosette", "temporal_interleaves": 2}])
def test_deconvolution_comes_closer_to_the_truth_than_tikhonov(options):
    scan = small(**options)
    sparse, tikhonov = (solve(scan, method, sens=scan.sens) for method in ("sparse", "tikhonov"))
    assert brain_error(scan, sparse) < brain_error(scan, tikhonov) < 0.4
    assert sparse.spectra.dwell_s == pytest.approx(1.68e-3 / options.get("temporal_interleaves", 1))
    assert sparse.spectra.modelled
    assert not tikhonov.spectra.modelled


def test_fitted_amplitudes_are_true_and_the_lines_narrower():
    scan = spiral_scan((24, 24, 1), echoes=128, channels=2, seed=2)
    maps, widths_hz = scan.true_maps(), np.arange(-3, 10, 0.25)
    brain = maps["Cr"] > 0.9 * np.percentile(maps["Cr"], 90)

    def fit(method):
        """The brain's mean NAA over the truth, and its extra Lorentzian width."""
        spectra = solve(scan, method, sens=scan.sens).spectra
        fid, basis = spectra.data[0][brain].mean(axis=0), [s.fid(spectra.times) for s in scan.phantom.species]
        trials = [(basis * np.exp(-np.pi * hz * spectra.times)).T for hz in widths_hz]
        fits = [np.linalg.lstsq(trial, fid) for trial in trials]
        best = np.argmin([misfit for _, misfit, *_ in fits])
        return fits[best][0][0].real / maps["NAA"][brain].mean(), widths_hz[best]

    (ours, our_hz), (baseline, baseline_hz) = fit("sparse"), fit("tikhonov")
    assert ours == pytest.approx(baseline, abs=0.02)
    assert ours == pytest.approx(1, abs=0.06)
    assert our_hz < baseline_hz - 0.5


def test_dephasing_through_the_slice_is_undone_without_overshoot():
    scan = small(broadening_hz=0.0, lipid=0.0, residual_water=0.0, snr=None)
    phantom, shots = scan.phantom, scan.signal
    gradient_hz = 9 * np.clip(8 * coordinates(phantom.grid.shape)[..., 0] + 0.5, 0, 1)

    def acquire(species):
        sampling = scan.grid.shape, shots.k[:, :64], 64, 1.68e-3, np.zeros(1), scan.sens.data
        layers = (
            replace(phantom, species=species, b0_hz=phantom.b0_hz + z * gradient_hz) for z in (-1, 0, 1)
        )
        return replace(shots, data=np.mean([encode_periods(own, *sampling).data for own in layers], axis=0))

    dephased = replace(scan, signal=acquire(phantom.species), water=acquire((phantom.water,)))
    maps = scan.true_maps()
    far = (maps["Cr"] > 0.7 * maps["Cr"].max()) & (coordinates(scan.grid.shape)[..., 0] > 0.1)

    def share(method, points):
        """Of the signal without dephasing."""
        got, wanted = (solve(own, method, sens=scan.sens).spectra.data[0][far] for own in (dephased, scan))
        return [np.vdot(wanted[:, n], got[:, n]).real / np.linalg.norm(wanted[:, n]) ** 2 for n in points]

    *early, late = share("sparse", [1, 4, 8, 16])  # the water has a null at point 22
    assert early == pytest.approx([1, 1, 1], abs=0.06)  # an exponential kernel gives up to 2.8
    assert 0.8 < late < 1.06
    assert share("tikhonov", [16])[0] < 0.5


@pytest.mark.parametrize("method", ["sparse", "tikhonov"])
@pytest.mark.parametrize("maps", [(), ("b0", "sens", "mask")])
def test_eddy_currents_are_corrected_unless_turned_off(method, maps):
    def run(scan, **settings):
        inputs = {name: getattr(scan, name) for name in maps}
        return run_chain(scan.header, scan.readouts(), method, settings, **inputs)

    scan, off = small(eddy=EDDY), {"ecc.enabled": False}
    corrected, left, usual = run(scan), run(scan, **off), brain_error(scan, run(small(), **off))
    assert brain_error(scan, corrected) < 1.05 * usual
    assert brain_error(scan, left) > 1.2 * usual
    assert CORRECTED in corrected.spectra.steps and CORRECTED not in left.spectra.steps
    water = corrected.spectra.water.data[0][scan.true_maps()["Cr"] > 0.7 * scan.true_maps()["Cr"].max()]
    assert np.abs(np.angle(water[:, :30])).max() < 0.2


def water_of(scan, reach=np.inf, echoes=64):
    water = as_series(scan.water.head(64 * echoes), 64)
    return replace(scan, water=water.take(np.linalg.norm(water.k[:, 0], axis=1) < reach))


@pytest.mark.parametrize("part", [{"reach": 2}, {"echoes": 8}])
def test_a_coarse_or_short_reference_leaves_the_field_to_the_map(part):
    scan = small()
    maps = {"sens": scan.sens, "b0": scan.b0, "mask": scan.mask}
    run = solve(water_of(scan, **part), "tikhonov", **maps)
    assert CORRECTED in run.spectra.steps
    assert brain_error(scan, run) < 1.05 * brain_error(
        scan, solve(replace(scan, water=None), "tikhonov", **maps)
    )


@pytest.mark.parametrize("flaw", ["not spatially encoded", "fewer than 8 echoes", "within its noise"])
def test_a_useless_reference_is_not_recorded_as_a_correction(flaw):
    scan = small(eddy=EDDY)
    noise = np.random.default_rng(0).normal(size=(*scan.water.data.shape, 2)) @ [1, 1j]
    spoilt = {
        "not spatially encoded": water_of(scan, reach=1e-3),
        "fewer than 8 echoes": water_of(scan, echoes=3),
        "within its noise": replace(scan, water=replace(scan.water, data=noise.astype(np.complex64))),
    }
    run = solve(spoilt[flaw], sens=scan.sens, b0=scan.b0, mask=scan.mask)
    assert CORRECTED not in run.spectra.steps and flaw in run.constants["eddy_currents"]
    assert any(flaw in warning for warning in run.warnings)
    assert any("from it are noise too" in warning for warning in run.warnings) == (flaw == "within its noise")


def test_a_chain_without_ecc_warns_and_saved_files_say_what_they_lack(tmp_path):
    write_simulation(spiral_scan((10, 10, 1), echoes=64, channels=1), tmp_path)
    chain = tmp_path / "chain.toml"
    chain.write_text('version = 1\ngadgets = ["layout", "whiten", "collect", "sparse"]\n')
    result = mrsinode.recon(tmp_path / "scan.h5", config=chain)
    assert any("has no ecc before sparse" in warning for warning in result.warnings)
    assert CORRECTED not in result.spectra.steps
    assert "deconvolution" in str(result.spectra.steps)
    assert "deconvolution" not in str(result.spectra.water.steps)
    result.save(tmp_path / "saved")
    assert any("not the map" in warning for warning in mrsinode.fit(tmp_path / "saved").warnings)


def test_the_real_ring_scan_is_corrected_as_by_csi():
    ours, csi = (
        mrsinode.recon(real("siemens/rings-7t.dat"), method=name).spectra for name in ("sparse", "csi")
    )
    bright = np.abs(csi.fids[0, :, 0]) > 0.5 * np.abs(csi.fids[0, :, 0]).max()
    assert CORRECTED in ours.steps
    assert error(ours.fids[0][bright], csi.fids[0][bright]) < 0.2


def test_the_noise_map_gives_the_scatter_of_amplitudes():
    scan = small(averages=2, snr=3.0)
    quiet = replace(scan, signal=small(averages=2, snr=None).signal)
    noisy, clean = (solve(one).spectra for one in (scan, quiet))
    brain = (scan.true_maps()["Cr"] > 0) & (noisy.noise_sd > 0)
    fit = np.linalg.pinv(np.array([one.fid(noisy.times) for one in scan.phantom.species]))[:, :5]
    scatter = (noisy.data - clean.data)[0][brain] @ fit
    stated = np.outer(noisy.noise_sd[brain], np.linalg.norm(fit, axis=0))
    assert np.sqrt(np.mean(np.abs(scatter / stated) ** 2)) == pytest.approx(1, abs=0.15)


def test_a_kept_width_is_obeyed_and_no_noise_scan_gives_no_noise_map():
    run = solve(replace(small(), noise=None), settings={"kept_width_hz": 5})
    assert run.constants["kept_water_width_hz"] == pytest.approx([5])
    assert run.spectra.noise_sd is None


def test_the_ends_of_the_signal_are_true():
    scan = small()
    maps = scan.true_maps()
    brain = maps["Cr"] > 0.7 * maps["Cr"].max()
    first = sum(maps[one.name][brain].mean() * one.fid(np.zeros(1))[0] for one in scan.phantom.species)
    mean = solve(scan, sens=scan.sens).spectra.data[0][brain].mean(axis=0)
    assert mean[0] == pytest.approx(first, rel=0.1)
    assert np.abs(mean[-3:]).max() < 0.1 * abs(first)


def test_the_scale_is_that_of_csi():
    scan = small(lipid=0.0, b0_hz=0.0, reference_fat=None)
    brain = scan.true_maps()["Cr"] > 0.7 * scan.true_maps()["Cr"].max()
    ours, csi = solve(scan, "tikhonov").spectra, solve(scan, "csi").spectra
    for got, wanted in ((ours, csi), (ours.water, csi.water)):
        assert got.data[0][brain][:, :4].mean() == pytest.approx(
            wanted.data[0][brain][:, :4].mean(), rel=0.08
        )


def test_files_stand_in_for_the_water_reference():
    scan = small(water_echoes=0)
    t2star = replace(scan.b0, data=1e3 / (np.pi * scan.phantom.broadening_hz + 1e-3))
    maps = {"sens": scan.sens, "b0": scan.b0, "mask": scan.mask}
    with_map, without = solve(scan, t2star=t2star, **maps), solve(scan, **maps)
    assert brain_error(scan, with_map) < brain_error(scan, without) < 0.4
    assert any("no T2* map" in warning for warning in without.warnings)
    with pytest.raises(InputError, match="in milliseconds"):
        solve(scan, t2star=replace(t2star, data=t2star.data / 1e3), **maps)


def test_one_channel_needs_no_reference():
    run = solve(small(water_echoes=0, channels=1))
    assert any("all voxels count as brain" in warning for warning in run.warnings)
    assert any("no field map" in warning for warning in run.warnings)


def test_slices_are_solved_apart():
    scan = small()

    def readouts():
        for index in range(2):
            centre_mm = scan.grid.centre_mm + 10 * index * scan.grid.axes[2]
            for readout in scan.readouts():
                yield (
                    replace(
                        readout,
                        samples=readout.samples * (1 + index),
                        counters=counters(slice=index),
                        placement=placement(centre_mm, scan.grid.axes),
                        flags=readout.flags & ~int(Flag.LAST_IN_MEASUREMENT),
                    )
                    if readout.k is not None
                    else readout
                )

    data = run_chain(scan.header, readouts(), "tikhonov").spectra.data
    assert data.shape == (1, 16, 16, 2, 64)
    assert error(data[..., 1, :], 2 * data[..., 0, :]) < 0.02


def test_the_search_chooses_inner_weights_and_is_reported(tmp_path):
    write_simulation(small(), tmp_path)
    result = mrsinode.recon(tmp_path / "scan.h5", method="sparse", settings={"sparse.search": True})
    assert 0.2 / 9 < result.summary["constants"]["smoothness"][0] < 0.2 * 9
    result.save(tmp_path / "out")
    page = (tmp_path / "out/report.html").read_text()
    assert "L-surface" in page
    assert "Propagated noise SD" in page
    assert "Eddy-current phase" in page
    noise_sd = result.spectra.noise_sd
    assert result.summary["quality"]["noise_sd"] == pytest.approx(np.median(noise_sd[noise_sd > 0]))
    assert "Supports, line shapes and coils" in page


def test_inline_equals_offline(tmp_path):
    write_simulation(small(), tmp_path)
    result = mrsinode.recon(tmp_path / "scan.h5", method="sparse")
    assert error(inline_samples(tmp_path, "sparse"), result.spectra.data.ravel()) < 1e-3


def test_refusals(monkeypatch):
    with pytest.raises(InputError, match="Give --water or --sens"):
        solve(small(water_echoes=0))
    with pytest.raises(InputError, match="has no label 9"):
        solve(small(), settings={"lipid_label": 9}, mask=small().mask)
    with pytest.raises(InputError, match="leaves little"):
        solve(small(), settings={"water_band_hz": 590})
    monkeypatch.setenv("MRSINODE_MEMORY_GB", "0.002")
    with pytest.raises(InputError, match="The reconstruction needs about"):
        solve(small())
