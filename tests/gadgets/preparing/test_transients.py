import json
from dataclasses import replace

import nibabel
import numpy as np
import pytest

import mrsinode
from mrsinode.report.methods import drawn
from readers.scans import open_scan
from recon_core.errors import InputError
from recon_core.model.header import Header
from recon_core.model.readout import Flag, Readout, counters, placement
from tests.support.data import real
from tests.support.examination import patient
from tests.support.scans import GRID, error, run_chain

TIMES = np.arange(512) * 1e-3
HEADER = Header(123.25e6, (1, 1, 1), (20.0, 20.0, 20.0), parameters={"MrsinodeFormat": 1})
COILS = np.array([1, 0.6j, -0.4])[:, None]
ALIGN = {"transients.align": True}
BOTH = ALIGN | {"transients.reject": True}


def line(ppm, width_hz=6.0):
    return np.exp((2j * np.pi * (ppm - 4.65) * 123.25 - np.pi * width_hz) * TIMES)


BRAIN = line(2.01) + 0.7 * line(3.03) + 0.6 * line(3.21)


def noise(sd, *shape, seed=0):
    return np.random.default_rng(seed).normal(0, sd / np.sqrt(2), (*shape, 2)) @ [1, 1j]


def drifting(count):
    """Offsets in Hz and phases, each with a mean of zero, and their factors."""
    rng = np.random.default_rng(3)
    hz, radians = np.linspace(-8, 8, count) + rng.normal(0, 1, count), rng.normal(0, 0.3, count)
    hz, radians = hz - hz.mean(), radians - radians.mean()
    return hz, radians, np.exp(1j * (2 * np.pi * np.outer(hz, TIMES) + radians[:, None]))


