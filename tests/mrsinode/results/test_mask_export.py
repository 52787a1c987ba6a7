"""The mask that was used, in the files, the returned stream and the archive."""

import json
from io import BytesIO

import nibabel
import numpy as np
import pydicom
import pytest

import mrsinode
from mrsinode.replaying.examination import PlayedExamination, t1_series
from protocols.mrd.files import write_hdf5
from protocols.nifti import write_volume
from readers.masks import read_mask
from recon_core.model.volume import Volume
from tests.support.dicom import assert_valid
from tests.support.examination import archive, patient, until
from tests.support.node import running_node

REMARK = "The mask is automatic in these labels: 1."


@pytest.fixture(autouse=True)
def _files(monkeypatch, tmp_path):
    monkeypatch.setattr("mrsinode.results.result.recon_page", lambda *_: "")
    monkeypatch.chdir(tmp_path)
    scan, mask = patient(1).scan, patient(1).mask
    write_hdf5(tmp_path / "scan.h5", scan.header, scan.readouts())
    write_volume(tmp_path / "mask.nii", mask.data, mask.affine)
    (tmp_path / "mask.json").write_text(json.dumps({"labels": {"1": "Number1 brain"}, "automatic": [1]}))
    (tmp_path / "t1").mkdir()
    for number, content in enumerate(t1_series(Volume(mask.data * 100, mask.affine), scan.header)):
        (tmp_path / "t1" / f"{number}.dcm").write_bytes(content)


def test_a_result_has_its_mask_and_says_that_it_is_automatic(tmp_path):
    mrsinode.recon("scan.h5", mask="mask.nii", anatomy="t1").save("out")
    assert_valid(path := tmp_path / "out/dicom/segmentation.dcm")
    mask = read_mask([path])
    assert np.array_equal(mask.data, patient(1).mask.data)
    assert np.allclose(mask.affine, patient(1).mask.affine, atol=1e-3)
    assert (mask.label_names, mask.automatic) == ({1: "Number1 brain"}, (1,))
    objects = {own.name: pydicom.dcmread(own) for own in (tmp_path / "out").glob("dicom*/*.dcm")}
    assert all(REMARK in own.ImageComments for own in objects.values())
    assert sorted({own.SeriesNumber % 1000 for own in objects.values()}) == [1, 2, 3, 4, 5, 999]
    (series,) = objects["segmentation.dcm"].ReferencedSeriesSequence
    assert series.SeriesInstanceUID == pydicom.dcmread("t1/0.dcm").SeriesInstanceUID
    stated = json.loads(nibabel.load("out/spectra.nii").header.extensions[0].get_content())
    assert stated["AutomaticSegmentation"]["Value"] == REMARK


def test_an_unused_mask_does_not_go_out(tmp_path):
    mrsinode.recon("scan.h5", mask="mask.nii", method="csi").save("out")
    assert not (tmp_path / "out/dicom/segmentation.dcm").exists()
    assert "automatic" not in pydicom.dcmread("out/dicom/spectra.dcm").ImageComments


def test_an_anonymized_mask_names_no_patient_and_no_image(tmp_path):
    mrsinode.recon("scan.h5", mask="mask.nii", anatomy="t1", anonymize=True).save("out")
    assert_valid(path := tmp_path / "out/dicom/segmentation.dcm")
    image, seg = pydicom.dcmread("t1/0.dcm"), pydicom.dcmread(path)
    private = ["Number1", "ID-1", image.SOPInstanceUID, image.SeriesInstanceUID]
    assert not any(value.encode() in path.read_bytes() for value in private)
    spectra = pydicom.dcmread("out/dicom/spectra_label001.dcm")
    for keyword in ("FrameOfReferenceUID", "StudyInstanceUID"):
        assert image.get(keyword) != seg.get(keyword) == spectra.get(keyword)
    assert seg.SegmentSequence[0].SegmentLabel == "brain"


def test_a_mask_that_cannot_be_written_costs_only_a_warning(tmp_path, monkeypatch):
    monkeypatch.setattr("protocols.dicom.segmentation.MAX_BYTES", 1)
    mrsinode.recon("scan.h5", mask="mask.nii").save("out")
    summary = json.loads((tmp_path / "out/summary.json").read_bytes())
    assert any(text.startswith("The mask was not written as DICOM SEG") for text in summary["warnings"])
    assert "dicom/spectra_label001.dcm" in summary["outputs"]


def test_the_node_returns_it_last_and_archives_the_same_object(tmp_path):
    played = PlayedExamination(patient(1).scan)
    with archive() as (to, stored), running_node(tmp_path / "node", mask="mask.nii", dicom_to=to) as port:
        returned = played.send_csi(f"127.0.0.1:{port}").dicom
        until(lambda: len(stored) == len(returned))
    assert list(returned)[-1] == "segmentation.dcm"
    seg = pydicom.dcmread(BytesIO(returned["segmentation.dcm"]))
    assert list(stored)[-1] == seg.SOPInstanceUID
    assert stored[seg.SOPInstanceUID].PixelData == seg.PixelData
    assert (
        next((tmp_path / "node").glob("*/dicom/segmentation.dcm")).read_bytes()
        == returned["segmentation.dcm"]
    )
