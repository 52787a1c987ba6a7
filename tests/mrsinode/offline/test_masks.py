"""Automatic and drawn masks through every offline command, on a real head with a simulated scan."""

import json

import nrrd
import numpy as np
import pydicom
import pytest

import mrsinode
from gadgets.chain.inputs import AUTOMATIC
from mrsinode.batch.entries import anchored, merged, parse_cell
from mrsinode.batch.job import fingerprint
from mrsinode.cli import main
from protocols.mrd.files import write_stream
from protocols.nifti import write_volume
from readers.masks import read_mask
from recon_core.compartments.overlay import overlay
from recon_core.errors import InputError
from recon_core.model.header import Exam
from recon_core.phantoms.head_scan import scan_head, slab_through
from tests.support.data import real
from tests.support.masks import centre_mm, rectangle, write_rtstruct
from tests.support.node import running_node
from tests.support.scans import error

pytestmark = pytest.mark.usefixtures("shared_outlines")
PATIENT = {"PatientName": "Zwölfer^Quirina", "PatientID": "PX77123", "SpecificCharacterSet": "ISO_IR 100"}
STRANGER = PATIENT | {"PatientName": "Ohlendorf^Xaver", "PatientID": "PY88234"}
SECRETS = ("lfer", "quirina", "px77123", "ohlendorf", "xaver", "py88234")


def write_series(folder, patient):
    folder.mkdir()
    for path in real("anatomy/head-t1").iterdir():
        image = pydicom.dcmread(path)
        image.update(patient)
        image.save_as(folder / path.name)
    return folder


def write_lesion(path, name="GTV Quirina", **attributes):
    """A box of 36 × 36 × 30 mm in the left frontal lobe, inside the body's contour."""
    labels = read_mask([real("anatomy/head-seg.dcm")])
    x, y, z = centre_mm(labels, 1) + np.array([24, -20, 15])
    structures = {
        "BODY": [rectangle((-120, 120), (-150, 150), z + step) for step in range(-30, 30, 3)],
        name: [rectangle((x - 18, x + 18), (y - 18, y + 18), z + step) for step in range(-15, 15, 3)],
    }
    attributes = {"frame": labels.exam.frame_of_reference_uid} | PATIENT | attributes
    return write_rtstruct(path, structures, **attributes)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """The scan is simulated on the labels that come with the head."""
    folder = tmp_path_factory.mktemp("Quirina")
    labels = read_mask([real("anatomy/head-seg.dcm")])
    truth = overlay(labels, read_mask([write_lesion(folder / "Zwölfer.dcm")], "GTV Quirina"))
    exam = Exam("ZWOELFER^QUIRINA", "PX77123", frame_of_reference_uid=labels.exam.frame_of_reference_uid)
    slab = slab_through(truth, lesion=3, matrix=(12, 12, 1))
    scan = scan_head(truth, slab, exam, lesion=3, points=256, channels=1, noise_sd=1)
    write_stream(folder / "scan.mrd", scan.header, scan.readouts())
    write_volume(folder / "mask.nii", truth.data, truth.affine)
    write_series(folder / "t1", PATIENT)
    return folder


def automatic(files):
    return {"mask": ["auto", files / "Zwölfer.dcm"], "anatomy": files / "t1"}


def test_a_lesion_over_the_automatic_mask_has_the_lesions_spectrum(files):
    result = mrsinode.recon(files / "scan.mrd", **automatic(files))
    assert list(result.spectra.compartments.names) == ["other", "brain", "scalp", "GTV Quirina"]
    true = mrsinode.recon(files / "scan.mrd", mask=files / "mask.nii").spectra.data
    lesion, brain = true[..., 3, :], true[..., 1, :]
    assert error(result.spectra.data[..., 3, :], lesion) < 0.1 < 0.3 < error(brain, lesion)
    assert [text for text in result.warnings if "is automatic" in text] == [AUTOMATIC["mask"]]


def test_results_say_what_is_automatic_and_name_nobody_on_request(files, tmp_path, capsys):
    masks = ["--mask", "auto", "--mask", files / "Zwölfer.dcm", "--tissues", "auto"]
    options = ["--anatomy", files / "t1", "--fit", "brain-1h", "--anonymize"]
    assert main(["recon", files / "scan.mrd", "-o", tmp_path, *masks, *options]) == 0
    summary = json.loads((tmp_path / "summary.json").read_bytes())
    assert summary["constants"]["automatic_mask"] == [1, 2]
    assert summary["constants"]["automatic_tissues"] == [3, 4, 5] and "fit_tissues" in summary["constants"]
    report = (tmp_path / "report.html").read_text("utf-8")
    assert all(text in report and text in summary["warnings"] for text in AUTOMATIC.values())
    assert "GTV" in (tmp_path / "results.csv").read_text("utf-8")
    written = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    everything = (written + "".join(capsys.readouterr()).encode()).lower()
    assert [secret for secret in SECRETS[1:] if secret.encode() in everything] == []


