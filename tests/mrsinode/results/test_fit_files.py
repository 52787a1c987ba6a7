"""What a fit writes, with either fitter: results.csv, the quality maps and the MRSinMRS table."""

import csv
from dataclasses import fields, replace
from itertools import product

import nibabel
import numpy as np
import pydicom
import pytest

import mrsinode
from gadgets.chain.run import Run
from mrsinode.results.mrsinmrs import checklist
from mrsinode.results.result import Result
from protocols.nifti import write_spectra
from recon_core.model.geometry import Grid
from recon_core.model.header import Exam, Header
from recon_core.model.spectra import Spectra
from recon_core.phantoms.lines import LINES, Resonance
from tests.support.reports import fitted_run

PRESETS = ("brain-1h", "brain-lcm")


def rows(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def values(table):
    return {row["item"]: row["value"] for row in table}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Three voxels: with lines of 5 Hz, empty, and with lines of 10 Hz."""
    folder = tmp_path_factory.mktemp("fits")
    path, times = folder / "private.nii", np.arange(512) / 2000
    data = 0.3 * np.random.default_rng(0).standard_normal((1, 3, 1, 1, 512, 2)) @ [1, 1j]
    for (voxel, width_hz), (name, level) in product(((0, 5), (2, 10)), (("NAA", 12), ("Cr", 8), ("Cho", 2))):
        data[0, voxel] += level * Resonance(LINES[name], width_hz, 123.2e6, 4.65)(times)
    spectra = Spectra(data, times[1], 123.2e6, "1H", 4.65, Grid((3, 1, 1), [90, 70, 15]), "csi", averages=12)
    write_spectra(
        path, spectra, Header(123.2e6, fov_mm=(90, 70, 15), echo_time_ms=30, repetition_time_ms=2000)
    )
    for preset in PRESETS:
        mrsinode.fit(path, preset=preset, settings={"fit.max_crlb_percent": 35}).save(folder / preset)
    return folder


def test_both_fitters_write_one_format_which_says_what_is_not_molar(folder):
    peaks, basis = (rows(folder / preset / "results.csv") for preset in PRESETS)
    columns = "x y z metabolite amplitude crlb_percent flag shift_ppm linewidth_hz snr dead_time_ms misfit"
    assert (
        list(peaks[0])
        == list(basis[0])
        == [*columns.split(), "residual", "name", "frame", "uncertainty_percent", "note"]
    )
    note = "three times the molar ratio (9 protons over 3)"
    noted = {row["metabolite"]: row["note"] for row in peaks + basis if row["note"]}
    assert noted == {"Cho/Cr": note, "Cho/NAA": note}
    ratio = next(float(row["amplitude"]) for row in peaks if row["metabolite"] == "Cho/Cr")
    assert ratio == pytest.approx(3 * 2 / 8, rel=0.05)
    assert f"Cho/Cr is {note}" in (folder / "brain-1h" / "mrsinmrs.csv").read_text("utf-8")


@pytest.mark.parametrize("preset", PRESETS)
def test_snr_and_linewidth_are_mapped_with_their_units(folder, preset):
    snr, width = (
        nibabel.load(folder / preset / "maps" / f"{name}.nii").get_fdata().ravel()
        for name in ("SNR", "linewidth_Hz")
    )
    assert width == pytest.approx([5, np.nan, 10], rel=0.15, nan_ok=True)
    peaks = np.reshape([float(row["snr"]) for row in rows(folder / preset / "results.csv")], (3, -1))
    assert snr == pytest.approx(np.fmax.reduce(peaks, axis=1), rel=1e-4, nan_ok=True) and snr[0] > snr[2]
    mapping = pydicom.dcmread(
        folder / preset / "dicom" / "linewidth_Hz_000.dcm"
    ).RealWorldValueMappingSequence
    assert mapping[0].MeasurementUnitsCodeSequence[0].CodeValue == "Hz"
    assert "<figcaption>Linewidth" in (folder / preset / "report.html").read_text("utf-8")


@pytest.mark.parametrize(("preset", "method"), [("brain-1h", "AMARES"), ("brain-lcm", "Linear combination")])
def test_the_checklist_has_the_runs_facts(folder, preset, method):
    table = rows(folder / preset / "mrsinmrs.csv")
    items = dict.fromkeys(row["section"][0] + row["item"][0] for row in table)
    assert " ".join(items) == "1a 1b 1c 1d 1e 2a 2b 2c 2d 2e 2f 2g 2h 2i 3a 3b 3c 3d 4a 4b 4c 4d"
    said = values(table)
    assert said["d. Repetition time (TR), echo time (TE)"] == "TR 2000 ms; TE 30 ms; flip angle not known"
    assert said["c. Nominal VOI size"].endswith("30 × 70 × 15 mm, 31.5 ml")
    assert said["e. Excitations or acquisitions per spectrum"] == "12, from the count that the file states"
    assert said["b. Settings other than the defaults"] == "fit.max_crlb_percent = 35"
    assert method in said["a. Analysis software"] and "n = 2" in said["a. SNR"]
    assert "CRLB is above 35%" in said["b. Data exclusion criteria"] and "private" not in str(table)


def test_the_checklist_invents_nothing():
    run = fitted_run((1, 1, 1))
    run.header = run.header.having(geometry_known=False)
    said = values(checklist(run, run.spectra, run.fit))
    unknown = ("b. Manufacturer", "a. Pulse sequence", "c. Nominal VOI size", "g. Water suppression method")
    assert {said[item] for item in unknown} == {"not known"}
    assert said["a. Field strength"] == "2.89 T, from the frequency" and said["a. SNR"].endswith("not known")


def test_the_checklist_names_nobody_and_its_text_stays_text(tmp_path):
    equipment = ("manufacturer", "model", "software", "sequence_name", "receive_coil", "transmit_coil")
    exam = {own.name: "Private" for own in fields(Exam) if own.name != "body_part"}
    given = fitted_run((1, 1, 1))
    spectra = replace(given.spectra, steps=("Outlier rejection: 3 of 64",))
    header = Header(123.2e6, exam=Exam(**exam | dict.fromkeys(equipment, "=cmd()")))
    run = Run(header, spectra=spectra, fit=given.fit, quality={"repeats": [61, 61]})
    Result(run, spectra, []).save(tmp_path / "out")
    said = values(rows(tmp_path / "out" / "mrsinmrs.csv"))
    assert said["b. Manufacturer"] == "'=cmd()" and "Private" not in str(said)
    assert said["e. Excitations or acquisitions per spectrum"] == "61 in the data"
    assert said["b. Data exclusion criteria"].endswith("Outlier rejection: 3 of 64")