def recon(fids, settings, sd=0.02, steps=1, water=None, header=HEADER):
    """Three channels and a noise scan. Each `set` takes its turn."""
    where = placement(GRID.centre_mm, GRID.axes)

    def readout(data, **fields):
        return Readout(data.astype(np.complex64), 1e-3, placement=where, **fields)

    readouts = [readout(noise(sd, 3, 4096, seed=1), flags=Flag.NOISE)]
    readouts += [] if water is None else [readout(COILS * water, flags=Flag.WATER)]
    data = np.asarray(fids)[:, None] * COILS + noise(sd, len(fids), 3, len(TIMES))
    readouts += [
        readout(own, counters=counters(average=n // steps, set=n % steps)) for n, own in enumerate(data)
    ]
    readouts[-1].flags |= Flag.LAST_IN_MEASUREMENT
    return run_chain(header, readouts, settings=settings)


def test_drift_is_found_under_unsteady_water_and_the_mean_stays_in_place():
    hz, radians, moved = drifting(24)
    run = recon((BRAIN + noise(30, 24, 1) * line(4.65, 8)) * moved, ALIGN)
    drift = run.findings[0].series[0].drift
    assert np.abs(drift.hz - hz).max() < 0.2 and np.abs(drift.radians - radians).max() < 0.04
    assert run.quality["transient_offset_hz"]["sd"] == pytest.approx(hz.std(), rel=0.02)
    assert run.spectra.steps[1] == "Frequency and phase correction of transients"


def test_eddy_current_correction_still_holds():
    eddy = np.exp(1j * (0.7 + np.exp(-TIMES / 0.05)))
    fids, water = BRAIN * eddy * np.ones((24, 1)), 1e3 * line(4.65) * eddy
    still = recon(fids, {}, water=water).spectra
    plain, aligned = (recon(fids * drifting(24)[2], own, water=water).spectra for own in ({}, ALIGN))
    assert error(aligned.data, still.data) < 0.03 and error(plain.data, still.data) > 0.3
    assert not any("transients" in step for step in aligned.water.steps)


def test_outliers_lower_the_averages_and_raise_the_noise():
    fids = BRAIN * drifting(24)[2]
    whole = recon(fids, BOTH, sd=0.1)
    assert whole.spectra.averages == 24 and not any("Outlier" in step for step in whole.spectra.steps)
    fids[4] += 5 * line(1.3, 25)
    fids[11] *= np.exp(-np.pi * 10 * TIMES)
    fids[23] = 0
    run = recon(fids, BOTH, sd=0.1)
    assert run.spectra.averages == 21 and "Outlier removal: 3 of 24 transients" in run.spectra.steps
    assert run.spectra.noise_sd / whole.spectra.noise_sd == pytest.approx(np.sqrt(24 / 21))
    assert not run.header.partial and not run.warnings
    assert error(run.spectra.data[..., :100], whole.spectra.data[..., :100]) < 0.05
    (panel,) = drawn(run.findings)
    assert panel.parts[-1].rows == [("first", "21 of 24", "4, 11, 23")]


def test_edit_steps_stay_apart_in_register_and_balanced():
    fids = np.array([BRAIN, BRAIN - line(2.01)] * 16) * drifting(32)[2]
    fids[[0, 2]] += 5 * line(1.3, 25)
    run = recon(fids, BOTH, steps=2)
    off, on = run.spectra.fids[:, 0]
    assert run.spectra.averages == 14 and run.quality["transients_dropped"] == 4
    singlets = np.linalg.lstsq(np.c_[line(2.01), line(3.03), line(3.21)], off - on, rcond=None)[0]
    assert abs(singlets[1] / singlets[0]) < 0.06


def test_a_real_difference_between_frames_stays():
    other = BRAIN * np.exp(1j * (1 + 2 * np.pi * 5 * TIMES))
    first, second = recon(np.array([BRAIN, other] * 16) * drifting(32)[2], ALIGN, steps=2).spectra.fids[:, 0]
    slope, phase = np.polyfit(TIMES[:50], np.unwrap(np.angle(second / first)[:50]), 1)
    assert slope / (2 * np.pi) == pytest.approx(5, abs=1) and phase == pytest.approx(1, abs=0.25)


def test_a_phase_cycle_that_the_receiver_did_not_follow_is_undone():
    still = recon(BRAIN * np.ones((8, 1)), {})
    run = recon(BRAIN * 1j ** np.arange(8)[:, None], ALIGN)
    assert error(run.spectra.data, still.spectra.data) < 0.06 and "phases cancel" in run.warnings[0]


def test_weak_transients_are_pooled_and_noise_is_not_aligned():
    hz, _, moved = drifting(32)
    run = recon(BRAIN * moved, ALIGN, sd=2.2)
    assert "are weak" in run.warnings[0] and np.std(run.findings[0].series[0].drift.hz - hz) < 2
    run = recon(np.zeros((12, len(TIMES))), BOTH, sd=1)
    assert "too weak" in run.warnings[0] and not any("transients" in step for step in run.spectra.steps)


def test_what_cannot_be_treated_is_left_with_a_warning():
    scan = patient(1).scan
    grid, plain = (run_chain(scan.header, scan.readouts(), settings=own) for own in (BOTH, {}))
    assert "this is a grid" in grid.warnings[0] and np.array_equal(grid.spectra.data, plain.spectra.data)
    assert grid.spectra.steps == plain.spectra.steps
    assert "has only one" in recon([BRAIN], BOTH).warnings[0]
    assert "fewer than 5" in recon([BRAIN] * 3, BOTH).warnings[0]
    assert "set transients.align" in recon([BRAIN] * 3, {"transients.outlier_sd": 3}).warnings[0]
    with pytest.raises(InputError, match=r"transients\.low_ppm"):
        recon([BRAIN] * 3, ALIGN | {"transients.low_ppm": 5})


def test_dynamics_of_a_file_are_averaged_by_recon_and_by_fit(tmp_path):
    fids = BRAIN * drifting(12)[2] + noise(0.01, 12, len(TIMES))
    image = nibabel.Nifti2Image(
        fids.T.conj()[None, None, None].astype(np.complex64), np.diag([20, 20, 20, 1])
    )
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4] = 1e-3
    meta = {"SpectrometerFrequency": [123.25], "ResonantNucleus": ["1H"], "dim_5": "DIM_DYN"}
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension(44, json.dumps(meta).encode()))
    nibabel.save(image, tmp_path / "rows.nii")
    mrsinode.recon(tmp_path / "rows.nii").save(tmp_path / "apart")
    for result in (
        mrsinode.recon(tmp_path / "rows.nii", settings=BOTH),
        mrsinode.fit(tmp_path / "apart", settings=BOTH),
    ):
        assert result.spectra.averages == 12 and error(result.spectra.data.ravel(), BRAIN) < 0.03


def test_a_shift_between_the_two_averages_of_a_real_scan_is_found():
    def found(shift_hz):
        with open_scan(real("siemens/slaser-vb17-water.dat")) as source:
            readouts = [replace(own, samples=own.data) for own in source.readouts()]
            last = readouts[-1]
            last.data = last.data * np.exp(2j * np.pi * shift_hz * np.arange(last.shape[1]) * last.dwell_s)
            return run_chain(source.header, readouts, settings=ALIGN).findings[0].series[0].drift

    own, shifted = found(0), found(6)
    assert np.diff(shifted.hz - own.hz) == pytest.approx(6, abs=0.05)
