"""The DICOM objects and tables of whole results, from the public API."""

import csv
import json
from dataclasses import replace
from functools import cache

import nibabel
import numpy as np
import pydicom
import pytest
from pydicom.pixels import apply_modality_lut, apply_voi_lut

import mrsinode
from gadgets.chain.registry import OPTIONAL
from mrsinode.cli import main
from mrsinode.offline.simulation import write_simulation
from protocols.dicom.common import Study, to_bytes
from protocols.dicom.images import map_objects
from protocols.mrd.files import write_hdf5
from protocols.mrd.header import format_header, parse_header
from protocols.nifti.files import write_volume
from recon_core.model.readout import COUNTER
from recon_core.phantoms.rapid import rapid_scan
from recon_core.phantoms.sampling import full_encodes
from recon_core.phantoms.simulation import simulate
from recon_core.phantoms.spice import spice_scan
from recon_core.phantoms.spiral import spiral_scan
from tests.protocols import examples as ex
from tests.support.data import real
from tests.support.dicom import assert_valid, read_text_as_characters
from tests.support.node import running_node
from tests.support.peer import tiny_scan

WIDTH_PPM = 1e9 / tiny_scan().header.frequency_hz
CORRECTIONS = {
    "hsvd": {"hsvd.enabled": True},
    "frequency": {"frequency.shift_hz": 5},
    "phase": {"phase.first_deg_per_ppm": -10, "phase.zero_deg": 20},
    "apodise": {"apodise.lorentzian_hz": 2, "apodise.gaussian_hz": 3},
    "integrals": {"integrals.mode": "real"},
}
EVERY_CORRECTION = {key: value for own in CORRECTIONS.values() for key, value in own.items()}
SCANS = {
    "rapid": lambda: rapid_scan(2, matrix=(6, 8, 1), channels=2, fineness=1, multiplets=False, lipid=0),
    "spice": lambda: spice_scan((12, 12, 1), training=(6, 6, 1), points=96, dwell_s=1e-3, echoes=48),
    "sparse": lambda: spiral_scan((12, 12, 1), echoes=64, channels=1),
}
SCANS["tikhonov"] = SCANS["sparse"] = cache(SCANS["sparse"])


@pytest.fixture(autouse=True)
def _no_report(monkeypatch, tmp_path):
    monkeypatch.setattr("mrsinode.results.result.recon_page", lambda *_: "")
    monkeypatch.chdir(tmp_path)


@cache
def brain(seed=0):
    matrix = (6, 5, 1)
    scan = simulate(
        tiny_scan().phantom, matrix, points=128, dwell_s=1e-3, channels=2, noise_sd=0.5,
        water_k=full_encodes(matrix), seed=seed,
    )  # fmt: skip
    return replace(scan, header=tiny_scan().header)


def write(path, frames=1, seed=0, exam=None, **facts):
    def readouts():
        for frame in range(frames):
            for readout in brain(seed).readouts():
                if readout.role == "signal":
                    readout.counters = tuple(
                        frame * (n == COUNTER["repetition"]) for n in range(len(readout.counters))
                    )
                if readout.role == "signal" or not frame:
                    yield readout

    header = brain().header.having(**facts)
    write_hdf5(path, replace(header, exam=replace(header.exam, **exam or {})), readouts())
    return path


