import csv
import json
import shutil

import nibabel
import numpy as np
import pytest

import mrsinode
from gadgets.chain.config import Config
from mrsinode.cli import main
from mrsinode.inline.request import Request
from mrsinode.results.tables import cell
from protocols.nifti import write_spectra
from recon_core.model.geometry import Grid
from recon_core.model.header import Header
from recon_core.model.kspace import Dimension
from recon_core.model.spectra import Compartments, Spectra
from recon_core.phantoms.lines import LINES, Resonance
from tests.support.data import real
from tests.support.node import running_node
from tests.support.peer import exchange, said, spectra_in, stream

T = np.arange(512) / 2000
GRID = Grid((3, 2, 1), [90, 70, 15], [5, -8, 12])
BRAIN = Header(123.2e6, fov_mm=(90, 70, 15), echo_time_ms=30, repetition_time_ms=2000)
HEART = Header(49.9e6, fov_mm=(90, 70, 15), nucleus="31P", repetition_time_ms=1000, flip_angle_deg=30)


@pytest.fixture(autouse=True)
def _no_report(monkeypatch):
    monkeypatch.setattr("mrsinode.results.result.recon_page", lambda *_: "")


def fid(header, width_hz=6, **amounts):
    lines = (
        a * Resonance(LINES[n], width_hz, header.frequency_hz, header.centre_ppm)(T)
        for n, a in amounts.items()
    )
    return sum(lines) * np.exp(0.7j)


def save(path, header, data, sd=0.3, grid=GRID, **more):
    data = data + sd * np.random.default_rng(0).standard_normal((*data.shape, 2)) @ [1, 1j]
    write_spectra(
        path,
        Spectra(data, T[1], header.frequency_hz, header.nucleus, header.centre_ppm, grid, "csi", **more),
        header,
    )
    return path


def single(path, header, signal, **more):
    return save(path, header, signal.reshape(1, 1, 1, 1, -1), grid=GRID.with_shape((1, 1, 1)), **more)


def by_name(result):
    return {row["metabolite"]: row for row in result.table}


def test_a_grid_gives_rows_and_maps_in_the_same_places(tmp_path):
    levels = np.array([[10, 14], [0, 7], [12, 9.0]])
    data = levels[None, :, :, None, None] * fid(BRAIN, NAA=1, Cr=0.7, Cho=0.2)
    assert main(["fit", save(tmp_path / "a.nii", BRAIN, data), "-o", tmp_path / "out"]) == 0
    text = (tmp_path / "out" / "results.csv").read_text()
    assert text.startswith("x,y,z,metabolite,amplitude,crlb_percent,")
    rows = [row for row in csv.DictReader(text.splitlines()) if row["metabolite"] == "NAA"]
    image = nibabel.load(tmp_path / "out" / "maps" / "NAA.nii").get_fdata()[..., 0]
    assert [row["flag"] for row in rows] == ["", "", "no signal", "", "", ""]
    for row in rows:
        assert image[int(row["x"]), int(row["y"])] == pytest.approx(float(row["amplitude"]), nan_ok=True)
    assert np.nan_to_num(image / image[0, 0]) == pytest.approx(levels / 10, abs=0.02)
    assert np.isnan(nibabel.load(tmp_path / "out" / "maps" / "Lac.nii").get_fdata()).all()
    assert (tmp_path / "out" / "dicom" / "NAA_over_Cr_000.dcm").exists()


def test_concentrations_undo_relaxation(tmp_path):
    def left(t1, t2):
        return np.exp(-0.03 / t2) * (1 - np.exp(-2 / t1))

    single(
        tmp_path / "spectra.nii",
        BRAIN,
        fid(BRAIN, NAA=12 * left(1.41, 0.3005), Cr=8 * left(1.35, 0.156), Cho=2 * left(0.5, 0.05)),
        sd=0.1,
    )
    single(tmp_path / "water.nii", BRAIN, fid(BRAIN, water=55510 * left(1.0815, 0.0945)))
    rows = by_name(mrsinode.fit(tmp_path, settings={"fit.t1_s": "Cho=0,5", "fit.t2_s": {"Cho": 0.05}}))
    assert [rows[n]["concentration_mm"] for n in ("NAA", "Cr", "Cho")] == pytest.approx([12, 8, 2], rel=0.04)