def test_a_plan_takes_them(files):
    options = automatic(files) | {"like": files / "scan.mrd", "encodes": "3x3", "target": "gtv quirina"}
    plan = mrsinode.fslam(options.pop("mask"), **options)
    assert len(plan.k) == 9 and AUTOMATIC["mask"] in plan.warnings
    assert not any("partial" in text for text in plan.warnings)


def test_a_replay_sends_them(files, tmp_path):
    options = automatic(files) | {"tissues": "auto", "fit": "brain-1h"}
    with running_node(tmp_path / "node") as port:
        done = mrsinode.replay(files / "scan.mrd", f"127.0.0.1:{port}", tmp_path / "back", **options)
    constants = json.loads(next((tmp_path / "node").glob("*/summary.json")).read_bytes())["constants"]
    assert constants["automatic_mask"] == [1, 2] and constants["automatic_tissues"] == [3, 4, 5]
    assert "fit_tissues" in constants and set(AUTOMATIC.values()) <= set(done.warnings)


def test_a_study_takes_them_and_sees_a_change_in_detached_voxels(files, tmp_path):
    truth = read_mask([files / "mask.nii"])
    header = {"space": "LPS", "space directions": truth.affine[:3, :3].T, "space origin": truth.affine[:3, 3]}
    nrrd.write(str(tmp_path / "spot.nhdr"), (truth.data == 3).astype(np.uint8), header | {"encoding": "raw"})
    row = anchored(parse_cell("mask", "AUTO; spot.nhdr", tmp_path), tmp_path)
    options = merged({"scan": files / "scan.mrd", "anatomy": files / "t1"}, row)
    before = fingerprint(options)
    result = mrsinode.recon(**options)
    assert list(result.spectra.compartments.names) == ["other", "brain", "scalp", "spot"]
    assert "spot.raw" in [own["name"] for own in result.summary["inputs"]]
    (tmp_path / "spot.raw").write_bytes((tmp_path / "spot.raw").read_bytes()[::-1])
    assert fingerprint(options) != before


@pytest.mark.parametrize("command", ["recon", "fslam", "replay"])
def test_another_patients_mask_is_refused_without_naming_either(files, tmp_path, capsys, command):
    mask = ["--mask", write_lesion(tmp_path / "rs.dcm", **STRANGER), "--structures", "2"]
    with running_node(tmp_path / "node") as port:
        own = {
            "recon": [files / "scan.mrd"],
            "fslam": ["--like", files / "scan.mrd", "--encodes", "3x3", "--target", "2"],
            "replay": [files / "scan.mrd", "--to", f"127.0.0.1:{port}"],
        }
        assert main([command, *own[command], *mask, "-o", tmp_path / "out"]) == 2
    said = capsys.readouterr().err.replace(str(files), "").lower()
    assert "another patient" in said and not any(secret in said for secret in SECRETS)
    assert not (tmp_path / "out").exists()


def test_another_patients_anatomy_is_not_segmented_for_the_scan(files, tmp_path):
    for patient, frame in ((STRANGER, "1.2.9"), (STRANGER | {"PatientID": ""}, "1.2.8")):
        series = write_series(tmp_path / frame, patient | {"FrameOfReferenceUID": frame})
        with pytest.raises(InputError, match="another patient"):
            mrsinode.recon(files / "scan.mrd", mask="auto", anatomy=series)


@pytest.mark.parametrize(
    ("attributes", "doubt"),
    [({}, "another frame of reference"), ({"PatientName": "", "PatientID": ""}, "cannot be checked")],
)
def test_doubts_about_a_mask_are_warnings(files, tmp_path, attributes, doubt):
    mask = write_lesion(tmp_path / "rs.dcm", frame="1.2.9", **attributes)
    warnings = mrsinode.recon(files / "scan.mrd", mask=mask, structures="2").warnings
    assert any(doubt in text for text in warnings)


def test_refusals_say_what_to_do_and_name_nobody_on_request(files):
    with pytest.raises(InputError, match="Give a T1 with --anatomy"):
        mrsinode.recon(files / "scan.mrd", mask="auto")
    with pytest.raises(InputError, match="Give --structures from “BODY”, “GTV”") as refusal:
        mrsinode.recon(files / "scan.mrd", mask=files / "Zwölfer.dcm", structures="liver", anonymize=True)
    assert not any(secret in str(refusal.value).lower() for secret in SECRETS)