def write_brain(folder, frames=1):
    """With a mask of two halves, which so coarse a grid resolves."""
    mask = brain().mask
    labels = np.ones(mask.data.shape, np.uint8)
    labels[len(labels) // 2 :] = 2
    write_volume(folder / "mask.nii.gz", labels, mask.affine)
    write(folder / "scan.h5", frames)


def saved(folder, scan, **options):
    mrsinode.recon(scan, **options).save(folder)
    return objects(folder)


def objects(folder):
    return {path.stem: read_text_as_characters(path) for path in sorted(folder.glob("**/dicom*/*.dcm"))}


def valid(found):
    for dataset in found.values():
        assert_valid(dataset.filename)
    return found


def placeholders(dataset):
    return set(dataset.ImageComments.partition("not from the scan: ")[2].rstrip(".").split(", "))


@pytest.mark.parametrize("method", ["csi", "slam", "slam-star", "slim", *SCANS])
def test_every_method_is_valid_with_every_correction(method, tmp_path):
    assert {*CORRECTIONS, "fit"} == set(OPTIONAL)
    if method in SCANS:
        write_simulation(SCANS[method](), tmp_path)
    else:
        write_brain(tmp_path, frames=2)
    own = {"rapid": {"rapid.filter": "hamming"}, "spice": {"spice.nuisance": False}}.get(method, {})
    mask = None if method in ("csi", "rapid") else "mask.nii.gz"
    found = valid(
        saved(tmp_path / "out", "scan.h5", method=method, mask=mask, settings=EVERY_CORRECTION | own)
    )
    assert {"map_000", "preview"} <= set(found)
    assert method in SCANS or any(stem.endswith("frame0001") for stem in found)
    for stem, read in found.items():
        if stem.startswith("spectra"):
            angles = np.frombuffer(read.FirstOrderPhaseCorrectionAngle, "<f4")
            assert len(angles) == read.Rows * read.Columns * read.NumberOfFrames
            np.testing.assert_allclose(
                angles, -10 * read.SpectralWidth / read.TransmitterFrequency, rtol=1e-6
            )
        elif stem.startswith("water"):
            assert read.FirstOrderPhaseCorrection == "NO"


@pytest.mark.parametrize(
    ("settings", "keyword", "value"),
    [
        ({"csi.filter": "hamming"}, "KSpaceFiltering", "HAMMING"),
        ({"csi.filter": "hann"}, "KSpaceFiltering", "HANNING"),
        ({"csi.filter": "acquired"}, "KSpaceFiltering", "NONE"),
        ({"csi.matrix": "12x10x1"}, "Columns", 12),
        ({"apodise.lorentzian_hz": 2}, "TimeDomainFiltering", "EXPONENTIAL"),
        ({"apodise.gaussian_hz": 2}, "TimeDomainFiltering", "GAUSSIAN"),
        ({"frequency.peak": "naa"}, "FrequencyCorrection", "YES"),
        ({"phase.peak": "naa"}, "FirstOrderPhaseCorrection", "NO"),
        ({"phase.first_deg_per_ppm": 5}, "FirstOrderPhaseCorrection", "YES"),
        ({}, "WaterReferencedPhaseCorrection", "YES"),
    ],
)
def test_each_setting_is_declared(settings, keyword, value, tmp_path):
    found = valid(saved(tmp_path / "out", write(tmp_path / "scan.h5"), settings=settings))
    assert found["spectra"][keyword].value == value


@pytest.mark.parametrize("as_first_released", [False, True])
def test_a_fit_of_phased_spectra_keeps_the_angle(as_first_released, tmp_path):
    saved(tmp_path / "a", write(tmp_path / "scan.h5"), central="1x1", settings={"phase.first_deg_per_ppm": 2})
    if as_first_released:
        path = tmp_path / "a/spectra.nii"
        path.write_bytes(path.read_bytes().replace(b'"FirstOrderPhase"', b'"SomethingElse__"'))
    mrsinode.fit("a").save("b")
    angles = np.frombuffer(pydicom.dcmread("b/dicom/spectra.dcm").FirstOrderPhaseCorrectionAngle, "<f4")
    np.testing.assert_allclose(angles, 2 * WIDTH_PPM, rtol=1e-5)


def test_maps_have_their_values_in_their_units(tmp_path):
    write_brain(tmp_path)
    found = valid(
        saved(
            tmp_path / "out", "scan.h5", mask="mask.nii.gz", fit="brain-1h", settings={"fit.max_misfit": 1e3}
        )
    )
    units = {"NAA": "[arb'U]", "NAA_mM": "mmol/l", "NAA_over_Cr": "{ratio}", "map": "[arb'U]", "mask": "1"}
    for stem, unit in units.items():
        read = found[f"{stem}_000"]
        (mapping,) = read.RealWorldValueMappingSequence
        (code,) = mapping.MeasurementUnitsCodeSequence
        assert (code.CodeValue, code.CodingSchemeDesignator) == (unit, "UCUM")
        assert mapping.RealWorldValueLastValueMapped >= read.pixel_array.max() > 0
        if stem.startswith("NAA"):
            wanted = np.nan_to_num(nibabel.load(f"out/maps/{stem}.nii").get_fdata()[..., 0].T)
            values = read.pixel_array * mapping.RealWorldValueSlope + mapping.RealWorldValueIntercept
            np.testing.assert_allclose(values, wanted, atol=wanted.max() / 4095)


@pytest.mark.parametrize(("unit", "code"), [("Hz", "Hz"), ("µV {a}\\", "{_V__a__}")])
@pytest.mark.parametrize(("low", "high"), [(0, 1e-9), (0, 0.4), (0, 1.5), (-20, 30), (0, 1e9)])
def test_the_window_spans_the_map_but_for_a_wild_voxel(low, high, unit, code, tmp_path):
    grid, values = ex.make_grid((20, 20, 1)), np.linspace(low, high, 400)
    values[-1] *= 10
    (read,) = map_objects(Study(ex.HEADER), "B0", values.reshape(grid.shape), grid, unit)
    (tmp_path / "map.dcm").write_bytes(to_bytes(read))
    assert_valid(tmp_path / "map.dcm")
    assert read.RealWorldValueMappingSequence[0].MeasurementUnitsCodeSequence[0].CodeValue == code
    shown = apply_voi_lut(apply_modality_lut(read.pixel_array, read), read).T.ravel()
    np.testing.assert_allclose((shown - shown.min()) / np.ptp(shown), np.linspace(0, 1, 400), atol=0.02)


def series(found):
    """The first number, date and time of a result whose series are together and in order."""
    numbers = [int(found[stem].SeriesNumber) for stem in ("spectra", "map_000", "preview", "water")]
    assert numbers == list(range(numbers[0], numbers[0] + 4)) and 1e8 < numbers[0] < 2**31 - 1000
    ((date, time),) = {(read.SeriesDate, read.SeriesTime) for read in found.values()}
    return numbers[0], date, time


@pytest.mark.parametrize(
    ("facts", "wanted"),
    [
        ({"acquisition_time": "120530"}, (1120530001, "20000101", "120530")),
        (
            {"acquisition_time": "000530", "exam": {"study_time": "235000"}},
            (1000530001, "20000102", "000530"),
        ),
        (
            {"acquisition_time": "120530", "acquisition_date": "20000103", "series_number": 12},
            (900012001, "20000103", "120530"),
        ),
    ],
)
def test_series_follow_what_the_source_states(facts, wanted, tmp_path):
    found = saved(tmp_path / "out", write(tmp_path / "scan.h5", **facts))
    assert series(found) == wanted
    assert not placeholders(found["spectra"]) & {"SeriesDate", "SeriesTime", "SeriesNumber"}


def test_scans_without_a_time_differ_alike_offline_in_a_batch_and_inline(tmp_path):
    scans = [write(tmp_path / f"{seed}.h5", seed=seed) for seed in (0, 1)]
    offline = [saved(tmp_path / scan.stem, scan) for scan in scans]
    (a, _, a_time), (b, _, b_time) = map(series, offline)
    assert a != b and a_time != b_time
    assert placeholders(offline[0]["spectra"]) >= {"SeriesTime", "SeriesNumber"}
    (tmp_path / "study.csv").write_text("id,scan\na,0.h5\nb,1.h5\n")
    assert main(["batch", "study.csv", "-o", "study", "--jobs", "1"]) == 0
    assert [series(objects(tmp_path / "study" / name))[0] for name in "ab"] == [a, b]
    with running_node(tmp_path / "node") as port:
        mrsinode.replay(scans[1], f"127.0.0.1:{port}", tmp_path / "replies")
    assert series(objects(tmp_path / "node"))[0] == b


def test_no_column_name_is_a_formula(tmp_path):
    write_brain(tmp_path)
    (tmp_path / "study.csv").write_text("id,scan,mask,=2+2,+a,-b,@c\na,scan.h5,mask.nii.gz,=1,-3,x,@y\n")
    assert main(["batch", "study.csv", "-o", "study", "--fit", "brain-1h"]) == 0
    for name in ("status.csv", "results.csv"):
        names, first, *_ = csv.reader((tmp_path / "study" / name).read_text().splitlines())
        assert (names[-4:], first[-4:]) == (["'=2+2", "'+a", "'-b", "'@c"], ["'=1", "-3", "x", "'@y"])


def test_anonymized_series_tell_nothing_of_the_time(tmp_path):
    numbers = set()
    for time in ("121314", "151617"):
        scan = write(tmp_path / f"{time}.h5", acquisition_time=time, acquisition_date="19990203")
        mrsinode.convert(scan, tmp_path / f"{time}.mrd", anonymize=True)
        numbers.add(series(saved(tmp_path / time, scan, anonymize=True))[0])
        for path in (tmp_path / f"{time}.mrd", *(tmp_path / time).glob("dicom*/*")):
            assert b"19990203" not in path.read_bytes() and b"20000101" not in path.read_bytes()
        assert time.encode() not in (tmp_path / f"{time}.mrd").read_bytes()
    assert len(numbers) == 1


@pytest.mark.parametrize(
    ("name", "wanted"),
    [
        ("dicom/press-xa60.dcm", (900030001, "20260605", "132930")),
        ("dicom/philips-private.dcm", (900802001, "20190418", "141150")),
        ("siemens/press-vd13.IMA", (900004001, "20160429", "121512")),
        ("siemens/press-vd13.rda", (900004001, "20160429", "121513")),
    ],
)
def test_exports_pass_on_their_series(name, wanted, tmp_path):
    read = saved(tmp_path / "out", real(name))["spectra"]
    assert (read.SeriesNumber, read.SeriesDate, read.SeriesTime) == wanted


def test_another_programs_mrd_header_states_its_series():
    stated = "<seriesDate>2024-01-31</seriesDate><seriesTime>09:45:00.5</seriesTime><protocolName>"
    header = parse_header(format_header(replace(ex.HEADER, parameters={})).replace("<protocolName>", stated))
    assert (header.acquisition_date, header.acquisition_time) == ("20240131", "094500")


@pytest.mark.parametrize(
    "name",
    [
        "Константинопольская^Александра^Владимировна",
        "Yamada=山田=やまだ",
        "=山田^太郎",
        "=".join(["é" * 64] * 3),
    ],
)
def test_names_and_ids_that_fit_are_whole(name, tmp_path):
    exam = {
        "patient_name": name,
        "referring_physician": name,
        "patient_id": "Ж" * 64,
        "accession_number": "Ж" * 16,
    }
    read = valid(saved(tmp_path / "out", write(tmp_path / "scan.h5", exam=exam)))["spectra"]
    assert str(read.PatientName) == str(read.ReferringPhysicianName) == name
    assert (read.PatientID, read.AccessionNumber) == ("Ж" * 64, "Ж" * 16)
    assert "DICOM" not in str(json.loads((tmp_path / "out/summary.json").read_bytes())["warnings"])
    again = saved(tmp_path / "again", read.filename)["spectra"]
    assert (str(again.PatientName), again.PatientID) == (name, "Ж" * 64)


def test_an_altered_identity_draws_a_warning(tmp_path):
    exam = {"patient_name": "Ж" * 65 + "=山田", "patient_id": "a\\b", "accession_number": "A" * 17}
    result = mrsinode.recon(write(tmp_path / "scan.h5", exam=exam))
    named = [text.split()[2] for text in result.warnings if "DICOM" in text]
    assert named == ["PatientName", "PatientID", "AccessionNumber"]
    result.save("out")
    assert str(objects(tmp_path / "out")["spectra"].PatientName) == "Ж" * 64 + "=山田"


def test_the_averages_of_an_export_that_states_none_are_a_placeholder(tmp_path):
    found = saved(tmp_path / "out", real("fitting/challenge/ds01.nii.gz"))
    assert "NumberOfAverages" in placeholders(found["spectra"])
