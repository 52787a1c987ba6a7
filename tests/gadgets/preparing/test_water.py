"""The water reference: corrections that happen twice or not at all, its timing and its resolution."""

import json
import re
import shutil
from dataclasses import replace

import nibabel
import numpy as np
import pydicom
import pytest
from scipy.ndimage import binary_dilation

import mrsinode
from mrsinode.cli import main
from protocols.nifti import write_spectra
from recon_core.model.geometry import Grid
from recon_core.model.header import Header
from recon_core.model.kspace import Dimension
from recon_core.model.readout import Flag
from recon_core.model.spectra import Spectra
from recon_core.model.volume import Volume
from tests.support.data import real
from tests.support.scans import GRID, error, run_chain, small_brain
from tests.support.twix_csi import complex_noise


def naa_phase_deg(path):
    image = nibabel.load(path)
    line = np.fft.fft(np.asarray(image.dataobj).ravel(), 16384)
    ppm = 4.65 - np.fft.fftfreq(16384, image.header["pixdim"][4]) / 127.75
    return np.angle(line[np.argmax(np.abs(line) * (np.abs(ppm - 2) < 0.1))], deg=True)


@pytest.mark.parametrize(
    ("flags", "corrected", "phase_deg"),
    [([], False, -16), (["--ecc"], True, -79), (["--no-ecc"], False, -16)],
)
def test_a_spectrum_that_the_scanner_corrected_is_left_unless_forced(tmp_path, flags, corrected, phase_deg):
    assert main(["recon", real("philips/corrected_act.SDAT"), "-o", tmp_path, *flags]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["quality"]["eddy_currents_corrected"] is corrected
    assert ("Eddy current correction" in summary["spectra"]["steps"]) is corrected
    assert any("already" in warning for warning in summary["warnings"]) is not bool(flags)
    assert naa_phase_deg(tmp_path / "spectra.nii") == pytest.approx(phase_deg, abs=8)


def test_one_that_it_did_not_is_corrected_once(tmp_path):
    result = mrsinode.recon(real("philips/press_act.sdat"))
    result.save(tmp_path)
    assert result.summary["quality"]["eddy_currents_corrected"] and not result.warnings
    for name in ("spectra.nii", "dicom/spectra.dcm"):
        again = mrsinode.recon(tmp_path / name, water=real("philips/press_ref.sdat"))
        assert error(again.spectra.data, result.spectra.data) < 1e-5


@pytest.mark.parametrize("method", ["csi", "slam", "slam-star"])
def test_sensitivities_that_end_at_the_head_still_correct_eddy_currents(method):
    def reconstructed(scan, **settings):
        head = (scan.mask.data > 0)[..., None]
        sens = replace(scan.sens, data=np.where(head, scan.sens.data, 1e-12 * scan.sens.data))
        mask = {} if method == "csi" else {"mask": scan.mask}
        return run_chain(scan.header, scan.readouts(), method, settings, sens=sens, **mask)

    clean, run = (reconstructed(small_brain(eddy=eddy, noise_sd=0.05)) for eddy in (False, True))
    left = reconstructed(small_brain(eddy=True, noise_sd=0.05), **{"ecc.enabled": False})
    inside = np.s_[0, 3:9, 4:10] if method == "csi" else np.s_[0, 1]
    assert error(run.spectra.data[inside], clean.spectra.data[inside]) < 0.05
    assert error(left.spectra.data[inside], clean.spectra.data[inside]) > 0.2


def test_water_that_is_only_noise_is_not_recorded_as_a_correction():
    scan = small_brain()
    stream = [
        replace(r, samples=complex_noise(r.shape, n)) if r.flags & Flag.WATER else r
        for n, r in enumerate(scan.readouts())
    ]
    run = run_chain(scan.header, stream)
    assert not run.quality["eddy_currents_corrected"] and "Eddy current correction" not in run.spectra.steps
    assert any("within its noise" in warning for warning in run.warnings)


@pytest.mark.parametrize(
    ("settings", "inputs", "step", "said"),
    [
        ({}, {"b0": Volume(np.zeros(GRID.shape, "f4"), GRID.affine)}, "field map", "zero in the whole"),
        ({"csi.filter": "acquired"}, {}, "filter", "did nothing"),
        ({"hsvd.low_ppm": 7.5, "hsvd.high_ppm": 7.5001, "hsvd.order": 2}, {}, "HSVD", "nothing was removed"),
        ({"ecc.enabled": True}, {}, "Eddy", "no water reference"),
        ({"echoes.shift": 0.3}, {}, "echo", "not bipolar"),
    ],
)
def test_a_step_that_does_nothing_warns_and_is_not_recorded(settings, inputs, step, said):
    scan = small_brain(water=False)
    run = run_chain(scan.header, scan.readouts(), settings=settings, **inputs)
    assert step not in " ".join(run.spectra.steps) and any(said in warning for warning in run.warnings)


def naa_mm(result):
    return np.array(
        [row.get("concentration_mm", np.nan) for row in result.table if row["metabolite"] == "NAA"]
    )


@pytest.mark.parametrize("beside", [True, False])
def test_water_keeps_its_own_timing_and_concentrations_use_it(tmp_path, beside):
    water = tmp_path / ("a_ref.sdat" if beside else "b.sdat")
    for suffix in (".sdat", ".spar"):
        shutil.copy(real(f"philips/press_act{suffix}"), tmp_path / f"a_act{suffix}")
    shutil.copy(real("philips/press_ref.sdat"), water)
    text = real("philips/press_ref.spar").read_text("latin-1")
    text = text.replace("echo_time : 35", "echo_time : 80").replace(
        "repetition_time : 2000", "repetition_time : 9000"
    )
    water.with_suffix(".spar").write_text(text, "latin-1")
    result = mrsinode.recon(tmp_path / "a_act.sdat", water=None if beside else water, fit="brain-1h")
    assert sum("echo_time_ms is 80 and the scan's 35" in warning for warning in result.warnings) == 1
    left = np.exp(-45 / 94.5) * (1 - np.exp(-9 / 1.0815)) / (1 - np.exp(-2 / 1.0815))
    same = naa_mm(mrsinode.recon(real("philips/press_act.sdat"), fit="brain-1h"))
    assert naa_mm(result) == pytest.approx(same * left, rel=1e-3)
    result.save(out := tmp_path / "out")
    for name, timing in (("spectra", (35, 2000)), ("water", (80, 9000))):
        for path in (out / f"{name}.nii", *out.glob(f"dicom*/{name}.dcm")):
            facts = mrsinode.info(path)
            assert (facts["echo_time_ms"], facts["repetition_time_ms"]) == pytest.approx(timing)
    assert (
        pydicom.dcmread(out / "dicom-water/water.dcm").StudyInstanceUID
        == pydicom.dcmread(out / "dicom/spectra.dcm").StudyInstanceUID
    )
    assert naa_mm(mrsinode.fit(out)) == pytest.approx(naa_mm(result), rel=1e-3)


def exported_grid(folder, water_reach):
    """A disc of one concentration as NIfTI-MRS, with water that keeps only |k| ≤ `water_reach`."""
    grid, t = Grid((10, 10, 1), np.array([100.0, 100, 10])), np.arange(512) * 5e-4
    disc = np.hypot(*(np.indices((10, 10)) - np.array([4, 5])[:, None, None])) < 3.3
    k = np.abs(np.fft.fftfreq(10, 0.1)) <= water_reach
    blurred = np.fft.ifft2(np.fft.fft2(disc) * np.outer(k, k))
    lines = np.array([3, 2, 1.5]) @ np.exp(
        np.outer(2j * np.pi * 127.7 * (np.array([2.008, 3.027, 3.21]) - 4.65) - 15, t)
    )
    header = Header(127.7e6, grid.shape, (100, 100, 10), echo_time_ms=144, repetition_time_ms=2000)
    signal = disc[..., None] * lines + 0.02 * complex_noise((10, 10, 512))
    for name, data in (("scan", signal), ("water", 1e4 * blurred[..., None] * np.exp(-20 * t))):
        write_spectra(
            folder / f"{name}.nii",
            Spectra(data[None, :, :, None], 5e-4, 127.7e6, "1H", 4.65, grid, ""),
            header,
        )
    return disc.ravel()


def test_zero_filled_water_gives_no_concentrations_until_the_scan_matches_it(tmp_path):
    disc = exported_grid(tmp_path, 1)
    result = mrsinode.recon(tmp_path / "scan.nii", water=tmp_path / "water.nii", fit="brain-1h")
    assert np.isnan(naa_mm(result)).all() and result.summary["quality"]["water_reach_cycles"] == [1, 1, 0]
    assert ["3x3x1" in warning or "no concentrations" in warning for warning in result.warnings].count(
        True
    ) == 2
    result.save(tmp_path / "out")
    assert np.isnan(naa_mm(mrsinode.fit(tmp_path / "out"))).all()
    matched = mrsinode.recon(
        tmp_path / "scan.nii", water=tmp_path / "water.nii", fit="brain-1h", central="3x3"
    )
    assert np.ptp(naa_mm(matched)[disc]) < 0.03 * naa_mm(matched)[disc].mean()


@pytest.mark.parametrize("central", [None, "3x3"])
def test_full_water_is_blurred_as_the_scan_is(tmp_path, central):
    disc = exported_grid(tmp_path, 5)
    result = mrsinode.recon(
        tmp_path / "scan.nii", water=tmp_path / "water.nii", fit="brain-1h", central=central
    )
    assert np.ptp(naa_mm(result)[disc]) < 0.03 * naa_mm(result)[disc].mean()


@pytest.mark.parametrize("change", ["mask", "phase"])
@pytest.mark.parametrize("water_reach", [1, 5])
def test_interpolated_water_is_suspected_when_its_edge_in_k_space_is_hidden(tmp_path, change, water_reach):
    exported_grid(tmp_path, water_reach)
    radius = np.hypot(*(np.indices((10, 10)) - np.array([4, 5])[:, None, None]))[..., None, None]
    image = nibabel.load(tmp_path / "water.nii", mmap=False)
    data = np.asarray(image.dataobj) * (radius < 3.3 if change == "mask" else np.exp(0.2j * radius**2))
    nibabel.save(type(image)(data.astype("c8"), image.affine, image.header), tmp_path / "changed.nii")
    result = mrsinode.recon(tmp_path / "scan.nii", water=tmp_path / "changed.nii")
    assert any("--central 3" in warning for warning in result.warnings) is (water_reach == 1)


def test_our_files_remember_that_the_scanner_corrected_them(tmp_path):
    first = mrsinode.recon(real("philips/corrected_act.SDAT"))
    first.save(tmp_path)
    for scan, water in (("dicom", "dicom-water"), ("spectra.nii", "water.nii")):
        again = mrsinode.recon(tmp_path / scan, water=tmp_path / water)
        assert "the file says" in again.summary["constants"]["eddy_currents"]
        assert error(again.spectra.data, first.spectra.data) < 1e-5
    assert any("ecc have no effect" in text for text in mrsinode.fit(tmp_path, ecc=True).warnings)


def test_a_correction_that_leaves_peaks_far_from_upright_warns(tmp_path):
    spectra = mrsinode.recon(real("philips/corrected_act.SDAT")).spectra
    for name, own in (("scan", spectra), ("water", spectra.water)):
        write_spectra(tmp_path / f"{name}.nii", replace(own, data=1j * own.data), Header(own.frequency_hz))
    result = mrsinode.recon(tmp_path / "scan.nii", water=tmp_path / "water.nii")
    assert any("give --no-ecc" in warning for warning in result.warnings)


def test_a_frame_as_strong_as_water_warns(tmp_path):
    spectra = mrsinode.recon(real("philips/press_act.sdat"), ecc=False).spectra
    both = np.concatenate([spectra.data, spectra.water.data])
    loop = (Dimension("repetition", (0, 1)),)
    write_spectra(tmp_path / "both.nii", replace(spectra, data=both, dimensions=loop), Header(127.7e6))
    assert any("Frame 1 " in warning for warning in mrsinode.recon(tmp_path / "both.nii").warnings)


def test_a_compartment_that_the_maps_reach_only_by_rounding_is_zero():
    scan = small_brain()
    head = (scan.mask.data > 0)[..., None]
    sens = replace(scan.sens, data=np.where(head, 1, 3e-5) * scan.sens.data)
    inner = replace(scan.mask, data=binary_dilation(head[..., 0], iterations=6).astype(int) + head[..., 0])
    run = run_chain(scan.header, scan.readouts(), "slam", sens=sens, mask=inner)
    assert not run.spectra.data[0, 0].any() and any("No coil" in warning for warning in run.warnings)


@pytest.mark.parametrize("method", ["csi", "tikhonov"])
def test_a_short_reference_is_said_to_be_continued_only_if_it_was_used(method):
    scan = small_brain()
    stream = [replace(r, samples=r.data[:, :4]) if r.role == "water" else r for r in scan.readouts()]
    run = run_chain(scan.header, stream, method, **({} if method == "csi" else {"mask": scan.mask}))
    said, corrected = " ".join(run.warnings), run.quality["eddy_currents_corrected"]
    assert corrected == (method == "csi")
    assert ("phase was continued" in said, "not corrected" in said) == (corrected, not corrected)


@pytest.mark.parametrize(
    ("scan", "water"),
    [
        ("philips/press_act.sdat", "philips/press_ref.spar"),
        ("dicom/philips-private.dcm", "dicom/philips-private-water.dcm"),
        ("siemens/press-ve11-phantom.twix", "siemens/press-ve11-phantom.twix"),
    ],
)
def test_naming_the_water_that_the_scan_has_anyway_changes_nothing(scan, water):
    found, named = mrsinode.recon(real(scan)), mrsinode.recon(real(scan), water=real(water))
    assert named.warnings == found.warnings
    assert error(named.spectra.data, found.spectra.data) < 1e-6


def test_other_water_sets_the_scan_s_own_aside(tmp_path):
    shutil.copyfile(real("philips/press_ref.spar"), tmp_path / "other.spar")
    shutil.copyfile(real("philips/corrected_ref.SDAT"), tmp_path / "other.sdat")
    result = mrsinode.recon(real("philips/press_act.sdat"), water=tmp_path / "other.sdat")
    assert "own water readouts were set aside" in " ".join(result.warnings)


def test_a_reference_that_the_reader_passed_over_is_not_called_unused_once_it_is_named(tmp_path):
    for name in ("act.sdat", "act.spar", "ref.sdat", "ref.spar"):
        shutil.copyfile(real(f"philips/press_{name}"), tmp_path / f"a_{name}")
    spar = tmp_path / "a_ref.spar"
    spar.write_bytes(re.sub(rb"\nap_size : \S+", b"\nap_size : 11", spar.read_bytes()))
    assert "a_ref.sdat was not used" in " ".join(mrsinode.recon(tmp_path / "a_act.sdat").warnings)
    said = " ".join(mrsinode.recon(tmp_path / "a_act.sdat", water=spar).warnings)
    assert "was not used" not in said and "volume or nucleus differs" in said