def test_pcr_over_atp_undoes_saturation_and_blood(tmp_path):
    def f(t1):
        return 0.5 * (1 - np.exp(-1 / t1)) / (1 - np.exp(-1 / t1) * np.sqrt(0.75))

    atp = 5 + 0.11 * 2 * 4
    signal = fid(HEART, 12, PCr=10 * f(3.8), gATP=atp * f(2.4), aATP=atp * f(2.5), bATP=atp * f(2.7))
    path = single(tmp_path / "a.nii", HEART, signal + fid(HEART, 25, DPG=4 * f(1.39), PDE=0.5), sd=0.02)
    result = mrsinode.fit(path, "cardiac-31p")
    rows = by_name(result)
    assert rows["PCr/ATP"]["amplitude"] == pytest.approx(2, rel=0.03) and not rows["PCr/ATP"]["flag"]
    assert rows["PCr/ATP uncorrected"]["amplitude"] == pytest.approx(10 * f(3.8) / atp / f(2.4), rel=0.03)
    assert "unverified" in result.summary["constants"]["fit"]["t1_s PCr"]["source"]
    for preset, cause in (
        ("brain-1h", "is for 1H"),
        (None, "no default"),
        ("brain", "should be a TOML file"),
    ):
        with pytest.raises(mrsinode.InputError, match=cause):
            mrsinode.fit(path, preset)


def test_an_unknown_flip_angle_is_flagged(tmp_path):
    header = Header(49.9e6, nucleus="31P", repetition_time_ms=1000)
    signal = fid(header, 12, PCr=3, gATP=2, aATP=2, bATP=2) + fid(header, 25, DPG=1)
    result = mrsinode.fit(single(tmp_path / "a.nii", header, signal, sd=0.05), "cardiac-31p")
    assert by_name(result)["PCr/ATP"]["flag"] == "no saturation correction"
    assert any("fit.flip_deg" in warning for warning in result.warnings)


def test_compartments_keep_labels_names_and_frames(tmp_path):
    parts = Compartments((0, 7), ("other", "=cmd()"), np.array([0, 7, 7, 0, 0, 0]).reshape(3, 2, 1), GRID)
    data = np.array([[1, 2], [3, 4]])[..., None] * fid(BRAIN, NAA=10, Cr=7, Cho=2)
    path = save(
        tmp_path / "a.nii", BRAIN, data, compartments=parts, dimensions=(Dimension("repetition", (0, 1)),)
    )
    assert main(["fit", path, "-o", tmp_path / "out", "--preset", "brain-1h"]) == 0
    with (tmp_path / "out" / "results.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["metabolite"] == "NAA"]
    assert [(r["frame"], r["label"], r["name"]) for r in rows[1::2]] == [(f, "7", "'=cmd()") for f in "01"]
    assert [float(r["amplitude"]) / float(rows[0]["amplitude"]) for r in rows] == pytest.approx(
        [1, 2, 3, 4], rel=0.03
    )


def test_modelled_spectra_take_their_noise_from_the_raw_data(tmp_path):
    single(tmp_path / "spectra.nii", BRAIN, fid(BRAIN, NAA=10, Cr=7, Cho=2), sd=1e-3, modelled=True)
    assert by_name(mrsinode.fit(tmp_path))["NAA"]["flag"]
    bounds = []
    for sd in (0.02, 0.06):  # so low that the soft constraints add nothing
        summary = {
            "warnings": [],
            "settings": {},
            "method": "spice",
            "status": "complete",
            "quality": {"noise_sd": sd},
        }
        (tmp_path / "summary.json").write_text(json.dumps(summary))
        result = mrsinode.fit(tmp_path)
        bounds.append(by_name(result)["NAA"]["crlb_percent"])
    assert bounds[1] == pytest.approx(3 * bounds[0], rel=0.1)
    assert any("approximate" in warning for warning in result.warnings)


def test_a_result_folder_fits_as_its_scan_did(tmp_path):
    scan, mask = real("cardiac-31p/csi.nii.gz"), real("cardiac-31p/mask.nii.gz")
    prior = tmp_path / "Doe.toml"
    assert main(["prior", "cardiac-31p", "-o", prior]) == 0
    first = mrsinode.recon(scan, mask=mask, fit=prior, anonymize=True)
    first.save(tmp_path / "a")
    assert "Doe" not in (tmp_path / "a" / "summary.json").read_text()
    again = mrsinode.fit(tmp_path / "a", "cardiac-31p")
    assert [r["amplitude"] for r in again.table] == pytest.approx(
        [r["amplitude"] for r in first.table], rel=1e-3, nan_ok=True
    )
    assert again.summary["compartments"] == first.summary["compartments"]
    rows = {(row["label"], row["metabolite"]): row for row in again.table}
    assert [rows[label, "PCr/ATP"]["flag"] for label in (1, 2)] == ["depends on the prior", ""]  # heart, wall
    assert rows[1, "PCr/ATP hard-linked"]["amplitude"] > 1.4 * rows[1, "PCr/ATP"]["amplitude"]
    assert any("how the line widths are linked in 1 of 3" in text for text in again.warnings)


def test_a_text_fid_needs_its_constants(tmp_path, capsys):
    path = shutil.copy(real("spectra/brain-31p-7t.txt"), tmp_path)
    command = ["fit", path, "-o", tmp_path / "out", "--fit", "brain-31p"]
    assert main(command) == 2 and "--dwell-us" in capsys.readouterr().err
    assert main([*command, "--frequency-mhz", "120", "--dwell-us", "100", "--nucleus", "31P"]) == 0
    with (tmp_path / "out" / "results.csv").open() as file:
        rows = {row["metabolite"]: row for row in csv.DictReader(file)}
    assert [rows[name]["flag"] for name in ("PCr", "gATP", "aATP", "bATP")] == [""] * 4


def test_a_failing_fit_does_not_cost_the_spectra(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("recon_core.fitting.amares.fit", lambda *_, **__: 1 / 0)
    path = single(tmp_path / "a.nii", BRAIN, fid(BRAIN, NAA=10))
    assert main(["recon", path, "-o", tmp_path / "out", "--fit", "brain-1h"]) == 0
    assert "The fit failed" in capsys.readouterr().err and (tmp_path / "out" / "spectra.nii").exists()
    assert main(["fit", path, "-o", tmp_path / "other"]) == 2


def test_the_node_fits_and_keeps_the_spectra_when_it_cannot(tmp_path):
    with running_node(tmp_path) as port:
        wrong = exchange(port, stream('{"parameters": {"fit": "cardiac-31p"}}'))
        assert len(spectra_in(wrong)) and "not fitted" in said(wrong, "WARNING")
        assert not list(tmp_path.glob("*/results.csv"))
        exchange(port, stream('{"parameters": {"fit": "brain-1h"}}'))
    assert len(list(tmp_path.glob("*/results.csv"))) == 1


@pytest.mark.parametrize(
    "text", ['{"fit": "Makefile"}', '[fit]\npreset = "Makefile"', '{"fit": {" Preset": "a"}}']
)
def test_a_client_names_only_presets(text):
    with pytest.raises(mrsinode.InputError, match="only with a preset"):
        Request(Config()).take_text(text)


def test_text_is_no_formula_and_numbers_stay_numbers():
    assert [cell(v) for v in ("@a", "\t-1", "a;=b", "a-b", -1.5)] == ["'@a", "' -1", "a;'=b", "a-b", "-1.5"]
